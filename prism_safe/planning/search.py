"""The best safe scheduler for given costs and exact probabilities, by branch and bound on the Lagrangian relaxation.

Where branching stalls, it takes turns with the label-setting search, which works on the same gap.
"""

from __future__ import annotations

import math

from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.tolerances import SAME_VALUE
from prism_safe.planning.branch_and_bound import BranchAndBound, Subproblem
from prism_safe.planning.branching import branching_choice
from prism_safe.planning.heuristics.tolls import Tolls
from prism_safe.planning.incumbent import Incumbent
from prism_safe.planning.label_setting.closing import LabelCloser
from prism_safe.planning.lagrangian.bounds import bound_at, own_bound, storm_bound, weighted_values
from prism_safe.planning.lagrangian.columns import ColumnGeneration
from prism_safe.planning.lagrangian.relaxation import Pivot, Relaxation, find_pivot, relax
from prism_safe.planning.limits import needs_columns
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats
from prism_safe.support.limits import grace
from prism_safe.synthesis.completion.completer import hopeless_constraint

_COLUMNS_DIVISOR = 10  # column generation solves a relaxation to the gap divided by this
_ONE_RISK_DIVISOR = 1000  # the same with one risk, where a relaxation is cheaper
_COARSEST = 0.1  # the widest relative gap that a search with a toll works towards


class Search(BranchAndBound):
    """The search for the cheapest scheduler of a task whose probabilities are exact."""

    def __init__(
        self, task: SynthesisTask, model_costs: Floats, previous: Search | None = None, toll: float = 0.0
    ) -> None:
        """Prepare the search, starting from what a `previous` one found for other costs.

        A `toll` is a small extra cost on each step, which makes free cycles costly. With one, the search only proposes
        schedulers and multipliers, and proves no lower bound.
        """
        self._incumbent: Incumbent = Incumbent(task, model_costs, previous.best if previous else None, toll)
        super().__init__(task, self._incumbent, previous)
        self._model_costs, self._toll = model_costs, toll
        self._tolls = None if toll else Tolls(task, self._incumbent.costs)
        self._root: Relaxation | None = None
        self._generation: ColumnGeneration | None = None
        if needs_columns(task):
            earlier = previous._generation if previous else None
            self._generation = ColumnGeneration(task, self._incumbent.costs, earlier)
        self._closer: LabelCloser = LabelCloser(task, self._incumbent, previous._closer if previous else None)
        # The solved root, until exchanges have been tried on it. They wait until branching is due.
        self._unexchanged: tuple[PolicyIteration, Relaxation] | None = None

    def _is_good_enough(self, criterion: StoppingCriterion) -> bool:
        return self._tolls is not None and self._tolls.suffices(criterion, self.best)

    def _take_turn(self, criterion: StoppingCriterion, gap: float) -> bool:
        if self._tolls and (toll := self._tolls.next_toll(criterion, self.lower, self.best)):
            self._search_with_toll(self._tolls, toll, min(criterion.precision(self.upper), _COARSEST))
            self._tolled += 1
        elif self._unexchanged:
            root, self._unexchanged = self._unexchanged, None
            self._incumbent.exchange(*root, self.lower * (1 + gap / 2))
        elif not self._generation and self._closer.is_due(criterion, self.lower, self.solved):
            try:
                self._closer.take_turn(
                    criterion, self.lower, self.solved, float(self.multipliers[0]), self._optimum
                )
            finally:
                self._floor = max(self._floor, self._closer.lower)
        else:
            return False
        return True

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
        self, subproblem: Subproblem, criterion: StoppingCriterion, gap: float
    ) -> tuple[float, list[Subproblem]]:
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
            return bound, [self._put_back(subproblem, bound, relaxed.multipliers)]
        if relaxed.safe is None or bound >= cutoff or (task.randomized and task.convex):
            return bound, []
        safe = pivot.safe if pivot else relaxed.safe
        admitted = self.upper <= safe.cost * (1 + SAME_VALUE)
        choice = branching_choice(task, mask, safe, pivot, admitted)
        if choice is None:
            return (math.inf if not admitted and self._incumbent.rules_out(mask, safe.policy) else bound), []
        return bound, self._halves(subproblem, choice, bound, relaxed.multipliers, relaxed.optimum.policy)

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
