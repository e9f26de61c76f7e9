"""The search for good multipliers when nature has a say: Kelley's cutting planes within a trust region.

Each policy that is tried gives a plane, `cost + Σ μ·(risk - λ)`, and the master finds the peak under all of them. An
adversary changes its picks with the multipliers, so a plane is true only near where it was found and the peak may be
a local one. Therefore the steps start small, and grow only as needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.strategy_iteration import Play
from prism_safe.numerics.tolerances import MASTER_TOLERANCE, NOISE
from prism_safe.planning.lagrangian.master import Master
from prism_safe.planning.lagrangian.relaxation import Column
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats

PRECISION_DIVISOR = 20  # multipliers are searched for to the gap divided by this
_TRIALS = 20  # the most multipliers that one search tries, and as many more for each constraint
_FIRST_STEP = 0.1  # the share by which the multipliers may change at first
_GROWTH = 4  # the factor on that share after each step
_LONGEST_STEP = 100  # the most that this share grows to
_NONE = np.zeros(0, np.int64)


class Trial(NamedTuple):
    """Some multipliers with the best play for them, and that play's cost and risks from the initial node."""

    multipliers: Floats
    play: Play
    cost: float
    risks: Floats

    def value(self, task: SynthesisTask) -> float:
        """Return the height of this trial's plane at its own multipliers."""
        return self.cost + float(self.multipliers @ (self.risks - task.room))

    def excess(self, task: SynthesisTask) -> float:
        """Return by how much the play misses its worst constraint, as a share of that bound."""
        return float(((self.risks - task.room) / task.scales).max(initial=-1))

    @property
    def column(self) -> Column:
        """The trial as the master takes it."""
        return Column(self.play.policy, _NONE, np.zeros(0), self.risks, self.cost)


def ascend(
    task: SynthesisTask,
    master: Master,
    best_play: Callable[[Floats], Trial],
    start: Floats,
    gap: float,
    cutoff: float = math.inf,
) -> list[Trial]:
    """Return the trials of a search from the multipliers `start`, in their order.

    It ends when a trial's value is within the relative `gap` of the peak, or has reached `cutoff`.
    """
    trials, step = [best_play(start)], _FIRST_STEP
    best = trials[0]
    for _ in task.deadline.during(range(_TRIALS * (1 + len(start)) if len(start) else 0)):
        if not best.value(task) < cutoff:
            break
        mix, latest = master.cheapest([trial.column for trial in trials]), trials[-1].multipliers
        if mix.excess > MASTER_TOLERANCE:  # no mix of the policies so far is safe
            size = float(latest @ task.scales) or best.cost or 1.0
            multipliers = latest + min(step, _LONGEST_STEP) * size * mix.multipliers
            if size * NOISE > max(trial.cost for trial in trials) + 1:  # the cost has long ceased to count
                break
        else:
            peak = float(mix.weights @ [trial.cost for trial in trials])
            if peak - best.value(task) <= gap * peak:
                break
            multipliers = np.maximum(mix.multipliers, best.multipliers * (1 - step))
        if any(np.array_equal(multipliers, trial.multipliers) for trial in trials):
            break
        trials.append(best_play(multipliers))
        best, step = max(best, trials[-1], key=lambda trial: trial.value(task)), step * _GROWTH
    return trials
