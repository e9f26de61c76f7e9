"""Finding the scheduler that a shield is built around, so that the shield does not forbid the optimum."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from prism_safe.api import options
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import DEFAULT_GAP
from prism_safe.planning.branch_and_bound import BranchAndBound
from prism_safe.planning.certified import CertifiedScheduler, cheapest_inside
from prism_safe.planning.limits import brief_subproblems, default_subproblems
from prism_safe.planning.planner import search_for
from prism_safe.planning.signed_costs import for_costs
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline, grace, is_interrupted, orderly_interrupts
from prism_safe.support.wording import notice, option

_CANNOT = "the shield could not be made around the best scheduler, and may forbid it"
_ROUGH_GAP = 0.01  # the relative gap above which a brief search goes on
_ROUGH_FACTOR = 2  # the multiple of the brief limit on subproblems that it then gets


class Anchor:
    """The search for the best safe scheduler of a task, around which a shield is then built.

    `plan` is what `solve` would return, or the best scheduler so far. Without costs, `search` leaves it None.
    """

    def __init__(self, task: SynthesisTask) -> None:
        self.task = task
        self.plan: CertifiedScheduler | None = None
        self._costs: Floats | None = None

    def _price(self) -> str | None:
        """Prepare the task for the objective's costs, if there is an objective. Return the reason if that fails."""
        problem = self.task.product.problem
        if problem.objective is None:
            return None
        if problem.objective.reward not in (None, *problem.model.reward_names):
            return (
                f'the model has only bounds on "{problem.objective.reward}", from which learn would find it'
            )
        if reason := options.unpriced(problem):
            return reason
        try:
            self.task = for_costs(self.task, costs := problem.planning_costs(), are_bounds=False)
        except LimitReached:
            raise
        except Error as error:  # a shield needs no optimum
            return str(error)
        self._costs = costs
        return None

    def search(self) -> None:
        """Search for the scheduler around which the shield is built, for half of the remaining time at most."""
        if reason := self._price():
            notice("%s: %s", _CANNOT, reason)
        if self._costs is None:
            return
        task, deadline = self.task, self.task.deadline
        criterion = options.criterion_for(task, DEFAULT_GAP)
        if math.isfinite(deadline.remaining):
            task = replace(task, deadline=Deadline(deadline.remaining / 2))
        search = search_for(task, self._costs)
        try:
            _run(search, criterion)
        except LimitReached:
            cause = "the interrupt came too early" if is_interrupted() else "half of the time was too little"
            notice("%s to find the best scheduler, so the shield may forbid it", cause)
        finally:
            self.plan = self.plan or search.best
            if self.plan and task is not self.task:
                self.plan = replace(self.plan, task=replace(self.plan.task, deadline=deadline))

    def adopt(self, plan: CertifiedScheduler) -> None:
        """Take as the plan a scheduler that was found with no regard to costs."""
        self.plan = plan if self._costs is None else plan.at(self._costs)

    def best_inside(self, shield: tuple[SynthesisTask, Bools] | None) -> float | None:
        """Return a value of the objective that is proven attainable inside a shield, or None if none is known.

        `shield` is a task and its allowed choices, which include the plan's. With None, return the plan's value.
        Under a tolerance alone, the value is that at the model's own probabilities, and else that against nature.
        """
        if self._costs is None:
            return None
        plan, problem = self.plan, self.task.product.problem
        upper = plan.upper if plan else math.inf
        with suppress(LimitReached, MemoryError), grace(), orderly_interrupts(self.task.deadline):
            own = own_probabilities(problem)
            upper = min(upper, upper_inside(plan, self._costs)) if plan else upper
            if shield:
                task, allowed = shield
                hint = plan.solution.policy if plan and task.product is plan.product else None
                task = task.restated(own) if own else task
                if better := cheapest_inside(task, allowed, self._costs, hint, below=upper):
                    upper = min(upper, better.upper)
        return self.task.product.reduction.attained(upper) if math.isfinite(upper) else None


def own_probabilities(problem: Problem) -> Problem | None:
    """Return the problem without its tolerance, if it has one and is otherwise a single MDP."""
    return problem.without_ranges() if problem.has_own_probabilities and problem.model.tolerance else None


def upper_inside(plan: CertifiedScheduler, costs: Floats) -> float:
    """Return a bound on a scheduler's reduced cost in the terms of `best_inside`."""
    own = own_probabilities(plan.product.problem)
    return plan.within(plan.task.restated(own), costs).upper if own else plan.upper


def _run(search: BranchAndBound, criterion: StoppingCriterion) -> None:
    """Run branch and bound.

    Without a time limit, it gets little work once it has a scheduler, so that no shield waits.
    """
    task = search.task
    if math.isfinite(task.deadline.remaining):
        search.run(criterion, default_subproblems(task))
        return
    brief = brief_subproblems(task)
    search.run(criterion, brief)
    search.run(replace(criterion, gap=_ROUGH_GAP), _ROUGH_FACTOR * brief, criterion.precision(search.upper))
    if search.best is None:
        search.run(replace(criterion, gap=1.0), default_subproblems(task))
    if search.best and search.lower < criterion.cutoff(search.upper) and search.can_go_on:
        notice(
            "the shield is made around a scheduler that is not proven best: the optimum lies between %.7g and %.7g; "
            "%s lets the search go on",
            *task.product.reduction.invert(search.lower, search.upper),
            option("timeout", 60),
        )
