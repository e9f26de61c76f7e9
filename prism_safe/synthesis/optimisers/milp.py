"""A program for HiGHS. On the whole model, its tolerances may let too much through, never too little."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping

import highspy
import numpy as np

from prism_safe.numerics.tolerances import MILP_NEGLIGIBLE, MILP_SLACK
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.synthesis.optimisers.program import Answer, Inequality, Program
from prism_safe.synthesis.z3_search.smt import watched
from prism_safe.synthesis.z3_search.structure import Clause

_OPTIONS = {"output_flag": False, "threads": 1, "random_seed": 0, "mip_rel_gap": 0.0}
# A window starts from a good solution, and many quick searches gain more than a few thorough ones.
_WINDOW_OPTIONS = {
    "mip_abs_gap": 0.05,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
# The objective's price for a risk as large as the bound, in choices. Below 1, it only breaks ties.
_WORTH_OF_BOUND = 0.5


class Milp:
    """HiGHS as a `Solver`. Its columns are the risks, and then the Boolean variables in the order of first use."""

    def __init__(self, program: Program, seed: Bools, start: Bools) -> None:
        self._program, self._start = program, start
        highs = self._highs = highspy.Highs()
        for option, value in (_OPTIONS if program.exact else _OPTIONS | _WINDOW_OPTIONS).items():
            highs.setOptionValue(option, value)
        # HiGHS's tolerances are absolute, and a window has no slack to cover them.
        self._unit = 1.0 if program.exact else max(float(program.task.bound.value), MILP_NEGLIGIBLE)
        self._ranges = program.ranges()
        self._risks = {node: column for column, node in enumerate(self._ranges)}
        self._booleans: dict[int, int] = {}
        for least, greatest in self._ranges.values():
            highs.addVar(least / self._unit, greatest / self._unit)
        for node, price in program.prices().items():
            highs.changeColCost(self._risks[node], _WORTH_OF_BOUND * price)
        self.add(program.clauses(seed))
        for variable, gain in program.gains().items():
            highs.changeColCost(self._column(variable), -gain)
        for inequality in program.task.deadline.during(program.inequalities()):
            self._add_inequality(inequality)
        # highspy's own way to cancel needs `startSolve`, which lets only one solver in the process run at a time.
        cancelled = self._cancelled = threading.Event()
        for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
            callback.subscribe(lambda event: setattr(event.data_in, "user_interrupt", cancelled.is_set()))

    def add(self, clauses: Iterable[Clause]) -> None:
        for given, some in self._program.task.deadline.during(clauses):
            row = {self._column(v): 1.0 for v in given} | {self._column(v): -1.0 for v in some}
            self._at_most(row, len(given) - 1)

    def solve(self, deadline: Deadline) -> Answer:
        highs, choices = self._highs, np.flatnonzero(self._program.choices)
        columns = np.array([self._column(c) for c in choices.tolist()], np.int32)
        if not self._program.exact:
            highs.setSolution(len(columns), columns, self._start[choices].astype(np.float64))
        highs.setOptionValue("time_limit", deadline.remaining)
        self._cancelled.clear()
        watched(highs.run, self._cancelled.set, deadline)
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return Answer(None, final=highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)
        allowed = np.zeros_like(self._start)
        allowed[choices] = np.array(highs.getSolution().col_value)[columns] > 0.5
        return Answer(allowed, final=highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def _column(self, variable: int) -> int:
        """Return the column of a Boolean variable, and add it if it is new."""
        if variable not in self._booleans:
            self._booleans[variable] = len(self._risks) + len(self._booleans)
            self._highs.addVar(0.0, 1.0)
            self._highs.changeColIntegrality(self._booleans[variable], highspy.HighsVarType.kInteger)
        return self._booleans[variable]

    def _add_inequality(self, inequality: Inequality) -> None:
        """Add an inequality as a row. A guard becomes a big-M term, with the least M that the ranges permit."""
        factors = {node: float(factor) for node, factor in inequality.factors.items()}
        constant, limit = float(inequality.constant), float(inequality.limit)
        if self._program.exact:
            factors = {node: factor for node, factor in factors.items() if abs(factor) > MILP_NEGLIGIBLE}
            constant = constant if constant > MILP_NEGLIGIBLE else 0.0
            limit += MILP_SLACK if inequality.guard is None else 0.0
        row = {self._risks[node]: factor for node, factor in factors.items()}
        limit -= constant
        if inequality.guard is not None:
            greatest = sum(factor * self._ranges[node][factor > 0] for node, factor in factors.items())
            if greatest <= limit:
                return
            row[self._column(inequality.guard)] = (greatest - limit) / self._unit
            limit = greatest
        self._at_most(row, limit / self._unit)

    def _at_most(self, row: Mapping[int, float], limit: float) -> None:
        columns, values = np.array(list(row), np.int32), np.array(list(row.values()), np.float64)
        self._highs.addRow(-highspy.kHighsInf, limit, len(row), columns, values)
