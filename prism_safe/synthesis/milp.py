"""The encoding as a mixed-integer program for HiGHS. Its tolerances may let too much through, never too little."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import highspy
import numpy as np

from prism_safe.numerics.tolerances import MILP_NEGLIGIBLE, MILP_SLACK
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.synthesis.solvers import Answer, watched
from prism_safe.synthesis.structure import Clause, Structure


class Milp:
    """The columns are the Boolean variables of the structure, and then a risk for each node."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self._highs = structure, highspy.Highs()
        task, g = structure.task, structure.task.graph
        for option, value in {
            "output_flag": False,
            "threads": 1,
            "random_seed": 0,
            "mip_rel_gap": 0.0,
        }.items():
            self._highs.setOptionValue(option, value)
        self._booleans = len(g.sources) + len(g.before_goal)
        lower = np.concatenate([np.zeros(self._booleans), g.violated])
        upper = np.concatenate([structure.choices, structure.nodes, g.safety_open | g.violated]).astype(
            np.float64
        )
        lower[structure.reach(g.initial)] = structure.nodes[g.initial]
        self._highs.addVars(len(lower), lower, upper)
        columns = np.arange(self._booleans, dtype=np.int32)
        self._highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))
        counted = np.flatnonzero(structure.choices & task.product.counted).astype(np.int32)
        self._highs.changeColsCost(len(counted), counted, -np.ones(len(counted)))
        self._at_least({self._booleans + g.initial: -1.0}, -float(task.bound.value) - MILP_SLACK)
        for node in np.flatnonzero(structure.nodes).tolist():
            self._add_node(node)
        self.add([*structure.rule_clauses(), *structure.entry_clauses()])
        self._highs.HandleUserInterrupt = True

    def add(self, clauses: Iterable[Clause]) -> None:
        for clause in self.structure.task.deadline.during(clauses):
            self._at_least(
                dict.fromkeys(clause.given, -1.0) | dict.fromkeys(clause.some, 1.0), 1 - len(clause.given)
            )

    def solve(self, assumed: Bools, deadline: Deadline) -> Answer:
        highs, choices = self._highs, self.structure.choices
        columns = np.arange(len(choices), dtype=np.int32)
        highs.changeColsBounds(len(columns), columns, (assumed & choices) * 1.0, choices * 1.0)
        highs.setOptionValue("time_limit", deadline.remaining)
        watched(highs.startSolve().join, highs.cancelSolve, deadline)
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return Answer(None, final=False)
        allowed = np.array(highs.getSolution().col_value[: len(choices)]) > 0.5
        return Answer(allowed, final=highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def _add_node(self, node: int) -> None:
        structure, risks = self.structure, self._booleans
        choices = structure.choices_of(node)
        self.add([Clause([structure.reach(node)], choices)])
        for c in choices:
            successors = structure.task.product.mdp.successors(c)
            nodes = {node, *(target for target, _ in successors if structure.nodes[target])}
            self.add(Clause([c], [structure.reach(reached)]) for reached in sorted(nodes))
            others = [(target, p) for target, p in successors if target != node]
            if structure.task.graph.safety_open[node] and others:
                leaves = sum(p for _, p in others)
                row = {
                    risks + target: -float(p / leaves) for target, p in others if p / leaves > MILP_NEGLIGIBLE
                }
                self._at_least(row | {risks + node: 1.0, c: -1.0}, -1.0)

    def _at_least(self, row: Mapping[int, float], bound: float) -> None:
        columns, values = np.array(list(row), np.int32), np.array(list(row.values()), np.float64)
        self._highs.addRow(bound, highspy.kHighsInf, len(row), columns, values)
