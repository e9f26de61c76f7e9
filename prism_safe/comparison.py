"""Storm's `multi(...)` beside our result, and why the two differ when they do."""

from __future__ import annotations

from dataclasses import dataclass, replace

from prism_safe.api import solve
from prism_safe.learning.knowledge import model_costs
from prism_safe.mdp.problem import Problem
from prism_safe.results import Result
from prism_safe.storm.multi import StormAnswer, storm_multi

DEFAULT_SECONDS = 30.0
_SAME = 1e-6  # relative
_PRECISION = 2e-4  # twice Storm's own, which is absolute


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
    if result.lower * (1 - _SAME) <= value <= result.upper * (1 + _SAME):
        return None
    if result.lower - _PRECISION <= value <= result.upper + _PRECISION:
        return "The difference is within Storm's precision, which is 0.0001."
    if value > result.upper:
        return "Storm's value is above the proven cost of our scheduler, so it is imprecise."
    return _why_lower(problem, value, seconds, restricted)


def _why_lower(problem: Problem, value: float, seconds: float, restricted: bool) -> str:
    performance = problem.performance and replace(problem.performance, bound=None)
    widest = solve(replace(problem, performance=performance), randomized=True, gap=_SAME, timeout=seconds)
    if value >= widest.lower * (1 - _SAME) - _PRECISION:
        if restricted:
            return "Storm ranges over all randomised schedulers with memory; the options restrict ours."
        return "Storm's schedulers may randomise and ours is deterministic; --randomized gives Storm's value."
    if performance and (model_costs(problem)[~performance.goal[problem.model.mdp.sources]] == 0).any():
        return "Storm also counts a scheduler that idles for free and never arrives; ours reach the goal."
    return "Storm's value is below our proven bound for all schedulers, so it is imprecise."
