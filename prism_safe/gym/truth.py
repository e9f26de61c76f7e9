"""Tests that an environment does what its table says.

Any environment takes some random steps. One whose `reset` or `step` is not Gymnasium's own is also run for each way in
which its draws can go, in each state of the table, and is tested for attributes that matter and that the table's state
leaves out. Where it cannot be run so, its table is believed.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from prism_safe.building.explorer import Outcome, State
from prism_safe.gym.exploring.finding import simulated
from prism_safe.gym.exploring.hidden import StateTest
from prism_safe.gym.exploring.simulator import Simulator
from prism_safe.gym.tables import TableExplorer
from prism_safe.gym.wrappers import is_toy_text
from prism_safe.model.origin import REWARD, Step
from prism_safe.model.ranges import Range
from prism_safe.numerics.tolerances import SINGLE_PRECISION
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline
from prism_safe.support.progress import progress_bar

_TRIED_STEPS = 300
_TRIED_HORIZON = 3000  # the step to which an environment's clocks are set, to see whether they matter


def first_untruth(core: Any, table: TableExplorer, deadline: Deadline) -> str | None:
    """Return how an environment without wrappers differs from its table, which has been read; or None."""
    if getattr(core, "fickle_passenger", False):  # Taxi's, which few random episodes get to
        return "it changes the destination outside its table"
    for test in [_by_random_steps] if is_toy_text(core) else [_by_random_steps, _by_all_steps]:
        with suppress(Exception):
            if untruth := test(core, table, deadline):
                return untruth
        deadline.check()
    return None


def _by_random_steps(core: Any, table: TableExplorer, deadline: Deadline) -> str | None:
    """Take real steps, which need not be enumerable, and return the first that the table does not have."""
    untruths: list[str] = []

    def play(simulator: Simulator) -> None:
        simulator.generator.is_real = True
        untruths.append(_first_unlisted(core, table))

    with suppress(Exception):  # which comes after the steps if they draw from another generator
        simulated(core, table.functions, deadline, play)
    return untruths[0]


def _first_unlisted(core: Any, table: TableExplorer) -> str:
    random, state, starts = np.random.Generator(np.random.PCG64(0)), None, table.starts()
    for _ in range(_TRIED_STEPS):
        if state is None:
            state = operator.index(core.reset()[0])
            if table.begun(state) not in starts:
                return f"an episode started in state {state}, unlike its table"
        rows = table.expanded((state,)) or []
        choice = rows[random.integers(len(rows))]
        observation, reward, terminated, truncated, info = core.step(int(choice.action))
        step = Step(state, int(choice.action), operator.index(observation), reward, bool(terminated), info)
        if not _is_listed(table, step, choice.outcomes):
            entered, _ = table.entered(step, is_over=step.terminated)
            return f"action {step.action} in state {state} led to {table.describe(entered)}, unlike its table"
        state = None if terminated or truncated else step.successor
    return ""


def _is_listed(table: TableExplorer, step: Step, outcomes: Sequence[Outcome]) -> bool:
    """Return whether a step has the labels of an outcome, and its costs. The reward may be a noisy one of that."""
    entered, _ = table.entered(step, is_over=step.terminated)
    for _, successor, rewards in outcomes:
        if successor == entered:
            _, own = table.entered(step._replace(reward=float(rewards[REWARD])), is_over=step.terminated)
            if own == rewards:
                return True
    return False


def _by_all_steps(core: Any, table: TableExplorer, deadline: Deadline) -> str | None:
    with progress_bar(f"comparing {table.name} with its table") as bar:
        return simulated(core, table.functions, deadline, partial(_first_difference, table, bar))


def _first_difference(table: TableExplorer, bar: Any, simulator: Simulator) -> str | None:
    """Follow the simulator through all states, and return where its distribution is not the table's."""
    bar.follow(lambda: f"comparing {table.name} with its table: {simulator.runs:,} steps")
    test = StateTest(simulator, _TRIED_HORIZON, tests_early=False)
    starts = simulator.starts()
    if simulator.system_variables.names != ("state",):
        return None
    for first in simulator.firsts.values():
        operator.index(simulator.given(first.values))  # any other observation cannot be compared
    found, listed = ([Outcome(p, state) for state, p in one.items()] for one in (starts, table.starts()))
    if not _agree(found, listed):
        return "its episodes do not start as its table says"
    waiting, has_all_actions = deque(simulator.firsts), True
    while waiting:
        if simulator.expanded(values := waiting.popleft()) is not None:
            continue
        choices = table.expanded(values) or []
        has_all_actions &= len(choices) == len(simulator.actions)
        rows = simulator.rows(values, [int(choice.action) for choice in choices])
        for row, choice in zip(rows, choices, strict=True):
            if not _agree(row.outcomes, choice.outcomes):
                return f"action {choice.action} in state {values[0]} does not do what its table says"
            waiting += (successor[:1] for _, successor, _ in row.outcomes if not successor[-1])
    # The test takes every action everywhere, which an environment need not bear where its table leaves one out.
    return _hidden_cause(test, simulator) if has_all_actions else None


def _hidden_cause(test: StateTest, simulator: Simulator) -> str | None:
    """Return that the steps depend on more than the table's state, if they do. Exploring will name the attributes."""
    try:
        test.run(simulator.start_weights)
    except LimitReached:
        raise
    except Error:
        return "its steps depend on more than the state of its table"
    return None if simulator.has_fixed_rewards else "its rewards depend on more than the state of its table"


def _agree(found: Sequence[Outcome], listed: Sequence[Outcome]) -> bool:
    """Return whether a distribution lies in the listed ranges, or else is the listed one with its expected rewards."""
    ours, theirs = _probabilities(found), _probabilities(listed)
    if not ours.keys() <= theirs.keys():
        return False
    ours = dict.fromkeys(theirs, Fraction(0)) | ours  # a range may start at 0
    if any(isinstance(p, Range) for p in theirs.values()):
        ranges = {state: Range.of(p).widened(Fraction(SINGLE_PRECISION)) for state, p in theirs.items()}
        return all(ranges[state].low <= p <= ranges[state].high for state, p in ours.items())
    if not all(_are_close(p, theirs[state]) for state, p in ours.items()):
        return False
    ours, theirs = _expected_rewards(found), _expected_rewards(listed)
    return all(_are_close(amount, theirs[key]) for key, amount in ours.items())


def _probabilities(outcomes: Iterable[Outcome]) -> dict[Any, Any]:
    merged: dict[State, Any] = {}
    for probability, successor, _ in outcomes:
        merged[successor] = merged[successor] + probability if successor in merged else probability
    return merged


def _expected_rewards(outcomes: Iterable[Outcome]) -> dict[Any, Any]:
    """Return what each successor adds to the expected amount of each reward structure."""
    amounts: dict[tuple[State, str], float] = defaultdict(float)
    for probability, successor, rewards in outcomes:
        for name, amount in rewards.items():
            amounts[successor, name] += float(probability) * float(amount)  # type: ignore[arg-type]
    return amounts


def _are_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=SINGLE_PRECISION)
