"""Small dense linear and integer programs, for HiGHS. Their answers only guide."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.tolerances import MASTER_TOLERANCE, MILP_SLACK
from prism_safe.support.arrays import Floats
from prism_safe.support.limits import interruptible

_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "primal_feasibility_tolerance": MASTER_TOLERANCE / 10,
    "dual_feasibility_tolerance": MASTER_TOLERANCE / 10,
    "small_matrix_value": MASTER_TOLERANCE / 1000,
    "mip_max_nodes": 30,
    "mip_rel_gap": MILP_SLACK,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_allow_restart": False,
}


class Solved(NamedTuple):
    """A solution of a program: the values of its variables, and the dual prices of its rows."""

    values: Floats
    prices: Floats  # what a unit more of each row's limit would save


class LinearSolver:
    """An instance of HiGHS that solves one program after another."""

    def __init__(self) -> None:
        import highspy  # imported late, since many problems with one risk do without it

        self._highs, self._feasible = highspy.Highs(), highspy.kSolutionStatusFeasible
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def minimise(
        self, costs: Floats, rows: Floats, least: Floats, most: Floats, *, binary: bool = False
    ) -> Solved | None:
        """Minimise `costs @ x` over x >= 0 with `least <= rows @ x <= most`. Return None if no such x is found.

        With `binary`, each variable is 0 or 1, and the search may stop before the optimum.
        """
        highs, (height, width) = self._highs, rows.shape
        highs.clearModel()
        columns = np.arange(width, dtype=np.int32)
        highs.addVars(width, np.zeros(width), np.full(width, 1.0 if binary else np.inf))
        highs.changeColsCost(width, columns, costs)
        if binary:
            highs.changeColsIntegrality(width, columns, np.ones(width, np.uint8))
        i, j = np.nonzero(rows)
        starts = np.searchsorted(i, np.arange(height)).astype(np.int32)
        highs.addRows(height, least, most, len(i), starts, j.astype(np.int32), rows[i, j])
        # HiGHS fixes its number of threads for each thread that calls it, and the user's code may want another.
        interruptible(highs.run, patience=math.inf)
        if highs.getNumRow() != height or highs.getInfo().primal_solution_status != self._feasible:
            return None
        solution = highs.getSolution()
        return Solved(np.maximum(solution.col_value, 0), np.maximum(-np.array(solution.row_dual), 0))
