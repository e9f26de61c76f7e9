"""Operators on an interval model, in which nature picks the probabilities anew at each step.

Each range is above 0, so nature has no say in which states can be reached, or for ever avoided. Its best picks are
then found by strategy iteration, in which Storm solves the ordinary MDP that fixed picks leave.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_safe.checking.measures import Checker, numbers_of
from prism_safe.language.queries import Measure
from prism_safe.language.semantics.evaluation import Array
from prism_safe.model.nature import Nature
from prism_safe.numerics.tolerances import INTERVAL_PRECISION
from prism_safe.support.arrays import Bools

_FORMULAS = {"U": 'P%s=? [ "a" U "b" ]', "F": 'R{"r"}%s=? [ F "a" ]', "C": 'R{"r"}%s=? [ C ]'}


@dataclass(frozen=True)
class IntervalChecker(Checker):
    def _optimum(
        self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, maximise: bool, exact: bool
    ) -> Array:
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
                rest = steps.unbounded("U", {"a": within, "b": target})
            else:
                rest = steps.back(measure.last - measure.first, numbers_of(target, exact), within & ~target)
            return steps.back(measure.first, rest, within, otherwise=numbers_of(np.zeros_like(within), exact))
        costs = self.costs(measure, conditions, exact)
        if measure.last is not None:
            return steps.back(measure.last, numbers_of(np.zeros_like(wanted), exact), costs=costs)
        return steps.unbounded(measure.form, dict(zip("a", conditions, strict=False)), costs)


@dataclass(frozen=True)
class _Steps:
    checker: IntervalChecker
    maximise: bool  # the scheduler's direction
    upwards: bool  # nature's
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
        """The values so many steps earlier. States that are not `moving` keep theirs, or have them `otherwise`."""
        best, groups = np.maximum if self.maximise else np.minimum, self.checker.numeric.mdp.choice_offsets
        for _ in self.checker.deadline.during(range(steps)):
            earlier = best.reduceat(costs + self._expected(self._picks(values), values), groups[:-1])
            if moving is not None:
                earlier = np.where(moving, earlier, values if otherwise is None else otherwise)
            if (earlier == values).all():
                break
            values = earlier
        return values

    def unbounded(self, form: str, labels: dict[str, Bools], costs: Array | None = None) -> Array:
        query = self.checker.task(
            _FORMULAS[form] % ("max" if self.maximise else "min"),
            self.exact,
            labels=labels,
            choice_rewards={} if costs is None else {"r": costs},
        )
        noise, lengths = 0 if self.exact else 4 * float(INTERVAL_PRECISION), np.diff(query.entry_offsets)
        mdp, sign, before = self.checker.numeric.mdp, 1 if self.upwards else -1, None
        while True:
            values = self.checker.unbounded(query, form, self.maximise, INTERVAL_PRECISION)
            # A choice that may lead to an infinite value does so under all picks.
            finite = np.where(values == np.inf, 0, values)
            # Tiny gains add up in a long run. So each is taken, and only the values end the search.
            if before is not None and not (sign * (finite - before) > noise * finite).any():
                return values
            picks, rises = self._picks(finite), finite[mdp.targets] - finite[mdp.sources].repeat(lengths)
            gains = sign * np.add.reduceat((picks - query.probabilities) * rises, mdp.entry_offsets[:-1]) > 0
            if not gains.any():
                return values
            before = finite
            query = replace(query, probabilities=np.where(gains.repeat(lengths), picks, query.probabilities))

    def _expected(self, probabilities: Array, values: Array) -> Array:
        mdp = self.checker.numeric.mdp
        return np.add.reduceat(probabilities * values[mdp.targets], mdp.entry_offsets[:-1])

    @cached_property
    def _nature(self) -> Nature:
        mdp = self.checker.numeric.mdp
        lows, highs = np.array(mdp.ends, object if self.exact else np.float64)[mdp.probability_ids].T
        return Nature(mdp.entry_offsets, lows, highs)

    def _picks(self, values: Array) -> Array:
        """Return the probabilities that serve nature best, given the value of each state."""
        return self._nature.worst((values if self.upwards else -values)[self.checker.numeric.mdp.targets])
