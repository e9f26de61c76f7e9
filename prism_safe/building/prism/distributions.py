"""The exact probabilities of a command's updates, checked and normalised."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce

import numpy as np

from prism_safe.building.intervals import may_vanish, within
from prism_safe.language.semantics.evaluation import States
from prism_safe.language.semantics.rationals import ONE, UNDEFINED, Rationals, distinct, exact_value, to_float
from prism_safe.language.syntax.declarations import Command, Update
from prism_safe.language.syntax.expressions import Expression, Literal
from prism_safe.model.ranges import Range
from prism_safe.numerics.tolerances import SUM_OF_PROBABILITIES, UNNOTICED_SUM
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.limits import Deadline


class Distributions:
    """An evaluator of commands' probabilities into codes of `rationals`. It remembers those that it normalised."""

    def __init__(self, deadline: Deadline, *, has_intervals: bool) -> None:
        self.rationals, self._has_intervals = Rationals(deadline), has_intervals
        # A sum, the command and a state, by the command's offset, which its renamed copies share.
        self._normalised: dict[int, tuple[Fraction, Command, str]] = {}
        self._constant: dict[int, Ints | None] = {}  # by the command's identity

    def of(self, command: Command, states: States) -> Ints:
        """Return a row for each update of a command, with the code of its probability in each of the states.

        The command must be enabled in the states. One column stands for all of them if the probabilities are constant.
        """
        if self._has_intervals and any(update.upper for update in command.updates):
            return self._intervals(command, states)
        if id(command) not in self._constant:
            self._constant[id(command)] = self._constant_column(command, states)
        column = self._constant[id(command)]
        return np.array(self._evaluate(command, states), np.int32) if column is None else column

    def notice(self) -> str | None:
        """Return one line about the sums that were not 1, which names the worst, or None if there were none."""
        if not self._normalised:
            return None
        total, command, state = max(self._normalised.values(), key=lambda item: abs(item[0] - 1))
        others = len(self._normalised) - 1
        likewise = f", like {others:,} more command(s) at least as close" if others else ""
        return f"{command.at}: {_cause(total)} in state {state}; normalised to 1{likewise}"

    def _constant_column(self, command: Command, states: States) -> Ints | None:
        """Return a command's normalised probabilities as one column, or None unless all are constants of 0 or more."""
        ratios = []
        for update in command.updates:
            value = exact_value(update.probability) if isinstance(update.probability, Literal) else None
            if value is None or value.numerator < 0:
                return None
            ratios.append(value.as_integer_ratio())
        # Integers add up faster than fractions.
        common = math.lcm(*{below for _, below in ratios})
        weights = [above * (common // below) for above, below in ratios]
        if (total := sum(weights)) != common:
            self._check_sum(command, Fraction(total, common), states, True)
        codes = [self.rationals.code(Fraction(weight, total)) for weight in weights]
        return np.array(codes, np.int32)[:, None]

    def _evaluate(self, command: Command, states: States) -> list[Ints]:
        """Return for each update its normalised probability in each state."""
        columns = [self._column(command, update, update.probability, states) for update in command.updates]
        totals = self._sums(columns)
        if (totals == ONE).all():
            return columns
        for code in distinct(totals)[0].tolist():
            self._check_sum(command, self.rationals.values[code], states, totals == code)
        return [self.rationals.combine(operator.truediv, codes, totals) for codes in columns]

    def _column(self, command: Command, update: Update, probability: Expression, states: States) -> Ints:
        """Return the code of a probability in each state. Raise a fault where it is negative or undefined."""
        codes = self.rationals.evaluate(probability, states)
        for code in distinct(codes)[0].tolist():
            value = self.rationals.values[code]
            if code == UNDEFINED or value < 0:
                cause = "undefined or infinite" if code == UNDEFINED else f"negative ({to_float(value):g})"
                raise states.fault(
                    int(np.argmax(codes == code)),
                    update.at if update.at.line == command.at.line else command.at,
                    f"a probability of this command is {cause}",
                    "correct it, or exclude that state with the guard",
                )
        return codes

    def _sums(self, columns: list[Ints]) -> Ints:
        return reduce(lambda left, right: self.rationals.combine(operator.add, left, right), columns)

    def _intervals(self, command: Command, states: States) -> Ints:
        """Return a row for each update with the code of its interval in each state.

        Ends that just miss a distribution are scaled to one, as probabilities are.
        """
        rationals, updates = self.rationals, command.updates
        lows = [self._column(command, one, one.probability, states) for one in updates]
        highs = [self._column(command, one, one.upper or one.probability, states) for one in updates]
        columns = [rationals.combine(Range, low, high) for low, high in zip(lows, highs, strict=True)]
        self._refuse_empty(updates, columns, states)
        totals = self._sums(columns)
        nearest = rationals.combine(_nearest, totals, np.full_like(totals, ONE))
        for code in distinct(nearest)[0].tolist():
            if abs((total := rationals.values[code]) - 1) > SUM_OF_PROBABILITIES:
                ends = "lower" if total > 1 else "upper"
                cause = f"the {ends} ends of this command's intervals sum to {to_float(total):.12g}"
                first = int(np.argmax(nearest == code))
                raise states.fault(first, command.at, cause, "widen them until a distribution fits")
            self._check_sum(command, total, states, nearest == code)
        columns = self._tightened([rationals.combine(operator.truediv, codes, nearest) for codes in columns])
        return np.array(columns, np.int32)

    def _tightened(self, columns: list[Ints]) -> list[Ints]:
        """Return the intervals, cut down to what the others leave possible in the states where one starts at 0."""
        rationals, is_open = self.rationals, np.zeros(len(columns[0]), np.bool_)
        for codes in columns:
            open_ones = [code for code in distinct(codes)[0].tolist() if may_vanish(rationals.values[code])]
            is_open |= np.isin(codes, open_ones)
        if not is_open.any():
            return columns
        totals = self._sums(columns)
        return [np.where(is_open, rationals.combine(within, codes, totals), codes) for codes in columns]

    def _refuse_empty(self, updates: Sequence[Update], columns: list[Ints], states: States) -> None:
        """Raise a fault for the first interval of the updates whose ends are the wrong way round."""
        for update, codes in zip(updates, columns, strict=True):
            for code in distinct(codes)[0].tolist():
                if (one := Range.of(self.rationals.values[code])).low > one.high:
                    cause = f"the interval [{to_float(one.low):g}, {to_float(one.high):g}] is empty"
                    first = int(np.argmax(codes == code))
                    raise states.fault(first, update.at, cause, "put the lower end first")

    def _check_sum(self, command: Command, total: Fraction, states: States, where: Bools | bool) -> None:
        """Raise a fault if a sum is too far from 1 to be normalised, and else note it unless it is very close."""
        if (error := abs(total - 1)) > SUM_OF_PROBABILITIES:
            raise states.fault(int(np.argmax(where)), command.at, _cause(total), "make them sum to 1")
        if error >= UNNOTICED_SUM and command.at.offset not in self._normalised:
            self._normalised[command.at.offset] = total, command, states.describe(int(np.argmax(where)))


def _nearest(interval: Range | Fraction, value: Fraction) -> Fraction:
    """Return the point of an interval that is nearest to a value."""
    within = Range.of(interval)
    return min(max(value, within.low), within.high)


def _cause(total: Fraction) -> str:
    return f"the probabilities of this command sum to {to_float(total):.12g}"
