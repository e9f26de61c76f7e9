"""The master problem of column generation: the best mix of some policies, whose prices are multipliers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.tolerances import MASTER_TOLERANCE
from prism_safe.planning.lagrangian.linear import LinearSolver
from prism_safe.planning.lagrangian.relaxation import Column
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats


class Mix(NamedTuple):
    """An answer of the master. If the `excess` is above 0, the weights and multipliers minimise that, not the cost."""

    weights: Floats  # of the columns
    multipliers: Floats
    excess: float  # by which even the safest mix misses its worst constraint, as a share of that bound


class Master:
    """The small linear programs over the columns of one task."""

    def __init__(self, task: SynthesisTask, solver: LinearSolver) -> None:
        self._task, self.solver = task, solver

    def cheapest(self, columns: Sequence[Column], reserve: float = 0.0) -> Mix:
        """Return the cheapest mix that stays a share `reserve` below each bound, as far as any mix can."""
        scales, central = self._task.scales, self.least_excess(columns)
        if central.excess > MASTER_TOLERANCE:
            return central
        totals, risks = np.array([column.cost for column in columns]), self._shares(columns)
        unit = float(totals @ central.weights) or 1.0
        rows = np.vstack([risks, np.ones(len(columns))])  # the last row makes the weights sum to 1
        least = np.append(np.full(len(scales), -np.inf), 1)
        inner = central.weights
        if reserve and central.excess > -reserve:
            # One bound has no room, but each of the others may have some.
            loosest = np.append(np.maximum(self._task.room / scales, risks @ inner), 1)
            extremes = (self.solver.minimise(row, rows, least, loosest) for row in risks)
            inner = np.mean([inner, *(one.values for one in extremes if one is not None)], axis=0)
        most = np.maximum(self._task.room / scales - reserve, risks @ inner)
        solved = self.solver.minimise(totals / unit, rows, least, np.append(most, 1))
        if solved is None:
            return central._replace(multipliers=np.zeros_like(scales))
        return Mix(solved.values / solved.values.sum(), solved.prices[:-1] * unit / scales, central.excess)

    def least_excess(self, columns: Sequence[Column]) -> Mix:
        """Return the mix that misses its worst constraint by the least share of the bound, whatever it costs."""
        scales, count = self._task.scales, len(columns)
        # The last variable is the excess plus 1, since no mix stays further below a bound than all of it.
        risk_rows = np.hstack([self._shares(columns), -np.ones((len(scales), 1))])
        rows = np.vstack([risk_rows, np.append(np.ones(count), 0)])
        least = np.append(np.full(len(scales), -np.inf), 1)
        most = np.append(self._task.room / scales - 1, 1)
        solved = self.solver.minimise(np.append(np.zeros(count), 1), rows, least, most)
        if solved is None:
            return Mix(np.ones(count) / count, 1 / scales, math.inf)
        return Mix(solved.values[:-1], solved.prices[:-1] / scales, float(solved.values[-1] - 1))

    def _shares(self, columns: Sequence[Column]) -> Floats:
        """Return the columns' risks as shares of the bounds, in a row for each constraint.

        They are capped, since HiGHS refuses huge numbers and a column with one has no weight anyway.
        """
        risks = np.array([column.risks for column in columns]).reshape(len(columns), -1).T
        return np.minimum(risks / self._task.scales[:, None], 1 / MASTER_TOLERANCE)
