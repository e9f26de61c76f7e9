"""Operators on an interval model, in which nature picks the probabilities anew at each step.

Each range is above 0, so nature has no say in which states can be reached, or for ever avoided. Its best picks are
then found by strategy iteration, in which Storm solves the ordinary MDP that fixed picks leave.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_safe.checking.measures import Checker, Question, numbers_of
from prism_safe.language.semantics.evaluation import Array
from prism_safe.model.nature import Nature
from prism_safe.numerics.tolerances import INTERVAL_PRECISION
from prism_safe.support.arrays import Bools

_FORMULAS = {"U": 'P%s=? [ "a" U "b" ]', "F": 'R{"r"}%s=? [ F "a" ]', "C": 'R{"r"}%s=? [ C ]'}


@dataclass(frozen=True)
class IntervalChecker(Checker):
    """A `Checker` for a model with ranges."""

    def _optimum(self, question: Question, exact: bool) -> Array:
        measure, conditions, wanted, maximise = question
        # Under a bare threshold, nature is on the scheduler's side: both try to break it.
        upwards = maximise if measure.nature is None else (measure.nature == "max") != measure.complement
        steps = _Steps(self, maximise, upwards, exact)
        if measure.form == "X":
            return steps.back(1, numbers_of(conditions[0], exact))
        if measure.form == "I":
            return steps.back(measure.last or 0, self.numeric.state_rewards(measure.reward, exact))
        if measure.form == "U":
            within, target = conditions
            if measure.last is None:
                rest = steps.unbounded("U", conditions)
            else:
                rest = steps.back(measure.last - measure.first, numbers_of(target, exact), within & ~target)
            return steps.back(measure.first, rest, within, otherwise=numbers_of(np.zeros_like(within), exact))
        costs = self.costs(measure, conditions, exact)
        if measure.last is not None:
            return steps.back(measure.last, numbers_of(np.zeros_like(wanted), exact), costs=costs)
        return steps.unbounded(measure.form, conditions, costs)


@dataclass(frozen=True)
class _Steps:
    """The solver for one direction of the scheduler and one of nature."""

    checker: IntervalChecker
    maximise: bool  # the scheduler's direction
    upwards: bool  # nature's direction
    exact: bool

    def back(
        self,
        steps: int,
        values: Array,
        moving: Bools | None = None,
        *,
        otherwise: Array | None = None,
        costs: Array | int = 0,
    ) -> Array:
        """Return the values so many steps earlier, by value iteration.

        States that are not `moving` keep their values, or get those of `otherwise` if that is given.
        """
        mdp = self.checker.numeric.mdp
        best = np.maximum if self.maximise else np.minimum
        for _ in self.checker.deadline.during(range(steps)):
            expected = np.add.reduceat(self._picks(values) * values[mdp.targets], mdp.entry_offsets[:-1])
            earlier = best.reduceat(costs + expected, mdp.choice_offsets[:-1])
            if moving is not None:
                earlier = np.where(moving, earlier, values if otherwise is None else otherwise)
            if (earlier == values).all():
                break
            values = earlier
        return values

    def unbounded(self, form: str, conditions: Sequence[Bools], costs: Array | None = None) -> Array:
        """Return the values of the form "U", "F" or "C" with no step bound, by strategy iteration for nature."""
        formula = _FORMULAS[form] % ("max" if self.maximise else "min")
        rewards = {} if costs is None else {"r": costs}
        query = self.checker.query(formula, self.exact, conditions, choice_rewards=rewards)
        mdp = self.checker.numeric.mdp
        lengths = np.diff(mdp.entry_offsets)
        noise = 0 if self.exact else 4 * float(INTERVAL_PRECISION)
        sign = 1 if self.upwards else -1
        before = None
        while True:
            values = self.checker.unbounded(query, form, self.maximise, INTERVAL_PRECISION)
            # A choice that may lead to an infinite value does so under all picks.
            finite = np.where(values == np.inf, 0, values)
            # Tiny gains add up in a long run. So each is taken, and only the values end the search.
            if before is not None and not (sign * (finite - before) > noise * finite).any():
                return values
            picks = self._picks(finite)
            rises = finite[mdp.targets] - finite[mdp.sources].repeat(lengths)
            gains = sign * np.add.reduceat((picks - query.probabilities) * rises, mdp.entry_offsets[:-1]) > 0
            if not gains.any():
                return values
            before = finite
            query = replace(query, probabilities=np.where(gains.repeat(lengths), picks, query.probabilities))

    @cached_property
    def _nature(self) -> Nature:
        mdp = self.checker.numeric.mdp
        lows, highs = np.array(mdp.ends, object if self.exact else np.float64)[mdp.probability_ids].T
        return Nature(mdp.entry_offsets, lows, highs)

    def _picks(self, values: Array) -> Array:
        """Return the probabilities that serve nature best, given the value of each state."""
        return self._nature.worst((values if self.upwards else -values)[self.checker.numeric.mdp.targets])
