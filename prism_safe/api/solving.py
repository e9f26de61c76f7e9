"""The function behind the command `solve`."""

from __future__ import annotations

from prism_safe.api import forms, options
from prism_safe.api.endings import concluded, ending_of, nothing_found, result_of
from prism_safe.api.options import Names
from prism_safe.api.results import Result, about
from prism_safe.evidence.narrowing import Data, gathered
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import DEFAULT_GAP
from prism_safe.planning.limits import default_subproblems
from prism_safe.planning.planner import search_for
from prism_safe.planning.signed_costs import for_costs
from prism_safe.report.ranges import most_taken
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline


def solve(
    problem: Problem,
    *,
    gap: float = DEFAULT_GAP,
    randomized: bool = False,
    memoryless: bool = False,
    require: Names = (),
    forbid: Names = (),
    failure_cost: float | None = None,
    tolerance: float | None = None,
    data: Data | None = None,
    probability_depends_on: Names | None = None,
    safety_confidence: float | None = None,
    max_iterations: int | None = None,
    timeout: float | None = None,
) -> Result:
    """Compute the best safe scheduler when the costs are known, and return it in a `Result`.

    Args:
        problem: The problem that `load` returned.
        gap: Stop when `upper - lower` is at most this share of the larger one in size.
        max_iterations: The limit on subproblems of branch and bound. The default depends on the model's size.
        randomized: Allow distributions over choices.
        memoryless: Choose by the state alone, whatever the phase.
        require: Choices that a shield must allow, each as "ACTION" or "ACTION:GUARD".
        forbid: Choices that a shield must not allow, in the same form.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        tolerance: Each probability may be off by this share of itself.
        data: A log of steps that narrows the ranges: a CSV file, a list of dictionaries or a data frame.
        probability_depends_on: Variables. Choices with the same action and values of these have the same probabilities.
        safety_confidence: The probability that the narrowed ranges hold, and with them safety. By default 0.95.
        timeout: The time limit in seconds.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> round(prism_safe.solve(problem, randomized=True).upper, 6)
        2.2
    """
    problem, deadline = options.optimised(problem, gap, failure_cost, tolerance), Deadline(timeout)
    terms = options.narrowing_for(data is not None, probability_depends_on, safety_confidence)
    try:
        evidence = gathered(problem, terms, data, deadline) if terms else None
        problem, narrowed = evidence.problem if evidence else problem, most_taken(problem, evidence)
        schedulers = options.scheduler_class(randomized, memoryless, require, forbid)
        task = options.task_for(problem, schedulers, deadline)
        forms.notice_ending_hazards(task)
        task = for_costs(task, costs := problem.planning_costs(), are_bounds=False)
    except LimitReached as limit:
        return nothing_found(problem, str(limit))
    if max_iterations is None:
        subproblems = default_subproblems(task)
    else:
        subproblems = options.whole_number("max_iterations", max_iterations)
    criterion, search = options.criterion_for(task, gap), search_for(task, costs)

    def run() -> None:
        search.run(criterion, subproblems)
        raise search.ending()  # which counts only if the bounds decide nothing

    ending = ending_of(run, task.deadline)
    found = task, criterion, search.lower, search.best, ending
    result, explained = concluded(
        lambda: result_of(*found, multipliers=search.multipliers, costs=costs), task.deadline
    )
    return (ending if ending.error else explained).deliver(about(problem, result, narrowed))
