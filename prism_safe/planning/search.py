"""The best safe scheduler for given costs: the relaxation, then best-first branch and bound.

Where that stalls, it takes turns with a search by labels, which has the same bounds to close.
"""

from __future__ import annotations

import heapq
import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.numerics.policy_iteration import Optimiser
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

_MASTER_SHARE, _CROSSING_SHARE = 10, 1000  # a relaxation is solved to one part in so many of the gap
_HINT_BYTES = 500_000_000
_COARSEST = 0.1  # gap for a search with a toll


class _Subproblem(NamedTuple):
    bound: float
    number: int  # unique, so the heap compares no further
    removed: Ints  # the choices that branching has taken away
    multipliers: Floats
    hint: Ints | None


class Search:
    """`lower` and `best` are valid at every moment, also when a limit or Ctrl-C ends `run` by an exception."""

    def __init__(
        self, task: SynthesisTask, model_costs: Floats, previous: Search | None = None, toll: float = 0.0
    ) -> None:
        """A `previous` search with other costs gives the start. With a `toll` on each step, no bound is proven."""
        self.task, self.solved, self._model_costs, self._toll = task, 0, model_costs, toll
        self._incumbent = Incumbent(task, model_costs, previous.best if previous else None, toll)
        self._tolls = None if toll else Tolls(task, self._incumbent.costs)
        self._tolled = 0  # subproblems that were searches with a toll, which have a limit of their own
        self._root: Relaxation | None = None
        # What a unit of each risk is worth.
        self.multipliers: Floats = np.zeros(len(task.views)) if previous is None else previous.multipliers
        self._generation: ColumnGeneration | None = None
        if needs_columns(task):
            self._generation = ColumnGeneration(
                task, self._incumbent.costs, previous._generation if previous else None
            )
        self._optimum: Ints | None = None if previous is None else previous._optimum
        self._open = [_Subproblem(0.0, 0, np.empty(0, np.int64), self.multipliers, self._optimum)]
        self._numbers = itertools.count(1)
        self._closed = math.inf  # the least bound of the subproblems that are done with
        self._ceiling = math.inf  # on what branching may claim
        self._floor = 0.0  # what the searches with a toll have proven
        self._closer: LabelCloser = LabelCloser(task, self._incumbent, previous._closer if previous else None)
        self._unexchanged: tuple[Optimiser, Relaxation] | None = None  # the root, until branching is due

    @property
    def best(self) -> CertifiedScheduler | None:
        return self._incumbent.best

    @property
    def upper(self) -> float:
        return self._incumbent.upper

    @property
    def lower(self) -> float:
        """Infinite if it is proven that no scheduler meets the task."""
        branched = min(self._closed, self._open[0].bound if self._open else math.inf)
        return min(max(min(branched, self._ceiling), self._floor, self._closer.lower), self.upper)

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
        """Why a search that has ended left the gap open."""
        if self.task.randomized and not self.task.convex:
            return (
                f"with {option('memoryless')} or {option('require')}, the randomised problem is not convex "
                "and the gap may stay open"
            )
        if not self._open:
            if self.best is None:
                return "no scheduler could be certified, and none could be ruled out; loosen a bound a little"
            return "the bounds are as close as floating point can prove them here"
        advice = f"; {option('randomized', True)} needs no such search" * (
            self.task.convex and not self.task.randomized
        )
        return f"branch and bound reached its limit of {self.solved} subproblems{advice}"

    def run(
        self,
        criterion: StoppingCriterion,
        subproblems: int,
        precision: float | None = None,
        *,
        rough: bool = False,
    ) -> None:
        """Go on until the criterion is met or this many subproblems are done in all.

        `precision` is the relative gap that the bounds must be good for, if that is less than the criterion's.
        With `rough`, a scheduler is good enough if only one that loiters far longer could beat it.
        """
        while self._open and self.solved - self._tolled < subproblems:
            if self.solved and max(self._open[0].bound, self._floor, self._closer.lower) >= criterion.cutoff(
                self.upper
            ):
                return
            self.task.deadline.check()
            if rough and self._tolls and self._tolls.suffices(criterion, self.best):
                return
            if self._tolls and (toll := self._tolls.lower(criterion, self.lower, self.best)):
                self._search_with_toll(self._tolls, toll, min(criterion.precision(self.upper), _COARSEST))
                self.solved, self._tolled = self.solved + 1, self._tolled + 1
                continue
            if self._unexchanged:
                root, self._unexchanged = self._unexchanged, None
                self._incumbent.exchange(
                    *root, self.lower * (1 + (precision or criterion.precision(self.upper)) / 2)
                )
                self.solved += 1
                continue
            if not self._generation and self._closer.is_due(criterion, self.lower, self.solved):
                self._closer.take_turn(
                    criterion, self.lower, self.solved, float(self.multipliers[0]), self._optimum
                )
                self.solved += 1
                continue
            bound, children = self._expand(
                self._open[0], criterion, precision or criterion.precision(self.upper)
            )
            self.solved += 1
            # The children come in before their parent, the least subproblem, goes: `lower` stays valid in between.
            self._closed = self._closed if children else min(self._closed, bound)
            for child in children:
                heapq.heappush(self._open, child)
            heapq.heappop(self._open)

    def _search_with_toll(self, tolls: Tolls, toll: float, gap: float) -> None:
        """Take a quick scheduler from the problem with a toll, and a lower bound from the multipliers of that."""
        tolled = Search(self.task, self._model_costs, self, toll)
        try:
            tolled.run(StoppingCriterion(gap / 4), 1)
        finally:
            with grace():
                self._incumbent.adopt(tolled.best)
        if (relaxed := tolled._root) is None or relaxed.safe is None:
            tolls.end()
            return
        tolls.optimum, self.multipliers, self._optimum = (
            relaxed.value,
            relaxed.multipliers,
            relaxed.optimum.policy,
        )
        if self._root is None:
            self._open[0] = self._open[0]._replace(multipliers=self.multipliers, hint=self._optimum)
        estimate = weighted_values(self.task.graph, relaxed.multipliers, relaxed.optimum)
        self._floor = max(self._floor, bound_at(self.task, self._incumbent.costs, self.multipliers, estimate))

    def _expand(
        self, subproblem: _Subproblem, criterion: StoppingCriterion, gap: float
    ) -> tuple[float, list[_Subproblem]]:
        """A bound for the subproblem, and its children if it needs any."""
        task, mask = self.task, self._mask(subproblem)
        if mask is None:
            return math.inf, []
        optimiser = Optimiser(
            task.product.joint if self._generation else task.graph, mask, self._incumbent.costs, task.deadline
        )
        is_root = subproblem.number == 0
        cutoff = math.inf if is_root else criterion.cutoff(self.upper)
        relaxing = (
            self._generation.relax
            if self._generation
            else partial(relax, task, on_safe=self._incumbent.secure)
        )
        relaxed = relaxing(
            optimiser,
            subproblem.multipliers,
            subproblem.hint,
            cutoff * (1 + gap / 100),
            gap / (_MASTER_SHARE if self._generation else _CROSSING_SHARE),
        )
        if relaxed.infeasible:
            return math.inf, []
        if is_root:
            bound, pivot = self._at_root(optimiser, relaxed, min(gap, criterion.precision(relaxed.value)))
            # At a tie with one bound, no multipliers show that it cannot be kept.
            if self._generation and self.best is None and hopeless_constraint(task) is not None:
                return math.inf, []
            if task.randomized and not self._toll:
                self._ceiling = bound  # branching speaks of deterministic schedulers only
        elif (bound := max(subproblem.bound, own_bound(task, optimiser, relaxed))) < cutoff:
            pivot = self._round(optimiser, relaxed, gap)
        if cutoff <= bound < self.upper:  # good enough for this criterion; a later one may ask for more
            return bound, [
                subproblem._replace(bound=bound, number=next(self._numbers), multipliers=relaxed.multipliers)
            ]
        if relaxed.safe is None or bound >= cutoff or (task.randomized and task.convex):
            return bound, []
        safe = pivot.safe if pivot else relaxed.safe
        admitted = self.upper <= safe.cost * (1 + SAME_VALUE)
        choice = branching_choice(task, mask, safe, pivot, admitted)
        if choice is None:
            return (math.inf if not admitted and self._is_ruled_out(mask, safe) else bound), []
        hint = (
            relaxed.optimum.policy if len(self._open) * safe.policy.nbytes < _HINT_BYTES else subproblem.hint
        )
        halves = (np.concatenate([subproblem.removed, removed]) for removed in split(task, choice))
        return bound, [
            _Subproblem(bound, next(self._numbers), removed, relaxed.multipliers, hint) for removed in halves
        ]

    def _mask(self, subproblem: _Subproblem) -> Bools | None:
        """The choices that the subproblem's schedulers can take, or None if it has no scheduler."""
        task, mask = self.task, self.task.usable.copy()
        mask[subproblem.removed] = False
        mask = prob1e_choices(task.graph, mask) if len(subproblem.removed) else mask
        if not initial_has_choice(task.graph, mask):
            return None
        return (
            mask
            if not task.required.any() or self._incumbent.may_meet_requirements(mask, subproblem.hint)
            else None
        )

    def _at_root(self, optimiser: Optimiser, relaxed: Relaxation, gap: float) -> tuple[float, Pivot | None]:
        """The bound over all schedulers is Storm's, unless that is too weak and ours is better."""
        task, self.multipliers, self._optimum = self.task, relaxed.multipliers, relaxed.optimum.policy
        self._root = relaxed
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

    def _round(self, optimiser: Optimiser, relaxed: Relaxation, gap: float) -> Pivot | None:
        if relaxed.safe is None:
            return None
        if self._generation:
            is_due = relaxed is self._root or self.solved & (self.solved - 1) == 0  # at ever longer intervals
            self._incumbent.round_columns(
                self._generation, optimiser, relaxed, relaxed.value * (1 + gap / 4), thorough=is_due
            )
            return self._generation.pivot(relaxed)
        pivot = find_pivot(self.task, optimiser, relaxed)
        self._incumbent.round(
            optimiser, pivot.safe if pivot else relaxed.safe, pivot, relaxed.value * (1 + gap / 4)
        )
        return pivot

    def _is_ruled_out(self, mask: Bools, only: PolicyValues) -> bool:
        """Whether the mask holds just one scheduler, and that is inadmissible for certain."""
        g = self.task.graph
        alone = not (trimmed(g, mask) & ~chosen(g, only.policy)).any()
        return alone and admit(self.task, only, self._incumbent.costs, exactly=True) is Refusal.UNSAFE
