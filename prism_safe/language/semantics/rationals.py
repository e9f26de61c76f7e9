"""The exact value of a numeric expression in many states at once.

An array of rationals is an array of codes into one table. Arithmetic is done once for each distinct pair of
operands, and models have few of those.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import reduce

import numpy as np

from prism_safe.language.semantics.evaluation import Array, States, evaluate, logarithm, power
from prism_safe.language.syntax.expressions import Expression, Literal, Operation
from prism_safe.model.ranges import Range
from prism_safe.support.limits import NEVER, Deadline

MAX_BITS = 20_000  # a rational whose numerator or denominator grows longer is replaced by its double
UNDEFINED, ZERO, ONE = range(3)  # the codes that every table has for "no finite value", 0 and 1

Exact = Fraction | None  # None: infinite or not a number


class Rationals:
    """A growing table of distinct rationals. A code is a position in `values`."""

    def __init__(self, deadline: Deadline = NEVER) -> None:
        self._deadline = deadline
        self.values: list[Fraction] = [Fraction(0), Fraction(0), Fraction(1)]
        self._codes = {(0, 1): ZERO, (1, 1): ONE}
        self._range_codes: dict[Range, int] = {}

    def code(self, value: Exact | Range) -> int:
        """Return the code of a value, which is added to the table if it is new."""
        if value is None:
            return UNDEFINED
        if isinstance(value, Range):
            return self._range_code(value)
        code = self._codes.setdefault(value.as_integer_ratio(), len(self.values))
        if code == len(self.values):
            self.values.append(value)
            if code % 4096 == 0:
                self._deadline.check()
        return code

    def _range_code(self, value: Range) -> int:
        """Return the code of a range of probabilities, which can be added, multiplied and divided like a rational."""
        if value.low == value.high:
            return self.code(value.low)
        code = self._range_codes.setdefault(value, len(self.values))
        if code == len(self.values):
            self.values.append(value)  # type: ignore[arg-type]
        return code

    def combine(
        self, function: Callable[[Fraction, Fraction], Exact | Range], left: Array, right: Array
    ) -> Array:
        """Return the codes of `function` applied to each pair of values. An undefined operand gives `UNDEFINED`."""
        lefts, left = distinct(left)
        rights, right = distinct(right)
        pairs, inverse = distinct(left * len(rights) + right)
        firsts, seconds = lefts[pairs // len(rights)], rights[pairs % len(rights)]
        codes = [
            UNDEFINED if UNDEFINED in (a, b) else self.code(function(self.values[a], self.values[b]))
            for a, b in zip(firsts.tolist(), seconds.tolist(), strict=True)
        ]
        return np.array(codes, np.int32)[inverse]

    def evaluate(self, expression: Expression, states: States) -> Array:
        """Return the code of the expression's exact value in each state. Conditions and integers are PRISM's."""
        if isinstance(expression, Literal):
            return np.full(len(states), self.code(exact_value(expression)), np.int32)
        if expression.type == "int" or not isinstance(expression, Operation):
            values, inverse = distinct(evaluate(expression, states))
            return np.array([self.code(Fraction(value)) for value in values.tolist()], np.int32)[inverse]
        if expression.operator == "?":
            return self._conditional(expression, states)
        codes = [self.evaluate(operand, states) for operand in expression.operands]
        if expression.operator == "-":
            return self.combine(operator.sub, np.full(len(states), ZERO), codes[0])
        function = EXACT_FUNCTIONS[expression.operator]
        result = reduce(lambda left, right: self.combine(function, left, right), codes)
        # After an infinite step, as in min(1, 1/x) at 0, doubles may still arrive at a number.
        if len(lost := np.flatnonzero(result == UNDEFINED)):
            doubles, inverse = np.unique(evaluate(expression, states.select(lost)), return_inverse=True)
            found = [self.code(Fraction(repr(x)) if math.isfinite(x) else None) for x in doubles.tolist()]
            result[lost] = np.array(found)[inverse]
        return result

    def _conditional(self, cases: Operation, states: States) -> Array:
        codes = np.empty(len(states), np.int32)
        rest = np.arange(len(states))
        for condition, value in zip(cases.operands[:-1:2], cases.operands[1::2], strict=True):
            holds = evaluate(condition, states.select(rest))
            if holds.any():
                codes[rest[holds]] = self.evaluate(value, states.select(rest[holds]))
                rest = rest[~holds]
        if len(rest):
            codes[rest] = self.evaluate(cases.operands[-1], states.select(rest))
        return codes


def exact_value(literal: Literal) -> Exact:
    """Return the rational that a literal stands for, or None if it is infinite or not a number."""
    return literal.exact if literal.type == "double" else Fraction(literal.value)


def distinct(values: Array) -> tuple[Array, Array]:
    """Return `np.unique` of integers with the inverse, in linear time if they lie close together."""
    if len(values) == 0:
        return values.astype(np.int64), values.astype(np.int64)
    low, high = int(values.min()), int(values.max())
    if low == high:
        return np.array([low]), np.zeros(len(values), np.int64)
    if high - low > 8 * len(values):
        return np.unique(values, return_inverse=True)
    shifted = np.subtract(values, low, dtype=np.int64)
    present = np.zeros(high - low + 1, bool)
    present[shifted] = True
    return np.flatnonzero(present) + low, (np.cumsum(present) - 1)[shifted]


def to_float(value: Fraction) -> float:
    """Return the nearest double, or an infinity if the rational is too large for one."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _from_float(value: float) -> Exact:
    return Fraction(value) if math.isfinite(value) else None


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _bounded(value: Fraction) -> Exact:
    return value if _bits(value) <= MAX_BITS else _from_float(to_float(value))


def _power(base: Fraction, exponent: Fraction) -> Exact:
    """Return the exact power if it is a rational of moderate length, and otherwise the power in doubles."""
    root = base if exponent.denominator == 1 else _root(base, exponent.denominator)
    if root is None or root == 0 or (_bits(root) - 1) * abs(exponent.numerator) > MAX_BITS:
        return _from_float(power(to_float(base), to_float(exponent)))
    return root**exponent.numerator


def _root(value: Fraction, degree: int) -> Exact:
    """Return the root if it is a rational of moderate length, as the square root of 0.01 is, and otherwise None."""
    if value < 0 or degree > 64 or _bits(value) > 1000:
        return None
    root = Fraction(round(value.numerator ** (1 / degree)), round(value.denominator ** (1 / degree)))
    return root if root**degree == value else None


EXACT_FUNCTIONS: dict[str, Callable[[Fraction, Fraction], Exact]] = {
    "+": lambda left, right: _bounded(left + right),
    "*": lambda left, right: _bounded(left * right),
    "/": lambda left, right: _bounded(left / right) if right else None,
    "min": min,
    "max": max,
    "pow": _power,
    "log": lambda value, base: _from_float(logarithm(to_float(value), to_float(base))),
}
