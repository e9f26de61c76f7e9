"""Storm's `multi(...)` beside our result, and why the two differ when they do."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from prism_safe.api.functions import solve
from prism_safe.api.results import Result
from prism_safe.learning.cost_estimate import model_costs
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import AGREES_WITH_STORM, STORM_MULTI_PRECISION
from prism_safe.storm import worker
from prism_safe.storm.query import StormQuery, number
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline

DEFAULT_SECONDS = 30.0


@dataclass(frozen=True)
class StormAnswer:
    """`outcome` is "value", "infeasible", "timeout" or "failure". Only the first comes with a value."""

    value: float | None
    seconds: float
    outcome: str


def storm_multi(problem: Problem, seconds: float) -> StormAnswer:
    """Storm's multi(...) of the two properties: the least cost over randomised schedulers with memory.

    It runs in the sound environment at Storm's default precision, on the model that is already built. Nothing
    is corrected, so a scheduler that never arrives counts if it idles for free.
    """
    start = time.perf_counter()
    try:
        result, taken = worker.call(
            "prism_safe.storm.solver:multi", _task(problem), None, deadline=Deadline(seconds)
        )
    except LimitReached:
        return StormAnswer(None, time.perf_counter() - start, "timeout")
    except Error:
        return StormAnswer(None, time.perf_counter() - start, "failure")
    return StormAnswer(None, taken, "infeasible") if result is False else StormAnswer(result, taken, "value")


def _task(problem: Problem) -> StormQuery:
    mdp, safety, objective = problem.model.mdp, problem.safety, problem.objective
    if objective is None:
        raise Error("multi(...) needs a performance property")
    costs = np.ones(mdp.choices) if objective.reward is None else problem.model.costs(objective.reward)
    steps = "" if safety.steps is None else f"<={safety.steps}"
    path = f'"allowed" U{steps} "hazard"' if safety.released.any() else f'F{steps} "hazard"'
    bound = f"{'<' if safety.bound.strict else '<='}{number(safety.bound.value)}"
    formula = f'multi(R{{"cost"}}min=? [ F "goal" ], P{bound} [ {path} ])'
    labels = {"goal": objective.goal, "hazard": safety.hazard, "allowed": ~safety.released}
    return StormQuery.on(
        mdp, formula, exact=False, labels=labels, choice_rewards={"cost": costs}, initial=mdp.initial
    )


@dataclass(frozen=True)
class Comparison:
    value: float | None
    seconds: float
    outcome: str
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
    if value > result.upper:
        return "Storm's value is above the proven cost of our scheduler, so it is imprecise."
    return _why_lower(problem, value, seconds, restricted)


def _why_lower(problem: Problem, value: float, seconds: float, restricted: bool) -> str:
    objective = problem.objective and replace(problem.objective, bound=None)
    widest = solve(problem.with_objective(objective), randomized=True, gap=AGREES_WITH_STORM, timeout=seconds)
    if value >= widest.lower * (1 - AGREES_WITH_STORM) - STORM_MULTI_PRECISION:
        if restricted:
            return "Storm ranges over all randomised schedulers with memory; the options restrict ours."
        return "Storm's schedulers may randomise and ours is deterministic; --randomized gives Storm's value."
    if objective and (model_costs(problem)[~objective.goal[problem.model.mdp.sources]] == 0).any():
        return "Storm also counts a scheduler that idles for free and never arrives; ours reach the goal."
    return "Storm's value is below our proven bound for all schedulers, so it is imprecise."
