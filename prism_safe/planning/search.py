"""The best safe scheduler for given costs: the relaxation, then best-first branch and bound."""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.arrival import starts_well, viable
from prism_safe.mdp.certificate import Refusal
from prism_safe.mdp.evaluation import Solution
from prism_safe.mdp.graph import chosen, trimmed
from prism_safe.mdp.iteration import Optimiser
from prism_safe.mdp.rules import Rules
from prism_safe.planning.bounds import own_bound, storm_bound
from prism_safe.planning.branching import branching_choice, split
from prism_safe.planning.candidate import Candidate, admit
from prism_safe.planning.incumbent import Incumbent
from prism_safe.planning.relaxation import Pivot, Relaxation, find_pivot, relax
from prism_safe.planning.target import Target
from prism_safe.spelling import option

_WORK = 1e8  # the default limit on nodes, times the transitions of the product
_NODE_OVERHEAD = 15_000  # what a node costs however small the model, in transitions
_HINT_BYTES = 500_000_000


def default_nodes(rules: Rules) -> int:
    return max(200, int(_WORK / (len(rules.graph.targets) + _NODE_OVERHEAD)))


class _Node(NamedTuple):
    bound: float
    number: int  # unique, so the heap compares no further
    removed: Ints  # the choices that branching has taken away
    price: float
    hint: Ints | None


class Search:
    """`lower` and `best` are valid at every moment, also when a limit or Ctrl-C ends `run` by an exception."""

    def __init__(self, rules: Rules, model_costs: Floats, previous: Search | None = None) -> None:
        """A `previous` search with other costs gives the start."""
        self.rules, self.nodes = rules, 0
        self._incumbent = Incumbent(rules, model_costs, previous.best if previous else None)
        self.price: float = 0.0 if previous is None else previous.price  # what a unit of risk is worth
        self._optimum: Ints | None = None if previous is None else previous._optimum
        self._open = [_Node(0.0, 0, np.empty(0, np.int64), self.price, self._optimum)]
        self._numbers = itertools.count(1)
        self._closed = math.inf  # the least bound of the nodes that are done with
        self._ceiling = math.inf  # on what branching may claim

    @property
    def best(self) -> Candidate | None:
        return self._incumbent.best

    @property
    def upper(self) -> float:
        return self._incumbent.upper

    @property
    def lower(self) -> float:
        """Infinite if it is proven that no scheduler meets the rules."""
        return min(self._closed, self._open[0].bound if self._open else math.inf, self._ceiling, self.upper)

    @property
    def obstacle(self) -> str:
        """Why a search that has ended left the gap open."""
        if self.rules.randomized and not self.rules.convex:
            return (
                f"with {option('memoryless')} or {option('require')}, the randomised problem is not convex "
                "and the gap may stay open"
            )
        if not self._open:
            return f"the bounds are as close as floating point can prove them here; widen {option('gap')}"
        return (
            f"branch and bound reached its limit of {self.nodes} nodes; "
            f"widen {option('gap')}, or try {option('randomized', True)}"
        )

    def run(self, target: Target, nodes: int, precision: float | None = None) -> None:
        """Go on until the target is reached or this many nodes are done in all.

        `precision` is the relative gap that the bounds must be good for, if that is less than the target's.
        """
        while self._open and self.nodes < nodes:
            if self.nodes and self._open[0].bound >= target.cutoff(self.upper):
                return
            self.rules.deadline.check()
            bound, children = self._expand(self._open[0], target, precision or target.precision(self.upper))
            self.nodes += 1
            # The children come in before their parent, the least node, goes: `lower` stays valid in between.
            self._closed = self._closed if children else min(self._closed, bound)
            for child in children:
                heapq.heappush(self._open, child)
            heapq.heappop(self._open)

    def _expand(self, node: _Node, target: Target, gap: float) -> tuple[float, list[_Node]]:
        """A bound for the node, and its children if it needs any."""
        rules, mask = self.rules, self._mask(node)
        if mask is None:
            return math.inf, []
        optimiser = Optimiser(rules.graph, mask, self._incumbent.costs, rules.deadline)
        cutoff = target.cutoff(self.upper) if self.nodes else math.inf
        relaxed = relax(rules, optimiser, node.price, node.hint, cutoff * (1 + gap / 100), gap / 1000)
        if relaxed.infeasible:
            return math.inf, []
        if not self.nodes:
            bound, pivot = self._at_root(
                optimiser, relaxed, target, min(gap, target.precision(relaxed.value))
            )
        elif (bound := max(node.bound, own_bound(rules, optimiser, relaxed))) < cutoff:
            pivot = self._round(optimiser, relaxed, gap)
        if cutoff <= bound < self.upper:  # good enough for this target; a later one may ask for more
            return bound, [node._replace(bound=bound, number=next(self._numbers), price=relaxed.price)]
        if relaxed.safe is None or bound >= cutoff or (rules.randomized and rules.convex):
            return bound, []
        safe = pivot.safe if pivot else relaxed.safe
        admitted = self.upper <= safe.cost * (1 + 1e-9)
        choice = branching_choice(rules, mask, safe, pivot, admitted)
        if choice is None:
            return (math.inf if not admitted and self._is_ruled_out(mask, safe) else bound), []
        hint = relaxed.optimum.policy if len(self._open) * safe.policy.nbytes < _HINT_BYTES else node.hint
        halves = (np.concatenate([node.removed, removed]) for removed in split(rules, choice))
        return bound, [_Node(bound, next(self._numbers), removed, relaxed.price, hint) for removed in halves]

    def _mask(self, node: _Node) -> Bools | None:
        """The choices that the node's schedulers can take, or None if it has no scheduler."""
        rules, mask = self.rules, self.rules.usable.copy()
        mask[node.removed] = False
        mask = viable(rules.graph, mask) if len(node.removed) else mask
        if not starts_well(rules.graph, mask):
            return None
        return (
            mask
            if not rules.required.any() or self._incumbent.may_meet_requirements(mask, node.hint)
            else None
        )

    def _at_root(
        self, optimiser: Optimiser, relaxed: Relaxation, target: Target, gap: float
    ) -> tuple[float, Pivot | None]:
        """The bound over all schedulers is Storm's, unless that is too weak and ours is better."""
        rules, self.price, self._optimum = self.rules, relaxed.price, relaxed.optimum.policy
        with storm_bound(rules, optimiser, relaxed, gap) as answer:
            pivot = self._round(optimiser, relaxed, gap)
            bound = answer()
        self._open[0] = self._open[0]._replace(bound=bound)
        if relaxed.safe and rules.required.any():
            self._incumbent.leave_room(optimiser, relaxed.safe, relaxed.price)
        if bound < min(target.cutoff(self.upper), relaxed.value * (1 - gap / 10)):
            bound = max(bound, own_bound(rules, optimiser, relaxed))
        if rules.randomized:
            self._ceiling = bound  # branching speaks of deterministic schedulers only
        return bound, pivot

    def _round(self, optimiser: Optimiser, relaxed: Relaxation, gap: float) -> Pivot | None:
        if relaxed.safe is None:
            return None
        pivot = find_pivot(self.rules, optimiser, relaxed)
        self._incumbent.round(
            optimiser, pivot.safe if pivot else relaxed.safe, pivot, relaxed.value * (1 + gap / 4)
        )
        return pivot

    def _is_ruled_out(self, mask: Bools, only: Solution) -> bool:
        """Whether the mask holds just one scheduler, and that is inadmissible for certain."""
        g = self.rules.graph
        alone = not (trimmed(g, mask) & ~chosen(g, only.policy)).any()
        return alone and admit(self.rules, only, self._incumbent.costs) == Refusal(certain=True)
