"""Finds the number of steps after which an environment truncates its episodes."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np

from prism_safe.gym.exploring.simulator import Simulator
from prism_safe.gym.wrappers import layers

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
