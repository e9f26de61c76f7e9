"""Storm's own answer to a problem, for comparison."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from prism_safe.errors import Error, LimitReached
from prism_safe.limits import Deadline
from prism_safe.mdp.problem import Problem
from prism_safe.storm import worker
from prism_safe.storm.task import Task, number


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


def _task(problem: Problem) -> Task:
    mdp, safety, performance = problem.model.mdp, problem.safety, problem.performance
    if performance is None:
        raise Error("multi(...) needs a performance property")
    costs = np.ones(mdp.choices) if performance.reward is None else problem.model.costs(performance.reward)
    steps = "" if safety.steps is None else f"<={safety.steps}"
    path = f'"allowed" U{steps} "hazard"' if safety.released.any() else f'F{steps} "hazard"'
    bound = f"{'<' if safety.bound.strict else '<='}{number(safety.bound.value)}"
    formula = f'multi(R{{"cost"}}min=? [ F "goal" ], P{bound} [ {path} ])'
    labels = {"goal": performance.goal, "hazard": safety.hazard, "allowed": ~safety.released}
    return Task(
        formula,
        mdp.groups,
        mdp.rows,
        mdp.targets,
        mdp.probabilities,
        labels,
        {"cost": costs},
        initial=mdp.initial,
    )
