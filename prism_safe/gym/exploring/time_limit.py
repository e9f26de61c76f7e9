"""Finds the number of steps after which an environment truncates its episodes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np

from prism_safe.gym.exploring.simulator import Simulator
from prism_safe.gym.wrappers import layers
from prism_safe.model.variables import Values

_LONGEST = 3000  # the most steps of a walk that looks for a limit
_STRIDE = 32  # the most steps between two snapshots
_TRIES = 12  # single steps that all end the episode, after which a walk is stuck
_WALKS = 4


def declared_limit(env: Any) -> int | None:
    """Return the least limit of the environment's `TimeLimit` wrappers."""
    limits = (one._max_episode_steps for one in layers(env) if isinstance(one, gymnasium.wrappers.TimeLimit))
    return min(limits, default=None)


def own_limit(simulator: Simulator, most: int | None) -> int | None:
    """Return the step, before `most`, at which two random walks were truncated whatever they did; or None."""
    random, lengths, start = np.random.default_rng(0), [], simulator.sandbox.save()
    simulator.generator.is_real = True
    try:
        with suppress(Exception):  # which exploring will meet again, and report with its state
            for _ in range(_WALKS):
                simulator.sandbox.restore(start)
                simulator.sandbox.env.reset()
                if (length := _walk(simulator, random, most or _LONGEST)) is None or length in lengths:
                    return length
                lengths += [length] if length else []
        return None
    finally:
        simulator.generator.is_real = False


def _walk(simulator: Simulator, random: np.random.Generator, most: int) -> int | None:
    """Walk at random, and go back a little whenever the episode ends.

    Returns the step at which every try is truncated, 0 if the walk is stuck otherwise, or None if it gets to `most`.
    """
    sandbox, actions = simulator.sandbox, simulator.actions
    snapshot, depth, stride, truncations = sandbox.save(), 0, 1, list[bool]()
    while depth < most - 1 and len(truncations) < _TRIES:
        for action in random.integers(actions.start, actions.stop, min(stride, most - 1 - depth)).tolist():
            _, _, terminated, truncated, _ = sandbox.env.step(action)
            if terminated or truncated:
                sandbox.restore(snapshot)
                truncations += [bool(truncated)] * (stride == 1)
                stride = max(stride // 2, 1)
                break
        else:
            snapshot, depth, truncations = sandbox.save(), depth + stride, []
            stride = min(2 * stride, _STRIDE)
    if len(truncations) < _TRIES:
        return None
    return depth + 1 if all(truncations) else 0


def is_outlasted(simulator: Simulator, limit: int) -> bool:
    """Return whether an episode that the explored model lets last for so many steps is not truncated then.

    Random walks also agree on a length if they all run down a battery that could have been charged.
    """
    path = _lasting_path(simulator, limit)
    if not path:
        return False
    moment = simulator.firsts[path[0][1]]
    for action, values in path[1:]:
        simulator.has_outlasted = False
        (branches,) = simulator.steps(moment, range(action, action + 1))
        onward = [after for _, after in branches if after is not None and after.values == values]
        if not onward:  # which the test of the state will meet
            return False
        moment = onward[0]
    return simulator.has_outlasted


def _lasting_path(simulator: Simulator, steps: int) -> list[tuple[int, Values]]:
    """Return a start state and so many steps from it that end no episode, each as an action and a state; or nothing."""

    def onward(values: Values) -> Iterator[tuple[int, Values]]:
        for action, choice in zip(simulator.actions, simulator.expanded(values) or (), strict=False):
            for _, successor, _ in choice.outcomes:
                if not successor[-1]:
                    yield action, successor[: len(values)]

    path: list[tuple[int, Values]] = []
    too_early: dict[Values, int] = {}  # the latest step from which a state is known not to last
    untried: list[Iterator[tuple[int, Values]]] = [
        ((0, values) for values, first in simulator.firsts.items() if first.depth == 0)
    ]
    while len(path) <= steps:
        if step := next((one for one in untried[-1] if too_early.get(one[1], -1) < len(path)), None):
            path.append(step)
            untried.append(onward(step[1]))
        elif not path:
            break
        else:
            untried.pop()
            _, values = path.pop()
            too_early[values] = len(path)
    return path
