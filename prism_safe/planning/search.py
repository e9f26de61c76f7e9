"""The best safe scheduler for given costs: the relaxation, then branch and bound."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.arrival import starts_well, viable
from prism_safe.mdp.certificate import Refusal
from prism_safe.mdp.completion import Game
from prism_safe.mdp.evaluation import Solution, evaluate, visits
from prism_safe.mdp.graph import chosen, reached, trimmed
from prism_safe.mdp.iteration import Optimiser
from prism_safe.mdp.rules import Rules
from prism_safe.planning.bounds import own_bound, storm_bound
from prism_safe.planning.candidate import Candidate, admit
from prism_safe.planning.randomising import mixtures
from prism_safe.planning.relaxation import Pivot, Relaxation, find_pivot, looks_safe, relax
from prism_safe.planning.rounding import spend, with_choices, without_memory
from prism_safe.planning.target import Target

_WORK = 1.5e8  # the default limit on nodes, times the transitions of the product
_NODE_OVERHEAD = 15_000  # what a node costs however small the model, in transitions
_HINT_BYTES = 500_000_000


def default_nodes(rules: Rules) -> int:
    return max(20, int(_WORK / (len(rules.graph.targets) + _NODE_OVERHEAD)))


@dataclass(frozen=True, order=True)
class _Node:
    bound: float
    number: int
    removed: Ints = field(compare=False)  # the choices that branching has taken away
    price: float = field(compare=False)
    hint: Ints | None = field(compare=False)


class Search:
    """`lower` and `best` are valid at every moment, also when a limit or Ctrl-C ends `run` by an exception."""

    def __init__(self, rules: Rules, model_costs: Floats, previous: Search | None = None) -> None:
        self.rules, self._model_costs = rules, model_costs
        self.costs = rules.product.costs(model_costs)
        self.best: Candidate | None = None if previous is None or not previous.best else previous.best.at(model_costs)
        self.root: Relaxation | None = None
        self.nodes = 0
        start = None if previous is None else previous.root
        price, hint = (0.0, None) if start is None else (start.price, start.optimum.policy)
        self._open = [_Node(0.0, 0, np.empty(0, np.int64), price, hint)]
        self._closed = math.inf  # the least bound of the nodes that are done with
        self._numbered = 0
        self._precision: float | None = None
        self._ceiling = math.inf  # on what branching may claim

    @property
    def upper(self) -> float:
        return math.inf if self.best is None else self.best.upper

    @property
    def lower(self) -> float:
        """Infinite if it is proven that no scheduler meets the rules."""
        return min(self._closed, self._open[0].bound if self._open else math.inf, self._ceiling, self.upper)

    @property
    def price(self) -> float:
        """What a unit of risk is worth."""
        return 0.0 if self.root is None else self.root.price

    @property
    def obstacle(self) -> str:
        """Why a search that has ended left the gap open."""
        if self.rules.randomized and (self.rules.memoryless or self.rules.required.any()):
            return "with --memoryless or --require, the randomised problem is not convex and the gap may stay open"
        if not self._open:
            return "the bounds are as close as floating point can prove them here"
        return f"branch and bound reached its limit of {self.nodes} nodes; widen --gap, or try --randomized"

    def run(self, target: Target, nodes: int, precision: float | None = None) -> None:
        """Go on until the target is reached or this many nodes are done in all.

        `precision` is the relative gap that the bounds must be good for, if that is less than the target's.
        """
        self._precision = precision
        while self._open and self.nodes < nodes:
            if self.root is not None and self._open[0].bound >= target.cutoff(self.upper):
                return
            self.rules.deadline.check()
            bound, children = self._expand(self._open[0], target)
            self.nodes += 1
            # The order keeps `lower` valid in between: the children come in before their parent goes.
            parent = self._open[0]
            if not children:
                self._closed = min(self._closed, bound)
            for child in children:
                heapq.heappush(self._open, child)
            if heapq.heappop(self._open) is not parent:
                raise AssertionError("a child came before its parent")

    def _expand(self, node: _Node, target: Target) -> tuple[float, list[_Node]]:
        """A bound for the node, and its children if it needs any."""
        rules, g = self.rules, self.rules.graph
        mask = rules.usable.copy()
        mask[node.removed] = False
        mask = viable(g, mask) if len(node.removed) else mask
        if not starts_well(g, mask) or (rules.required.any() and not self._can_meet_requirements(mask, node)):
            return math.inf, []
        optimiser, is_root = Optimiser(g, mask, self.costs, rules.deadline), self.root is None
        gap = self._precision or target.precision(self.upper)
        cutoff = math.inf if is_root else target.cutoff(self.upper) * (1 + gap / 100)
        relaxed = relax(rules, optimiser, node.price, node.hint, cutoff, gap / 1000)
        if relaxed.infeasible:
            return math.inf, []
        if is_root:
            bound = self._root_bound(optimiser, relaxed, min(gap, target.precision(relaxed.value)))
        else:
            bound = max(node.bound, own_bound(rules, optimiser, relaxed))
        if relaxed.safe is None or (not is_root and bound >= target.cutoff(self.upper)):
            return bound, []
        pivot = relaxed.unsafe and find_pivot(rules, optimiser, relaxed.optimum, relaxed.safe, relaxed.unsafe)
        safe = pivot.safe if pivot else relaxed.safe
        self._round(optimiser, relaxed, safe, pivot, bound * (1 + gap / 4), is_root)
        if is_root and bound < target.cutoff(self.upper):
            bound = max(bound, own_bound(rules, optimiser, relaxed))
        if is_root and rules.randomized:
            self._ceiling = bound  # branching speaks of deterministic schedulers only
            if not rules.memoryless and not rules.required.any():
                return bound, []
        choice = self._branching_choice(mask, safe, pivot)
        if choice is None:
            return (math.inf if self._is_excluded(mask, safe) else bound), []
        keeps_hints = len(self._open) * safe.policy.nbytes < _HINT_BYTES
        hint = relaxed.optimum.policy if keeps_hints else node.hint
        return bound, [self._child(node, bound, removed, relaxed.price, hint) for removed in self._split(choice)]

    def _root_bound(self, optimiser: Optimiser, relaxed: Relaxation, gap: float) -> float:
        bound = storm_bound(self.rules, optimiser, relaxed, gap)
        self.root, self._open[0] = relaxed, replace(self._open[0], bound=bound)
        return bound

    def _child(self, parent: _Node, bound: float, removed: Ints, price: float, hint: Ints | None) -> _Node:
        self._numbered += 1
        return _Node(bound, self._numbered, np.concatenate([parent.removed, removed]), price, hint)

    def _split(self, choice: int) -> tuple[Ints, Ints]:
        """What to remove for the schedulers that take a choice, and for those that do not."""
        g = self.rules.graph
        this = np.arange(len(g.sources)) == choice
        others = (g.sources == g.sources[choice]) & ~this
        if self.rules.memoryless:
            this, others = self.rules.product.tied(this), self.rules.product.tied(others)
        return np.flatnonzero(others), np.flatnonzero(this)

    def _branching_choice(self, mask: Bools, safe: Solution, pivot: Pivot | None) -> int | None:
        g, rules = self.rules.graph, self.rules
        taken = trimmed(g, chosen(g, safe.policy))
        if rules.memoryless:
            clashes = rules.product.tied(rules.product.tied(taken) & ~taken & reached(g, taken)[g.sources]) & taken
            if clashes.any():
                return self._most_visited(safe, clashes)
        if pivot:
            return int(pivot.unsafe[pivot.node])
        free = taken & (np.bincount(g.sources[mask], minlength=len(g.pays)) > 1)[g.sources]
        if free.any() and self.upper > safe.cost * (1 + 1e-9):  # it was not admitted
            return self._most_visited(safe, free)
        return None

    def _most_visited(self, solution: Solution, choices: Bools) -> int:
        often = visits(self.rules.graph, solution.policy)[self.rules.graph.sources]
        return int(np.argmax(np.where(choices, often, -1)))

    def _is_excluded(self, mask: Bools, only: Solution) -> bool:
        """Whether the node holds just one scheduler, and that is inadmissible for certain."""
        g = self.rules.graph
        if self.upper <= only.cost * (1 + 1e-9) or (trimmed(g, mask) & ~chosen(g, only.policy)).any():
            return False
        return admit(self.rules, only, self.costs) == Refusal(certain=True)

    def _can_meet_requirements(self, mask: Bools, node: _Node) -> bool:
        rules = replace(self.rules, permitted=mask | (self.rules.required & self.rules.permitted), memoryless=False)
        shield = Game(rules, node.hint).complete(rules.required)
        if not isinstance(shield, Refusal):
            self._offer(self.rules, self._in_class(evaluate(rules.graph, shield.policy, self.costs)))
        return shield != Refusal(certain=True)

    def _round(
        self, optimiser: Optimiser, relaxed: Relaxation, safe: Solution, pivot: Pivot | None, enough: float, root: bool
    ) -> None:
        """Make schedulers of the class from the relaxation's policies."""
        rules = self.rules
        start = self._in_class(safe)
        if math.isfinite(start.cost) and (start is safe or looks_safe(rules, start)):
            if rules.randomized and pivot and start.cost > enough and (root or start.cost <= self.upper):
                unsafe = with_choices(rules, start.policy, pivot.unsafe[pivot.node : pivot.node + 1])
                self._mix(start, unsafe)
            if self.upper > enough and not self._offer(rules, spend(rules, optimiser, start, enough)):
                self._offer(rules, start)
        if root and rules.required.any():  # what is required needs a share of the budget
            for factor in 2.0 ** np.arange(1, 12):
                if self._offer(rules, self._in_class(optimiser.reprice(safe, relaxed.price * factor))):
                    break

    def _mix(self, safe: Solution, unsafe: Ints) -> None:
        if (safe.policy == unsafe).all():
            return
        for rules, policy in mixtures(self.rules, self.costs, safe, unsafe):
            if self._offer(rules, evaluate(rules.graph, policy, rules.product.costs(self._model_costs))):
                return

    def _in_class(self, solution: Solution) -> Solution:
        if not self.rules.memoryless:
            return solution
        return evaluate(self.rules.graph, without_memory(self.rules, solution.policy), self.costs, solution)

    def _offer(self, rules: Rules, solution: Solution) -> bool:
        """Keep a policy if it is better and passes the checks. False only if it fails them."""
        if solution.cost >= self.upper * (1 - 1e-10):
            return True
        candidate = admit(rules, solution, rules.product.costs(self._model_costs))
        if isinstance(candidate, Candidate) and candidate.upper < self.upper:
            self.best = candidate
        return isinstance(candidate, Candidate)
