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
    """Storm's answer. `outcome` is "value", "infeasible", "timeout" or "failure"; only the first has a `value`."""

    value: float | None
    seconds: float
    outcome: str


def storm_multi(problem: Problem, seconds: float) -> StormAnswer:
    """Return Storm's multi(...) of the properties: the optimum over randomised schedulers with memory.

    It runs in the sound environment at Storm's default precision, on the model that is already built. Nothing
    is corrected, so a scheduler that never arrives counts if it idles for free.
    """
    start = time.perf_counter()
    if _beyond_storm(problem):
        return StormAnswer(None, 0.0, "failure")
    try:
        result, taken = worker.call(
            "prism_safe.storm.solver:multi", _query(problem), None, deadline=Deadline(seconds)
        )
    except Error as error:
        is_late = isinstance(error, LimitReached) and not isinstance(error, StormFailure)
        return StormAnswer(None, time.perf_counter() - start, "timeout" if is_late else "failure")
    if result is False:
        return StormAnswer(None, taken, "infeasible")
    result += problem.failing_at_once
    event = problem.objective and problem.objective.event
    is_complement = event and event.must_succeed != event.complement
    return StormAnswer(1 - result if is_complement else result, taken, "value")


def _query(problem: Problem) -> StormQuery:
    """Return the problem as a multi(...) query.

    With several start states, an extra state draws the start, so each step bound is one higher.
    """
    model, objective = problem.model, problem.objective
    if objective is None:
        raise Error("multi(...) needs an objective")
    extra = int(len(model.initial_distribution) > 1)
    labels: dict[str, Bools] = {}
    rewards: dict[str, Floats] = {}

    def path(safety: Safety) -> str:
        monitor, name = safety.monitor, f"p{len(labels)}"
        steps = "" if monitor.horizon is None else f"<={monitor.horizon + extra}"
        target = monitor.released if monitor.must_succeed else monitor.hazard
        stop = monitor.hazard if monitor.must_succeed else monitor.released
        labels[name] = np.append(target, [False] * extra)
        labels[f"{name}_on"] = np.append(~stop, [True] * extra)
        return f'[ "{name}_on" U{steps} "{name}" ]' if stop.any() else f'[ F{steps} "{name}" ]'

    def total(costs: Floats, relation: str) -> str:
        rewards[name := f"r{len(rewards)}"] = np.append(costs, [0.0] * extra)
        end = 'F "goal"' if objective.horizon is None else f"C<={objective.horizon + extra}"
        return f'R{{"{name}"}}{relation} [ {end} ]'

    if objective.goal is not None:
        labels["goal"] = np.append(objective.goal, [False] * extra)
    if objective.event:
        parts = [f"P{'max' if objective.event.must_succeed else 'min'}=? {path(objective.event)}"]
    else:
        parts = [total(_rewards(problem, objective), "max=?" if objective.maximise else "min=?")]
    for one in problem.constraints:
        below, equal = number(one.bound.value), "=" * (not one.bound.strict)
        if isinstance(one, CostConstraint):
            parts.append(total(one.costs, f"<{equal}{below}"))
        elif one.must_succeed:
            parts.append(f"P>{equal}{number(1 - one.bound.value)} {path(one)}")
        else:
            parts.append(f"P<{equal}{below} {path(one)}")
    labels = {name: holds.astype(np.bool_) for name, holds in labels.items()}
    formula = f"multi({', '.join(parts)})"
    query = StormQuery.on(
        model.mdp, formula, exact=False, labels=labels, choice_rewards=rewards, initial=model.mdp.initial
    )
    return query.with_draw(model.initial_distribution) if extra else query


def _rewards(problem: Problem, objective: Objective) -> Floats:
    """Return each choice's reward with the sign that the user wrote, including its expected failure cost."""
    return objective.sign * (problem.costs() + objective.failure_costs(problem.model.mdp)) + 0.0


def _beyond_storm(problem: Problem) -> str | None:
    """Return what the problem has that Storm's multi(...) does not take, if anything."""
    objective = problem.objective
    if objective and not objective.event and (_rewards(problem, objective) < 0).any():
        return "negative rewards"
    if any(one.last_letters is not None for one in problem.monitors):
        return "condition on the step at which an episode ends"
    return "properties with memory" if problem.memory.has_rules else None


@dataclass(frozen=True)
class Comparison(StormAnswer):
    """Storm's answer, with a note on why it differs from our result."""

    note: str | None  # None if the two agree


def compare(problem: Problem, result: Result, seconds: float, restricted: bool) -> Comparison:
    """Ask Storm for `seconds` at most, and return its answer with a note on any difference from `result`.

    `restricted` says that the result is for fewer schedulers than the deterministic ones with phases.
    """
    answer = storm_multi(problem, seconds)
    return Comparison(**vars(answer), note=explain(problem, result, answer, seconds, restricted))


def explain(
    problem: Problem, result: Result, answer: StormAnswer, seconds: float, restricted: bool
) -> str | None:
    """Return a sentence on why Storm's answer differs from our result, or None if they agree."""
    if answer.outcome == "infeasible":
        if result.scheduler is None:
            return None
        return (
            "Storm finds no safe scheduler, but ours is checked exactly; its doubles fail at a tight bound."
        )
    if beyond := _beyond_storm(problem):
        return f"Storm's multi(...) takes no {beyond}, so it was not asked."
    if (value := answer.value) is None:
        is_late = answer.outcome == "timeout"
        return f"Storm gave no answer in {seconds:g} s." if is_late else "Storm failed on this query."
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
    """Return why Storm's value beats our bound, which is found out by solving again over randomised schedulers."""
    objective = problem.objective and replace(problem.objective, bound=None)
    widest = solve(problem.with_objective(objective), randomized=True, gap=AGREES_WITH_STORM, timeout=seconds)
    sign, bound = (-1, widest.upper) if objective and objective.maximise else (1, widest.lower)
    if sign * (value - bound) >= -AGREES_WITH_STORM * abs(bound) - STORM_MULTI_PRECISION:
        if restricted:
            return "Storm ranges over all randomised schedulers with memory; the options restrict ours."
        return "Storm's schedulers may randomise and ours is deterministic; --randomized gives Storm's value."
    goal = problem.goal
    if goal is not None and (problem.costs()[~goal[problem.model.mdp.sources]] == 0).any():
        return "Storm also counts a scheduler that idles for free and never arrives; ours reach the goal."
    return "Storm's value is beyond our proven bound for all schedulers, so it is imprecise."
