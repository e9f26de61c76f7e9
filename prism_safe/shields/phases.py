"""What a run remembers, worked out from the properties alone.

The product has the same rules. They are stated again on purpose: `verify` is to share no code with it.
A phase has a decimal digit for each probability. The last digit, that of the first, also says if the episode is over.
All functions take numbers or arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from prism_safe.model.monitor import BROKEN, FIRST, KEPT, Monitor
from prism_safe.model.problem import Constraint, CostConstraint, Problem
from prism_safe.support.arrays import Bools, Ints

START = 0  # both cost and risk are left to decide
VIOLATED = 1  # only cost is left to decide
ARRIVED = 2  # only risk is left to decide
RELEASED = 3  # the safety property can no longer be violated; only cost is left
OVER = 4  # nothing is left to decide, so no table has an entry for it

_VERDICT = np.array([START, VIOLATED, START, RELEASED, RELEASED, VIOLATED, RELEASED, -1, -1, -1])  # by digit
_AFTER_GOAL = np.array([ARRIVED, 5, -1, 6])  # the last digit then, by verdict
_HAS_ARRIVED = np.isin(np.arange(10), [ARRIVED, OVER, 5, 6])
_DIGITS = np.array([RELEASED, VIOLATED, START])  # for a monitor that is kept, broken or open


def verdict(phase: Any, number: int) -> Any:
    """Return the verdict that a phase has for the monitored property with this number.

    It is `START` while the property is open, and else `VIOLATED` or `RELEASED`. The phase `OVER` counts as released.
    """
    return np.where(phase == OVER, RELEASED, _VERDICT[phase // 10**number % 10])


def paying(problem: Problem, phase: Any) -> Any:
    """Return whether the episode is still on in a phase, so that costs count."""
    return ~_HAS_ARRIVED[phase % 10] & (problem.goal is not None)


def is_open(problem: Problem, constraint: Constraint, phase: Any) -> Any:
    """Return whether more may be added to a constraint's value in a phase."""
    if isinstance(constraint, CostConstraint):
        return paying(problem, phase)
    return verdict(phase, problem.monitored.index(constraint)) == START


def before_goal(problem: Problem, phase: Any) -> Any:
    """Return whether a run in a phase has to move on, because the episode is on or a success is awaited."""
    result = paying(problem, phase)
    for number, safety in enumerate(problem.monitored):
        if safety.must_succeed:
            result = result | (verdict(phase, number) == START)
    return result


def is_phase(problem: Problem, phase: int) -> bool:
    """Return whether a number has the digits of a phase in which something is left to decide."""
    digits = str(phase)
    if phase < 0 or len(digits) > max(len(problem.monitored), 1):
        return False
    last_digits = "012356" if len(problem.monitored) > 1 else "0123"
    return digits[-1] in last_digits and set(digits[:-1]) <= set("013")


def enter(
    problem: Problem, phase: Any, memory: Any, state: Any, gives_up: Any = False
) -> tuple[Any, Any, Any]:
    """Return the phase and the memory on entering a state, and a bit for each probability that is thereby violated.

    A run enters its start state from `START` and the memory -1. Giving up misses each success that has no step bound.
    """
    step, rules = problem.memory.unpack(memory + 1)
    verdicts, violates = [], np.zeros(np.shape(state), np.int32)
    for number, (monitor, before) in enumerate(zip(problem.monitors, _verdicts(problem, phase), strict=True)):
        entered = _read(monitor, rules[number], state, step, gives_up)
        was_open = before == START
        verdicts.append(np.where(was_open, _DIGITS[np.minimum(entered, FIRST)], before))
        violates = violates | (was_open & (entered == BROKEN)) << number
        if monitor.has_memory:
            rules[number] = np.where(verdicts[-1] == START, entered - FIRST, 0)
    memory = problem.memory.pack(np.minimum(step, problem.memory.last_step), rules)
    return _phase(problem, verdicts), np.broadcast_to(memory, violates.shape), violates


def at_start(problem: Problem) -> tuple[Ints, Ints, Ints, Ints]:
    """Return the start states, in the order of their distribution, and what `enter` gives for each."""
    states = np.array(list(problem.model.initial_distribution))
    return states, *enter(problem, START, -1, states)


def as_named(problem: Problem, phase: int, memory: int, state: int) -> tuple[int, int]:
    """Return the phase and the memory that a user has named, as a run would have them.

    The phase is `OVER` if the episode ends there and no probability is open. A decided monitor remembers nothing.
    """
    verdicts = _verdicts(problem, phase)
    step, rules = problem.memory.unpack(memory)
    if problem.goal is not None:
        monitor = problem.monitors[-1]
        if (
            monitor.has_memory
        ):  # whose state is the one after this state, so only the phase tells if it is kept
            is_over = problem.goal[state] or (monitor.horizon is not None and step >= monitor.horizon)
            verdicts[-1] = RELEASED if is_over else verdicts[-1]
        else:
            verdicts[-1] = START if _read(monitor, 0, state, step, False) >= FIRST else RELEASED
    rules = [rule if one == START else 0 for rule, one in zip(rules, verdicts, strict=True)]
    return phase if START in verdicts else OVER, int(problem.memory.pack(step, rules))


def meets_goal(problem: Problem, memory: Any, state: Any) -> Any:
    """Return whether an episode with this memory ends on entering a state, and not just because of its horizon."""
    monitor = problem.monitors[-1]
    return monitor.table[problem.memory.unpack(memory)[1][-1], monitor.letters[state]] == KEPT


def _verdicts(problem: Problem, phase: Any) -> list[Any]:
    """Return the verdict of each monitor of the problem."""
    verdicts = [verdict(phase, number) for number in range(len(problem.monitored))]
    if problem.goal is not None:
        verdicts.append(np.where(paying(problem, phase), START, RELEASED))
    return verdicts


def _phase(problem: Problem, verdicts: list[Any]) -> Any:
    """Return the phase that has these verdicts, one for each monitor of the problem."""
    digits = verdicts[: len(problem.monitored)]
    if digits and problem.goal is not None:
        digits[0] = np.where(verdicts[-1] == START, digits[0], _AFTER_GOAL[digits[0]])
    is_any_open = np.logical_or.reduce([one == START for one in verdicts])
    return np.where(is_any_open, sum(digit * 10**number for number, digit in enumerate(digits)), OVER)


def _read(monitor: Monitor, rule: Any, state: Any, step: Any, gives_up: Any) -> Any:
    """Return the state that an open monitor is in after it has read a state of the model at a step."""
    letters = monitor.letters[state]
    if monitor.last_letters is not None:
        letters = np.where(step == monitor.horizon, monitor.last_letters[state], letters)
    entered = monitor.table[rule, letters]
    if monitor.horizon is None:
        return np.where(gives_up & monitor.must_succeed, BROKEN, entered)
    # Only a place that a user names can lie beyond the horizon.
    has_expired = (step > monitor.horizon) | ((step == monitor.horizon) & (entered >= FIRST))
    return np.where(has_expired, BROKEN if monitor.must_succeed else KEPT, entered)


def harmless(problem: Problem, monitor: Monitor) -> Bools:
    """Return the states from which no choices at all can break a monitor."""
    return ~problem.model.mdp.ancestors(monitor.last_hazard, ~monitor.released) & (not monitor.must_succeed)
