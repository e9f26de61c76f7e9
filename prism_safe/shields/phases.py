"""What a run remembers, worked out from the properties alone.

The product has the same rules. They are stated again on purpose: `verify` is to share no code with it.
A phase has a decimal digit for each probability. The last digit, that of the first, also says if the episode is over.
All functions take numbers or arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from prism_safe.model.names import unused
from prism_safe.model.problem import Constraint, CostConstraint, Problem, Safety
from prism_safe.support.arrays import Bools

START = 0
VIOLATED = 1  # only cost is left to decide
ARRIVED = 2  # only risk is left to decide
RELEASED = 3  # the safety property can no longer be violated; only cost is left
OVER = 4  # nothing is left to decide, so no table has an entry for it

_VERDICT = np.array([START, VIOLATED, START, RELEASED, RELEASED, VIOLATED, RELEASED, -1, -1, -1])  # by digit
_AFTER_GOAL = np.array([ARRIVED, 5, -1, 6])  # the last digit then, by verdict
_HAS_ARRIVED = np.isin(np.arange(10), [ARRIVED, OVER, 5, 6])
_MOST_STEPS = 2**31 - 1


def verdict(phase: Any, number: int) -> Any:
    """`START` while a probability is open, and else `VIOLATED` or `RELEASED`. `OVER` counts as released."""
    return np.where(phase == OVER, RELEASED, _VERDICT[phase // 10**number % 10])


def paying(problem: Problem, phase: Any) -> Any:
    """Whether the episode is still on."""
    return ~_HAS_ARRIVED[phase % 10] & (problem.goal is not None)


def is_open(problem: Problem, constraint: Constraint, phase: Any) -> Any:
    """Whether more may be added to a constraint's value."""
    if isinstance(constraint, CostConstraint):
        return paying(problem, phase)
    return verdict(phase, problem.monitored.index(constraint)) == START


def before_goal(problem: Problem, phase: Any) -> Any:
    """Whether a run has to move on: the episode is on, or a success is awaited."""
    result = paying(problem, phase)
    for number, safety in enumerate(problem.monitored):
        result = result | (verdict(phase, number) == START) if safety.must_succeed else result
    return result


def is_phase(problem: Problem, phase: int) -> bool:
    digits = str(phase)
    if phase < 0 or len(digits) > max(len(problem.monitored), 1):
        return False
    return digits[-1] in ("012356" if len(problem.monitored) > 1 else "0123") and set(digits[:-1]) <= set(
        "013"
    )


def last_step(problem: Problem) -> int:
    """Where the step count stops. Without a step bound it stays 0."""
    return min(max(problem.counting[1], 0), _MOST_STEPS) if problem.counting else 0


def step_name(problem: Problem) -> str | None:
    """The name of the step count beside the variables; None without a step bound."""
    return unused("_steps", problem.model.variables) if problem.counting else None


def enter(problem: Problem, phase: Any, step: Any, state: Any, gives_up: Any = False) -> tuple[Any, Any, Any]:
    """The phase and the step count on entering a state, and a bit for each probability that is thereby violated.

    A run enters its start state from `START` and step -1. Giving up misses each success that has no step bound.
    """
    counted, verdicts, violates = step + 1, [], np.zeros(np.shape(state), np.int32)
    for number, safety in enumerate(problem.monitored):
        before = verdict(phase, number)
        verdicts.append(np.where(before == START, _judged(safety, state, counted, gives_up), before))
        violates = violates | ((before == START) & (verdicts[-1] == VIOLATED)) << number
    goes_on = paying(problem, phase)
    if problem.objective and problem.goal is not None:
        horizon = problem.objective.horizon
        goes_on = goes_on & ~problem.goal[state] & (horizon is None or counted < horizon)
    following = sum((one * 10**number for number, one in enumerate(verdicts)), np.zeros_like(violates))
    if verdicts and problem.goal is not None:
        following = np.where(goes_on, following, following - verdicts[0] + _AFTER_GOAL[verdicts[0]])
    for one in verdicts:
        goes_on = goes_on | (one == START)
    return np.where(goes_on, following, OVER), np.minimum(counted, last_step(problem)), violates


def _judged(safety: Safety, state: Any, step: Any, gives_up: Any) -> Any:
    """The verdict on a property that was open."""
    otherwise: Any = START
    if safety.steps is None:
        broken = safety.hazard[state] | (gives_up & safety.must_succeed)
    else:
        broken = safety.hazard[state] & (step <= safety.steps)
        late = step > max(safety.steps, 0)  # which only a place that a user names can be
        broken = broken | (late & safety.must_succeed)
        otherwise = np.where(step >= safety.steps, VIOLATED if safety.must_succeed else RELEASED, START)
    return np.where(broken, VIOLATED, np.where(safety.released[state], RELEASED, otherwise))


def harmless(problem: Problem, safety: Safety) -> Bools:
    """The states from which no choices at all lead to a violation."""
    return ~problem.model.mdp.ancestors(safety.hazard, ~safety.released) & (not safety.must_succeed)
