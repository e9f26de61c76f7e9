"""Storm's `multi(...)` beside our result, and why the two differ when they do."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from prism_safe.api.results import Result
from prism_safe.api.solving import solve
from prism_safe.model.problem import CostConstraint, Objective, Problem, Safety
from prism_safe.numerics.tolerances import AGREES_WITH_STORM, STORM_MULTI_PRECISION
from prism_safe.storm import worker
from prism_safe.storm.query import StormQuery, number
from prism_safe.support.arrays import Bools, Floats
from prism_safe.support.errors import Error, LimitReached, StormFailure
from prism_safe.support.limits import Deadline

DEFAULT_SECONDS = 30.0


@dataclass(frozen=True)
class StormAnswer:
    """`outcome` is "value", "infeasible", "timeout" or "failure". Only the first comes with a value."""

    value: float | None
    seconds: float
    outcome: str


def storm_multi(problem: Problem, seconds: float) -> StormAnswer:
    """Storm's multi(...) of the properties: the optimum over randomised schedulers with memory.

    It runs in the sound environment at Storm's default precision, on the model that is already built. Nothing
    is corrected, so a scheduler that never arrives counts if it idles for free.
    """
    start, event = time.perf_counter(), problem.objective and problem.objective.event
    if _beyond_storm(problem):
        return StormAnswer(None, 0.0, "failure")
    try:
        result, taken = worker.call(
            "prism_safe.storm.solver:multi", _task(problem), None, deadline=Deadline(seconds)
        )
    except Error as error:
        is_late = isinstance(error, LimitReached) and not isinstance(error, StormFailure)
        return StormAnswer(None, time.perf_counter() - start, "timeout" if is_late else "failure")
    if result is False:
        return StormAnswer(None, taken, "infeasible")
    result += problem.failing_at_once
    return StormAnswer(
        1 - result if event and event.must_succeed != event.complement else result, taken, "value"
    )


def _task(problem: Problem) -> StormQuery:
    """With several start states, one more state draws the start, and all step bounds are one more."""
    model, objective = problem.model, problem.objective
    if objective is None:
        raise Error("multi(...) needs an objective")
    later = int(len(model.initial_distribution) > 1)
    labels: dict[str, Bools] = {}
    rewards: dict[str, Floats] = {}

    def path(safety: Safety) -> str:
        monitor, name = safety.monitor, f"p{len(labels)}"
        steps = "" if monitor.horizon is None else f"<={monitor.horizon + later}"
        target, stop = (monitor.hazard, monitor.released)[:: -1 if monitor.must_succeed else 1]
        labels[name] = np.append(target, [False] * later)
        labels[f"{name}_on"] = np.append(~stop, [True] * later)
        return f'[ "{name}_on" U{steps} "{name}" ]' if stop.any() else f'[ F{steps} "{name}" ]'

    def total(costs: Floats, relation: str) -> str:
        rewards[name := f"r{len(rewards)}"] = np.append(costs, [0.0] * later)
        end = 'F "goal"' if objective.horizon is None else f"C<={objective.horizon + later}"
        return f'R{{"{name}"}}{relation} [ {end} ]'

    if objective.goal is not None:
        labels["goal"] = np.append(objective.goal, [False] * later)
    if objective.event:
        parts = [f"P{'max' if objective.event.must_succeed else 'min'}=? {path(objective.event)}"]
    else:
        parts = [total(_rewards(problem, objective), "max=?" if objective.maximise else "min=?")]
    for one in problem.constraints:
        below, equal = number(one.bound.value), "=" * (not one.bound.strict)
        if isinstance(one, CostConstraint):
            parts.append(total(one.costs, f"<{equal}{below}"))
        else:
            parts.append(
                f"P{f'>{equal}{number(1 - one.bound.value)}' if one.must_succeed else f'<{equal}{below}'} {path(one)}"
            )
    labels = {name: holds.astype(np.bool_) for name, holds in labels.items()}
    formula = f"multi({', '.join(parts)})"
    query = StormQuery.on(
        model.mdp, formula, exact=False, labels=labels, choice_rewards=rewards, initial=model.mdp.initial
    )
    return query.with_draw(model.initial_distribution) if later else query


def _rewards(problem: Problem, objective: Objective) -> Floats:
    return objective.sign * (problem.costs() + objective.failure_costs(problem.model.mdp)) + 0.0


def _beyond_storm(problem: Problem) -> str | None:
    """Return what the problem has that Storm's multi(...) does not take, if anything."""
    objective = problem.objective
    if objective and not objective.event and (_rewards(problem, objective) < 0).any():
        return "negative rewards"
    return "properties with memory" if problem.memory.has_rules else None


@dataclass(frozen=True)
class Comparison(StormAnswer):
    note: str | None  # None if the two agree


def compare(problem: Problem, result: Result, seconds: float, restricted: bool) -> Comparison:
    """`restricted` says that the result is for fewer schedulers than the deterministic ones with phases."""
    answer = storm_multi(problem, seconds)
    return Comparison(
        answer.value, answer.seconds, answer.outcome, explain(problem, result, answer, seconds, restricted)
    )


def explain(
    problem: Problem, result: Result, answer: StormAnswer, seconds: float, restricted: bool
) -> str | None:
    if answer.outcome == "infeasible":
        wrong = (
            "Storm finds no safe scheduler, but ours is checked exactly; its doubles fail at a tight bound."
        )
        return wrong if result.scheduler else None
    if beyond := _beyond_storm(problem):
        return f"Storm's multi(...) takes no {beyond}, so it was not asked."
    if (value := answer.value) is None:
        return (
            f"Storm gave no answer in {seconds:g} s."
            if answer.outcome == "timeout"
            else "Storm failed on this query."
        )
    if result.lower * (1 - AGREES_WITH_STORM) <= value <= result.upper * (1 + AGREES_WITH_STORM):
        return None
    if result.lower - STORM_MULTI_PRECISION <= value <= result.upper + STORM_MULTI_PRECISION:
        return "The difference is within Storm's precision, which is 0.0001."
    objective = problem.objective
    if objective and (value < result.lower if objective.maximise else value > result.upper):
        side = "below" if objective.maximise else "above"
        return f"Storm's value is {side} the proven {objective.noun} of our scheduler, so it is imprecise."
    return _why_better(problem, value, seconds, restricted)


def _why_better(problem: Problem, value: float, seconds: float, restricted: bool) -> str:
    objective = problem.objective and replace(problem.objective, bound=None)
    widest = solve(problem.with_objective(objective), randomized=True, gap=AGREES_WITH_STORM, timeout=seconds)
    sign, bound = (-1, widest.upper) if objective and objective.maximise else (1, widest.lower)
    if sign * (value - bound) >= -AGREES_WITH_STORM * abs(bound) - STORM_MULTI_PRECISION:
        if restricted:
            return "Storm ranges over all randomised schedulers with memory; the options restrict ours."
        return "Storm's schedulers may randomise and ours is deterministic; --randomized gives Storm's value."
    if (
        objective
        and objective.goal is not None
        and (problem.costs()[~objective.goal[problem.model.mdp.sources]] == 0).any()
    ):
        return "Storm also counts a scheduler that idles for free and never arrives; ours reach the goal."
    return "Storm's value is beyond our proven bound for all schedulers, so it is imprecise."
