"""The memory that properties need: for each, whether it is still open, broken or kept."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prism_safe.model.problem import Problem
from prism_safe.numerics.kernel import inner_kernel
from prism_safe.support.arrays import Bools, Ints

NO_HORIZON = -1
BROKEN = 12  # bit i of a mode says that monitor i is open, and bit `BROKEN + i` that it is broken
OPEN_BITS = 2**BROKEN - 1
_MOST_STEPS = 2**31 - 1


class Monitor(NamedTuple):
    """Reads the states of a run until one of them breaks or keeps it, or until its horizon keeps it."""

    breaks: Bools
    keeps: Bools
    horizon: int | None = None
    must_succeed: bool = False  # its horizon breaks it, and it may not stay open for ever


class Monitors(NamedTuple):
    """Several at once, each as one bit."""

    breaks: Ints  # for each state of the model
    keeps: Ints
    horizons: Ints  # for each monitor
    must_succeed: int


def monitors_of(problem: Problem) -> list[Monitor]:
    """One for each probability, and then one that is kept when the episode ends, if there is one."""
    monitors = [
        Monitor(one.hazard & ((one.steps or 0) >= 0), one.released, one.steps, one.must_succeed)
        for one in problem.monitored
    ]
    if problem.objective and problem.goal is not None:
        monitors.append(Monitor(np.zeros_like(problem.goal), problem.goal, problem.objective.horizon))
    return monitors


def together(monitors: Sequence[Monitor]) -> Monitors:
    breaks, keeps = (np.zeros(len(monitors[0].keeps), np.int32) for _ in range(2))
    for i, one in enumerate(monitors):
        breaks[one.breaks] |= 1 << i
        keeps[one.keeps] |= 1 << i
    horizons = [
        NO_HORIZON if one.horizon is None else min(max(one.horizon, 0), _MOST_STEPS) for one in monitors
    ]
    must_succeed = sum(one.must_succeed << i for i, one in enumerate(monitors))
    return Monitors(breaks, keeps, np.array(horizons, np.int64), must_succeed)


@inner_kernel
def expiring(monitors: Monitors, step: int) -> int:
    """Those whose horizon is this step."""
    bits = 0
    for i in range(len(monitors.horizons)):
        bits |= (monitors.horizons[i] == step) << i
    return bits


@inner_kernel
def following(mode: int, breaks: int, keeps: int, due: int, must_succeed: int) -> int:
    """The mode after a state that `breaks` and `keeps` some monitors, at a step where some are `due`."""
    undecided = mode & OPEN_BITS & ~breaks & ~keeps
    broken = (mode & OPEN_BITS & breaks) | (undecided & due & must_succeed)
    return (mode & ~OPEN_BITS) | (broken << BROKEN) | (undecided & ~due)
