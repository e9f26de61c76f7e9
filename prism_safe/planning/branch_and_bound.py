"""Best-first branch and bound over the schedulers of a task, whatever the relaxation.

A subproblem is the set of schedulers that avoid some choices. Each deterministic scheduler of the task lies in an
open or a closed subproblem, so the least of their bounds is a lower bound. The incumbent gives the upper bound.
"""

from __future__ import annotations

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.reachability import initial_has_choice, prob1e_choices
from prism_safe.planning.best import BestScheduler
from prism_safe.planning.branching import split
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.wording import option

_HINT_BYTES = 500_000_000  # the most memory for the hints of open subproblems


class Subproblem(NamedTuple):
    """The schedulers that take none of the `removed` choices."""

    bound: float  # a proven lower bound on their cost
    number: int  # unique, so the heap compares no further
    removed: Ints  # the choices that branching has taken away
    multipliers: Floats  # from which its relaxation starts
    hint: Ints | None  # the policy from which its relaxation starts


class BranchAndBound(ABC):
    """A search for the cheapest scheduler of a task, which can be stopped and run further.

    `lower` and `best` are valid at every moment, also when a limit or Ctrl-C ends `run` by an exception.
    """

    def __init__(
        self, task: SynthesisTask, incumbent: BestScheduler, previous: BranchAndBound | None
    ) -> None:
        """Prepare the search, starting from the multipliers and the policy that a `previous` one found."""
        self.task, self._incumbent = task, incumbent
        self.solved = 0  # subproblems so far, with one for each turn of another method
        self._tolled = 0  # how many of `solved` were searches with a toll, which have their own limit
        # What a unit of each risk is worth.
        self.multipliers: Floats = np.zeros(len(task.views)) if previous is None else previous.multipliers
        self._optimum: Ints | None = None if previous is None else previous._optimum
        self._open = [Subproblem(0.0, 0, np.empty(0, np.int64), self.multipliers, self._optimum)]
        self._numbers = itertools.count(1)
        self._closed = math.inf  # the least bound of the subproblems that are done with
        self._ceiling = math.inf  # the highest lower bound that branching may claim; with mixes, the root's
        self._floor = 0.0  # a lower bound that another method has proven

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
        return min(max(min(branched, self._ceiling), self._floor), self.upper)

    @property
    def is_hopeless(self) -> bool:
        """Whether it is proven that no scheduler can be returned."""
        return math.isinf(self.lower)

    @property
    def can_go_on(self) -> bool:
        """Whether any subproblem is left that is worth branching on."""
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

    def ending(self) -> LimitReached:
        """Return the exception that ends a run because this search, which has ended, leaves the gap open."""
        return LimitReached(self.obstacle)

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
        while self.can_go_on and self.solved - self._tolled < subproblems:
            if self.solved and max(self._open[0].bound, self._floor) >= criterion.cutoff(self.upper):
                return
            self.task.deadline.check()
            if rough and self._is_good_enough(criterion):
                return
            gap = precision or criterion.precision(self.upper)
            if not self._take_turn(criterion, gap):
                bound, children = self._expand(self._open[0], criterion, gap)
                self._replace_first(bound, children)
            self.solved += 1

    def _replace_first(self, bound: float, children: list[Subproblem]) -> None:
        """Put some subproblems, all with this bound, in the place of the first. `lower` stays valid at each step."""
        if not children:
            self._closed = min(self._closed, bound)
            heapq.heappop(self._open)
            return
        heapq.heapreplace(self._open, children[0])
        for child in children[1:]:
            heapq.heappush(self._open, child)

    @abstractmethod
    def _expand(
        self, subproblem: Subproblem, criterion: StoppingCriterion, gap: float
    ) -> tuple[float, list[Subproblem]]:
        """Solve a subproblem's relaxation. Return its lower bound, and the subproblems that take its place, if any."""

    @abstractmethod
    def _take_turn(self, criterion: StoppingCriterion, gap: float) -> bool:
        """Let another method than branching work on the gap, if one is due. Return whether one was."""

    def _is_good_enough(self, criterion: StoppingCriterion) -> bool:
        """Return whether only a scheduler that loiters far longer could beat the best one."""
        return False

    def _mask(self, subproblem: Subproblem) -> Bools | None:
        """Return the choices that the subproblem's schedulers can take, or None if it has no scheduler."""
        task, mask = self.task, self.task.usable.copy()
        mask[subproblem.removed] = False
        mask = prob1e_choices(task.graph, mask) if len(subproblem.removed) else mask
        if not initial_has_choice(task.graph, mask):
            return None
        if task.required.any() and not self._incumbent.may_meet_requirements(mask, subproblem.hint):
            return None
        return mask

    def _put_back(self, subproblem: Subproblem, bound: float, multipliers: Floats) -> Subproblem:
        """Return a subproblem with a higher bound, to be opened again."""
        return subproblem._replace(bound=bound, number=next(self._numbers), multipliers=multipliers)

    def _halves(
        self, subproblem: Subproblem, choice: int, bound: float, multipliers: Floats, policy: Ints
    ) -> list[Subproblem]:
        """Return the two subproblems whose schedulers do and do not take a choice."""
        hint = policy if len(self._open) * policy.nbytes < _HINT_BYTES else subproblem.hint
        halves = (np.concatenate([subproblem.removed, removed]) for removed in split(self.task, choice))
        return [Subproblem(bound, next(self._numbers), removed, multipliers, hint) for removed in halves]
