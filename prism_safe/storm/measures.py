"""The value or truth of one P or R operator in each state."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from prism_safe.language.evaluation import Array
from prism_safe.language.queries import Measure
from prism_safe.language.rationals import to_float
from prism_safe.limits import Deadline
from prism_safe.mdp.arrays import Bools
from prism_safe.mdp.numeric import Numeric
from prism_safe.storm import worker
from prism_safe.storm.task import Task

PRECISION = Fraction(1, 10**8)
MARGIN = 1e-6  # a double this close to a threshold, relatively, decides nothing
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FEW_STATES = 100  # up to here exact arithmetic costs nothing
_NEARLY_ONE = 1 - Fraction(1, 10**7)  # above it, a double says too little about the rest of the distribution


@dataclass(frozen=True)
class Checker:
    """`conditions` are the states in which each of a measure's conditions holds."""

    numeric: Numeric
    deadline: Deadline

    @property
    def prefers_exact(self) -> bool:
        mdp = self.numeric.mdp
        return mdp.states <= _FEW_STATES or any(_NEARLY_ONE < p < 1 for p in mdp.fractions)

    def values(self, measure: Measure, conditions: Sequence[Bools], exact: bool) -> Array:
        """The answer to `=?`, as doubles."""
        maximise = (measure.direction == "max") != measure.complement
        exact = exact or (self.prefers_exact and measure.last is None and measure.first == 0)
        values = self._optimum(measure, conditions, maximise, exact)
        values = 1 - values if measure.complement else values
        doubles = np.array([to_float(value) for value in values]) if exact else values
        return np.clip(doubles, 0, 1) if measure.is_probability else doubles

    def truths(self, measure: Measure, conditions: Sequence[Bools], wanted: Bools) -> Bools:
        """Where the threshold holds. In the `wanted` states, a tie is decided exactly."""
        relation, threshold = measure.relation or "", measure.threshold or Fraction(0)
        maximise = measure.direction == "max" if measure.direction else relation.startswith("<")
        if measure.complement:
            relation, threshold, maximise = MIRRORED[relation], 1 - threshold, not maximise
        unbounded = measure.first == 0 and measure.last is None
        if measure.form == "U" and unbounded and threshold in (0, 1):  # a question about the graph alone
            formula = f'P{_direction(maximise)}{relation}{threshold} [ "a" U "b" ]'
            return self._ask(formula, False, labels=dict(zip("ab", conditions, strict=True)))
        if not (unbounded and self.prefers_exact):
            values, bound = self._optimum(measure, conditions, maximise, False), to_float(threshold)
            if not (np.abs(values[wanted] - bound) <= MARGIN * bound + 1e-300).any():
                return _RELATIONS[relation](values, bound)
        return _RELATIONS[relation](self._optimum(measure, conditions, maximise, True), threshold).astype(
            bool
        )

    def task(self, formula: str, exact: bool, **parts: Any) -> Task:
        mdp = self.numeric.mdp
        return Task(formula, mdp.groups, mdp.rows, mdp.targets, self.numeric.probabilities(exact), **parts)

    def _optimum(self, measure: Measure, conditions: Sequence[Bools], maximise: bool, exact: bool) -> Array:
        best = _direction(maximise)
        if measure.form == "U":
            return self._until(measure, conditions, best, exact)
        if measure.form == "X":
            return self._after(1, _numbers(conditions[0], exact), best)
        if measure.form == "I":
            return self._after(measure.last or 0, self.numeric.state_rewards(measure.reward, exact), best)
        rewards = {"r": self.numeric.costs(measure.reward, exact)}
        path = 'F "a"' if measure.form == "F" else "C" if measure.last is None else f"C<={measure.last}"
        labels = dict(zip("a", conditions, strict=False))
        return self._ask(f'R{{"r"}}{best}=? [ {path} ]', exact, labels=labels, choice_rewards=rewards)

    def _until(self, measure: Measure, conditions: Sequence[Bools], best: str, exact: bool) -> Array:
        """`a U[i,j] b` is i steps within a, and from there `a U<=j-i b`."""
        if measure.last == measure.first:
            rest = _numbers(conditions[1], exact)
        else:
            steps = "" if measure.last is None else f"<={measure.last - measure.first}"
            labels = dict(zip("ab", conditions, strict=True))
            rest = self._ask(f'P{best}=? [ "a" U{steps} "b" ]', exact, labels=labels)
        return self._after(measure.first, rest, best, within=conditions[0])

    def _after(self, steps: int, values: Array, best: str, within: Bools | None = None) -> Array:
        """The expectation of `values` after some steps. A run that steps from outside `within` counts 0."""
        if steps == 0:
            return values
        task = self.task(
            f'R{{"r"}}{best}=? [ I={steps} ]', values.dtype == object, state_rewards={"r": values}
        )
        if within is not None and not within.all():
            kept = np.repeat(within, np.diff(task.rows[task.groups]))
            task = replace(task, probabilities=np.where(kept, task.probabilities, 0))
        return self._run(task)

    def _ask(self, formula: str, exact: bool, **parts: Any) -> Array:
        return self._run(self.task(formula, exact, **parts))

    def _run(self, task: Task) -> Array:
        return worker.call("prism_safe.storm.solver:values", task, PRECISION, deadline=self.deadline)


def _direction(maximise: bool) -> str:
    return "max" if maximise else "min"


def _numbers(mask: Bools, exact: bool) -> Array:
    return mask.astype(np.int64).astype(object if exact else np.float64)
