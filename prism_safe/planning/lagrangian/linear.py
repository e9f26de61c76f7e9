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
    values: Floats
    prices: Floats  # what a unit more of each row's limit would save


class LinearSolver:
    def __init__(self) -> None:
        import highspy  # which problems with one risk do without

        self._highs, self._feasible = highspy.Highs(), highspy.kSolutionStatusFeasible
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def minimise(
        self, costs: Floats, rows: Floats, least: Floats, most: Floats, *, binary: bool = False
    ) -> Solved | None:
        """Over x >= 0 with `least <= rows @ x <= most`. None if it finds no such x."""
        highs, (height, width) = self._highs, rows.shape
        highs.clearModel()
        columns, entries = np.arange(width, dtype=np.int32), np.nonzero(rows)
        highs.addVars(width, np.zeros(width), np.full(width, 1.0 if binary else np.inf))
        highs.changeColsCost(width, columns, costs)
        if binary:
            highs.changeColsIntegrality(width, columns, np.ones(width, np.uint8))
        starts = np.searchsorted(entries[0], np.arange(height)).astype(np.int32)
        highs.addRows(
            height, least, most, len(entries[0]), starts, entries[1].astype(np.int32), rows[entries]
        )
        # HiGHS fixes its number of threads for each thread that calls it, and the user's code may want another.
        interruptible(highs.run, patience=math.inf)
        if highs.getNumRow() != height or highs.getInfo().primal_solution_status != self._feasible:
            return None
        solution = highs.getSolution()
        return Solved(np.maximum(solution.col_value, 0), np.maximum(-np.array(solution.row_dual), 0))
