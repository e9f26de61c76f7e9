"""The memory that a property needs, as a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.model.problem import Safety
from prism_safe.support.arrays import Bools, Ints

OPEN, BROKEN, KEPT = range(3)  # the modes of a safety property's monitor
SEEKING, REACHED = range(2)  # and those of a goal's
NO_HORIZON = -1
_MOST_STEPS = 2**31 - 1


class Monitor(NamedTuple):
    """A deterministic automaton that reads each state of a run, from mode 0."""

    letters: Ints  # what it reads in each state of the model
    following: Ints  # the next mode, by whether the horizon is reached, the mode and the letter
    decided: Bools  # the modes after which the run no longer matters to it
    horizon: int = NO_HORIZON  # it counts steps up to this one


def safety_monitor(safety: Safety) -> Monitor:
    """The letters are 0 for neither, 1 for a hazard and 2 for a state that releases the property."""
    settled = [[BROKEN] * 3, [KEPT] * 3]
    following = np.array([[[OPEN, BROKEN, KEPT], *settled], [[KEPT, BROKEN, KEPT], *settled]])
    hazard = safety.hazard & ((safety.steps or 0) >= 0)
    horizon = NO_HORIZON if safety.steps is None else min(max(safety.steps, 0), _MOST_STEPS)
    return Monitor(np.where(hazard, 1, 2 * safety.released), following, np.arange(3) != OPEN, horizon)


def goal_monitor(goal: Bools) -> Monitor:
    following = np.array([[[SEEKING, REACHED], [REACHED, REACHED]]] * 2)
    return Monitor(goal.astype(np.int64), following, np.arange(2) == REACHED)


def together(first: Monitor, second: Monitor) -> Monitor:
    """Both at once, of which only the first may have a horizon. `divmod` by the second's modes gives their own."""
    _, modes, letters = second.following.shape
    pairs = first.following[:, :, None, :, None] * modes + second.following[:, None, :, None, :]
    decided = np.outer(first.decided, second.decided).ravel()
    return Monitor(
        first.letters * letters + second.letters, pairs.reshape(2, len(decided), -1), decided, first.horizon
    )
