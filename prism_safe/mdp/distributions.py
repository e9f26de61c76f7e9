"""The exact probabilities of a command's updates, checked and normalised."""

from __future__ import annotations

import operator
from fractions import Fraction
from functools import reduce

import numpy as np

from prism_safe.language.declarations import Command
from prism_safe.language.evaluation import States
from prism_safe.language.expressions import Literal
from prism_safe.language.rationals import ONE, UNDEFINED, Rationals, distinct, to_float
from prism_safe.mdp.arrays import Ints

TOLERANCE = Fraction(1, 10**5)
_ROUNDING = Fraction(1, 10**12)  # a sum this close to 1 is the doing of doubles, and worth no notice


class Distributions:
    """Evaluates commands into codes of `rationals`, and keeps a notice for each that had to be normalised."""

    def __init__(self) -> None:
        self.rationals = Rationals()
        self.notices: dict[int, str] = {}  # by the command's offset, which its renamed copies share
        self._constant: dict[tuple, list[int]] = {}

    def of(self, command: Command, states: States) -> list[Ints]:
        """For each update, its probability in each of the states, where the command must be enabled."""
        probabilities = tuple(update.probability for update in command.updates)
        if not all(isinstance(probability, Literal) for probability in probabilities):
            return self._evaluate(command, states)
        if probabilities not in self._constant:
            first = states.select(np.zeros(1, np.int64))
            self._constant[probabilities] = [codes[0] for codes in self._evaluate(command, first)]
        return [np.full(len(states), code, np.int32) for code in self._constant[probabilities]]

    def _evaluate(self, command: Command, states: States) -> list[Ints]:
        columns = [self.rationals.evaluate(update.probability, states) for update in command.updates]
        for update, codes in zip(command.updates, columns, strict=True):
            for code in distinct(codes)[0].tolist():
                value = self.rationals.values[code]
                if code == UNDEFINED or value < 0:
                    cause = (
                        "undefined or infinite" if code == UNDEFINED else f"negative ({to_float(value):g})"
                    )
                    raise states.fault(
                        int(np.argmax(codes == code)),
                        update.at if update.at.line == command.at.line else command.at,
                        f"a probability of this command is {cause}",
                        "correct it, or exclude that state with the guard",
                    )
        totals = reduce(lambda left, right: self.rationals.combine(operator.add, left, right), columns)
        if (totals == ONE).all():
            return columns
        self._check_sums(command, states, totals)
        return [self.rationals.combine(operator.truediv, codes, totals) for codes in columns]

    def _check_sums(self, command: Command, states: States, totals: Ints) -> None:
        for code in distinct(totals)[0].tolist():
            total = self.rationals.values[code]
            if abs(total - 1) <= _ROUNDING:
                continue
            cause = f"the probabilities of this command sum to {to_float(total):.12g}"
            if abs(total - 1) > TOLERANCE:
                raise states.fault(int(np.argmax(totals == code)), command.at, cause, "make them sum to 1")
            if command.at.offset not in self.notices:
                state = states.describe(int(np.argmax(totals == code)))
                self.notices[command.at.offset] = f"{command.at}: {cause} in state {state}; normalised to 1"
