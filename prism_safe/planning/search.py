"""The best safe scheduler for given costs, by best-first branch and bound on the Lagrangian relaxation.

A subproblem is the set of schedulers that avoid some choices. Each deterministic scheduler of the task lies in an
open or a closed subproblem, so the least of their bounds is a lower bound. The incumbent gives the upper bound.
Where branching stalls, it takes turns with the label-setting search, which works on the same gap.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.reachability import initial_has_choice, prob1e_choices
from prism_safe.numerics.tolerances import SAME_VALUE
from prism_safe.planning.branching import branching_choice, split
from prism_safe.planning.certified import CertifiedScheduler, admit
from prism_safe.planning.heuristics.tolls import Tolls
from prism_safe.planning.incumbent import Incumbent
from prism_safe.planning.label_setting.closing import LabelCloser
from prism_safe.planning.lagrangian.bounds import bound_at, own_bound, storm_bound, weighted_values
from prism_safe.planning.lagrangian.columns import ColumnGeneration
from prism_safe.planning.lagrangian.relaxation import Pivot, Relaxation, find_pivot, relax
from prism_safe.planning.limits import needs_columns
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import grace
from prism_safe.support.wording import option
from prism_safe.synthesis.completion.completer import hopeless_constraint

_COLUMNS_DIVISOR = 10  # column generation solves a relaxation to the gap divided by this
_ONE_RISK_DIVISOR = 1000  # the same with one risk, where a relaxation is cheaper
_HINT_BYTES = 500_000_000  # the most memory for the hints of open subproblems
_COARSEST = 0.1  # the widest relative gap that a search with a toll works towards


class _Subproblem(NamedTuple):
    """The schedulers that take none of the `removed` choices."""

    bound: float  # a proven lower bound on their cost
    number: int  # unique, so the heap compares no further
    removed: Ints  # the choices that branching has taken away
    multipliers: Floats  # from which its relaxation starts
    hint: Ints | None  # the policy from which its relaxation starts


class Search:
    """A search for the cheapest scheduler of a task, which can be stopped and run further.

    `lower` and `best` are valid at every moment, also when a limit or Ctrl-C ends `run` by an exception.
    """

    def __init__(
        self, task: SynthesisTask, model_costs: Floats, previous: Search | None = None, toll: float = 0.0
    ) -> None:
        """Prepare the search, starting from what a `previous` one found for other costs.

        A `toll` is a small extra cost on each step, which makes free cycles costly. With one, the search only proposes
        schedulers and multipliers, and proves no lower bound.
        """
        self.task, self._model_costs, self._toll = task, model_costs, toll
        self.solved = 0  # subproblems so far, with one for each round of local search or of label setting
        self._incumbent = Incumbent(task, model_costs, previous.best if previous else None, toll)
        self._tolls = None if toll else Tolls(task, self._incumbent.costs)
        self._tolled = 0  # how many of `solved` were searches with a toll, which have their own limit
        self._root: Relaxation | None = None
        # What a unit of each risk is worth.
        self.multipliers: Floats = np.zeros(len(task.views)) if previous is None else previous.multipliers
        self._generation: ColumnGeneration | None = None
        if needs_columns(task):
            earlier = previous._generation if previous else None
            self._generation = ColumnGeneration(task, self._incumbent.costs, earlier)
        self._optimum: Ints | None = None if previous is None else previous._optimum
        self._open = [_Subproblem(0.0, 0, np.empty(0, np.int64), self.multipliers, self._optimum)]
        self._numbers = itertools.count(1)
        self._closed = math.inf  # the least bound of the subproblems that are done with
        self._ceiling = math.inf  # the highest lower bound that branching may claim; with mixes, the root's
        self._floor = 0.0  # the lower bound proven at the multipliers that searches with a toll found
        self._closer: LabelCloser = LabelCloser(task, self._incumbent, previous._closer if previous else None)
        # The solved root, until exchanges have been tried on it. They wait until branching is due.
        self._unexchanged: tuple[PolicyIteration, Relaxation] | None = None

    @property
    def best(self) -> CertifiedScheduler | None:
        """The cheapest certified scheduler so far, if there is one."""
        return self._incumbent.best

    @property
    def upper(self) -> float:
        """A proven upper bound on the cost of `best`, or infinity if there is no scheduler yet."""
        return self._incumbent.upper

    @property
    def lower(self) -> float:
        """A proven lower bound on the optimum. It is infinite if no scheduler meets the task."""
        branched = min(self._closed, self._open[0].bound if self._open else math.inf)
        proven = max(min(branched, self._ceiling), self._floor, self._closer.lower)
        return min(proven, self.upper)

    @property
    def can_go_on(self) -> bool:
        """Whether any subproblem is left to branch on."""
        return bool(self._open)

    @property
    def may_loiter(self) -> bool:
        """Whether a scheduler can go round in circles for free, so that the search prefers quick ones."""
        return self._tolled > 0

    @property
    def obstacle(self) -> str:
        """The reason, in words for the user, why a search that has ended left the gap open."""
        if self.task.randomized and not self.task.convex:
            return (
                f"with {option('memoryless')} or {option('require')}, the randomised problem is not convex "
                "and the gap may stay open"
            )
        if not self._open:
            if self.best is None:
                return "no scheduler could be certified, and none could be ruled out; loosen a bound a little"
            return "the bounds are as close as floating point can prove them here"
        would_mixes_help = self.task.convex and not self.task.randomized
        advice = f"; {option('randomized', True)} needs no such search" if would_mixes_help else ""
        return f"branch and bound reached its limit of {self.solved - self._tolled} subproblems{advice}"

    def run(
        self,
        criterion: StoppingCriterion,
        subproblems: int,
        precision: float | None = None,
        *,
        rough: bool = False,
    ) -> None:
        """Search until the criterion is met, or until so many `subproblems` are solved, counting earlier calls.

        `precision` is the relative gap that the bounds must be good for, if that is less than the criterion's.
        With `rough`, a scheduler is good enough if only one that loiters far longer could beat it.
        """
        while self._open and self.solved - self._tolled < subproblems:
            proven = max(self._open[0].bound, self._floor, self._closer.lower)
            if self.solved and proven >= criterion.cutoff(self.upper):
                return
            self.task.deadline.check()
            if rough and self._tolls and self._tolls.suffices(criterion, self.best):
                return
            gap = precision or criterion.precision(self.upper)
            if self._tolls and (toll := self._tolls.next_toll(criterion, self.lower, self.best)):
                self._search_with_toll(self._tolls, toll, min(criterion.precision(self.upper), _COARSEST))
                self._tolled += 1
            elif self._unexchanged:
                root, self._unexchanged = self._unexchanged, None
                self._incumbent.exchange(*root, self.lower * (1 + gap / 2))
            elif not self._generation and self._closer.is_due(criterion, self.lower, self.solved):
                multiplier = float(self.multipliers[0])
                self._closer.take_turn(criterion, self.lower, self.solved, multiplier, self._optimum)
            else:
                bound, children = self._expand(self._open[0], criterion, gap)
                self._closed = self._closed if children else min(self._closed, bound)
                # The parent is removed last, so that `lower` stays valid in between.
                for child in children:
                    heapq.heappush(self._open, child)
                heapq.heappop(self._open)
            self.solved += 1

    def _search_with_toll(self, tolls: Tolls, toll: float, gap: float) -> None:
        """Solve the root with a toll. Adopt its quick scheduler, and prove a lower bound at its multipliers."""
        tolled = Search(self.task, self._model_costs, self, toll)
        try:
            tolled.run(StoppingCriterion(gap / 4), 1)
        finally:
            with grace():
                self._incumbent.adopt(tolled.best)
        if (relaxed := tolled._root) is None or relaxed.safe is None:
            tolls.end()
            return
        tolls.optimum = relaxed.value
        self.multipliers, self._optimum = relaxed.multipliers, relaxed.optimum.policy
        if self._root is None:
            self._open[0] = self._open[0]._replace(multipliers=self.multipliers, hint=self._optimum)
        estimate = weighted_values(self.task.graph, relaxed.multipliers, relaxed.optimum)
        self._floor = max(self._floor, bound_at(self.task, self._incumbent.costs, self.multipliers, estimate))

    def _expand(
        self, subproblem: _Subproblem, criterion: StoppingCriterion, gap: float
    ) -> tuple[float, list[_Subproblem]]:
        """Solve a subproblem's relaxation. Return its lower bound, and the subproblems that take its place, if any."""
        task, mask = self.task, self._mask(subproblem)
        if mask is None:
            return math.inf, []
        g = task.product.joint if self._generation else task.graph
        optimiser = PolicyIteration(g, mask, self._incumbent.costs, task.deadline)
        is_root = subproblem.number == 0
        cutoff = math.inf if is_root else criterion.cutoff(self.upper)
        arguments = optimiser, subproblem.multipliers, subproblem.hint, cutoff * (1 + gap / 100)
        if self._generation:
            relaxed = self._generation.relax(*arguments, gap / _COLUMNS_DIVISOR)
        else:
            relaxed = relax(task, *arguments, gap / _ONE_RISK_DIVISOR, on_safe=self._incumbent.secure)
        if relaxed.infeasible:
            return math.inf, []
        if is_root:
            bound, pivot = self._at_root(optimiser, relaxed, min(gap, criterion.precision(relaxed.value)))
            # If a constraint's least risk ties with its bound, no multipliers show that it cannot be kept.
            if self._generation and self.best is None and hopeless_constraint(task) is not None:
                return math.inf, []
            if task.randomized and not self._toll:
                self._ceiling = bound  # branching bounds deterministic schedulers only
        elif (bound := max(subproblem.bound, own_bound(task, optimiser, relaxed))) < cutoff:
            pivot = self._round(optimiser, relaxed, gap)
        if cutoff <= bound < self.upper:  # good enough for this criterion; a later one may ask for more
            number = next(self._numbers)
            return bound, [subproblem._replace(bound=bound, number=number, multipliers=relaxed.multipliers)]
        if relaxed.safe is None or bound >= cutoff or (task.randomized and task.convex):
            return bound, []
        safe = pivot.safe if pivot else relaxed.safe
        admitted = self.upper <= safe.cost * (1 + SAME_VALUE)
        choice = branching_choice(task, mask, safe, pivot, admitted)
        if choice is None:
            return (math.inf if not admitted and self._is_ruled_out(mask, safe) else bound), []
        has_space = len(self._open) * safe.policy.nbytes < _HINT_BYTES
        hint = relaxed.optimum.policy if has_space else subproblem.hint
        halves = (np.concatenate([subproblem.removed, removed]) for removed in split(task, choice))
        return bound, [
            _Subproblem(bound, next(self._numbers), removed, relaxed.multipliers, hint) for removed in halves
        ]

    def _mask(self, subproblem: _Subproblem) -> Bools | None:
        """Return the choices that the subproblem's schedulers can take, or None if it has no scheduler."""
        task, mask = self.task, self.task.usable.copy()
        mask[subproblem.removed] = False
        mask = prob1e_choices(task.graph, mask) if len(subproblem.removed) else mask
        if not initial_has_choice(task.graph, mask):
            return None
        if task.required.any() and not self._incumbent.may_meet_requirements(mask, subproblem.hint):
            return None
        return mask

    def _at_root(
        self, optimiser: PolicyIteration, relaxed: Relaxation, gap: float
    ) -> tuple[float, Pivot | None]:
        """Round the root's relaxation. Return a lower bound over all schedulers, and the pivot if there is one.

        The bound is Storm's, unless that is too weak and ours is better.
        """
        task = self.task
        self._root, self.multipliers, self._optimum = relaxed, relaxed.multipliers, relaxed.optimum.policy
        if self._toll:
            return 0.0, self._round(optimiser, relaxed, gap)
        with storm_bound(task, optimiser, relaxed, gap) as answer:
            pivot = self._round(optimiser, relaxed, gap)
            self._incumbent.fall_back(relaxed.optimum.policy)
            bound = answer()
        self._open[0] = self._open[0]._replace(bound=bound)
        if relaxed.safe and task.required.any() and not self._generation:
            self._incumbent.leave_room(optimiser, relaxed.safe, float(relaxed.multipliers[0]))
        if relaxed.safe and not (task.randomized or task.memoryless or self._generation):
            self._unexchanged = optimiser, relaxed
        if bound < relaxed.value * (1 - gap / 10):
            bound = max(bound, own_bound(task, optimiser, relaxed))
        return bound, pivot

    def _round(self, optimiser: PolicyIteration, relaxed: Relaxation, gap: float) -> Pivot | None:
        """Offer the incumbent schedulers made from a relaxation.

        Return its pivot, if it has one: a safe and an unsafe policy that differ in one node.
        """
        if relaxed.safe is None:
            return None
        enough = relaxed.value * (1 + gap / 4)
        if self._generation:
            is_due = relaxed is self._root or self.solved.bit_count() <= 1  # at each power of 2
            self._incumbent.round_columns(self._generation, optimiser, relaxed, enough, thorough=is_due)
            return self._generation.pivot(relaxed)
        pivot = find_pivot(self.task, optimiser, relaxed)
        self._incumbent.round(optimiser, pivot.safe if pivot else relaxed.safe, pivot, enough)
        return pivot

    def _is_ruled_out(self, mask: Bools, only: PolicyValues) -> bool:
        """Return whether the mask holds no scheduler but `only`, and that one provably fails the task."""
        g = self.task.graph
        alone = not (trimmed(g, mask) & ~chosen(g, only.policy)).any()
        return alone and admit(self.task, only, self._incumbent.costs, exactly=True) is Refusal.UNSAFE
