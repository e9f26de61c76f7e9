"""A uniform draw whose value is never fixed: a run learns of it only what its comparisons ask."""

from __future__ import annotations

import bisect
import itertools
import math
import numbers
import sys
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from types import CodeType
from typing import Any, NoReturn

import numpy as np

from prism_safe.building.explorer import as_rational
from prism_safe.gym.exploring.script import Script

_ZERO, _ONE = Fraction(0), Fraction(1)
_NUMBERS = float, int, np.number, Fraction
# The method for a draw as the left operand, and as the right one.
_OPERATORS: dict[np.ufunc, tuple[str, str]] = {
    np.less: ("__lt__", "__gt__"),
    np.greater: ("__gt__", "__lt__"),
    np.less_equal: ("__le__", "__ge__"),
    np.greater_equal: ("__ge__", "__le__"),
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__", "__rtruediv__"),
    np.floor_divide: ("__floordiv__", "__rfloordiv__"),
}
_ROUNDINGS: dict[np.ufunc, Callable[[Any], int]] = {
    np.floor: math.floor,
    np.ceil: math.ceil,
    np.trunc: math.trunc,
    np.rint: round,
}


class _Interval:
    """Where a draw from [0, 1) is known to lie. Equal intervals are one object, so that their parts can be cached."""

    def __init__(self, low: Fraction, high: Fraction) -> None:
        self.low, self.high = low, high

    def cut(self, points: list[Fraction]) -> tuple[tuple[Fraction, ...], tuple[_Interval, ...]]:
        """Return the parts into which some points cut the interval, in order, after their shares of it."""
        ends = [self.low, *sorted({point for point in points if self.low < point < self.high}), self.high]
        parts = tuple(itertools.starmap(_interval, itertools.pairwise(ends)))
        return tuple((part.high - part.low) / (self.high - self.low) for part in parts), parts


_interval = lru_cache(100_000)(_Interval)
_UNIT = _interval(_ZERO, _ONE)


@dataclass
class _Draw:
    script: Script
    code: CodeType  # with the line, where it was drawn
    line: int
    within: _Interval = _UNIT


class Uniform:
    """The number `offset + slope * u` for a draw u from [0, 1).

    It can be compared with numbers and arrays, shifted, scaled, and cut to a whole number. Anything else is refused.
    """

    def __init__(
        self, draw: _Draw, line: tuple[Fraction, Fraction] | None = None, is_numpys: bool = False
    ) -> None:
        self._draw, self._line = draw, line  # the offset and the slope, or None for u itself
        # Whether it stands for one of numpy's floats, whose comparisons `~` negates.
        self._is_numpys = is_numpys

    def as_numpys(self) -> Uniform:
        """Return the same number as an item of an array."""
        return Uniform(self._draw, self._line, True)

    @classmethod
    def drawn(cls, script: Script) -> Uniform:
        """Return a new draw, which remembers the line outside this package that asked for it."""
        frame = sys._getframe(1)
        while frame.f_back and frame.f_globals.get("__package__") == __package__:
            frame = frame.f_back
        return cls(_Draw(script, frame.f_code, frame.f_lineno))

    def __lt__(self, other: Any) -> Any:
        draw = self._draw
        if isinstance(other, _NUMBERS):
            weights, parts, answers = _below_number(draw.within, self._line, other)
        elif (
            isinstance(other, np.ndarray | list | tuple) and (array := np.asarray(other)).dtype.kind in "iuf"
        ):
            weights, parts, answers = _below_array(
                draw.within, self._line, array.dtype, array.shape, array.tobytes()
            )
        else:
            return False if other is self else self.refuse()
        option = draw.script.pick(weights)
        draw.within, answer = parts[option], answers[option]
        if not isinstance(answer, bool):
            return answer.copy()
        return np.bool_(answer) if self._is_numpys or isinstance(other, np.generic) else answer

    def __gt__(self, other: Any) -> Any:
        is_below = self <= other
        return not is_below if isinstance(is_below, bool) else ~is_below

    def __le__(self, other: Any) -> Any:
        return other is self or self < other  # equality with a number has the probability 0

    def __ge__(self, other: Any) -> Any:
        return other is self or self > other

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        """Take over an operator whose other operand is an array or one of numpy's numbers."""
        if method != "__call__" or options or not (ufunc in _OPERATORS or ufunc in _ROUNDINGS):
            self.refuse()
        if ufunc in _ROUNDINGS:
            return np.float64(_ROUNDINGS[ufunc](self))
        is_left = operands[0] is self
        return getattr(self.as_numpys(), _OPERATORS[ufunc][not is_left])(operands[is_left])

    def __add__(self, other: Any) -> Uniform:
        offset, slope = self._line or (_ZERO, _ONE)
        return self._moved(offset + self._constant(other), slope, other)

    def __mul__(self, other: Any) -> Uniform | float:
        (offset, slope), factor = self._line or (_ZERO, _ONE), self._constant(other)
        return self._moved(offset * factor, slope * factor, other) if factor else 0.0 * other

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Uniform:
        offset, slope = self._line or (_ZERO, _ONE)
        return self._moved(offset - self._constant(other), slope, other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        (offset, slope), divisor = self._line or (_ZERO, _ONE), self._constant(other)
        return self._moved(offset / divisor, slope / divisor, other)

    def _moved(self, offset: Fraction, slope: Fraction, operand: Any) -> Uniform:
        is_numpys = self._is_numpys or isinstance(operand, np.generic | np.ndarray)
        return Uniform(self._draw, (offset, slope), is_numpys)

    __radd__, __rmul__ = __add__, __mul__

    def __floor__(self) -> int:
        offset, slope = self._line or (_ZERO, _ONE)
        least, most = math.floor(min(offset, offset + slope)), math.ceil(max(offset, offset + slope))
        self._draw.script.draw(most - least)
        return least + int(np.count_nonzero(self > np.arange(least + 1, most)))

    def __int__(self) -> int:
        floor = math.floor(self)
        return floor + (floor < 0)

    __trunc__ = __int__

    def __ceil__(self) -> int:
        return math.floor(self) + 1  # a whole number has the probability 0

    def __round__(self, digits: int | None = None) -> int:
        return math.floor(self + Fraction(1, 2)) if digits is None else self.refuse()

    def __floordiv__(self, other: Any) -> float:
        quotient = self / other
        return (np.float64 if quotient._is_numpys else float)(math.floor(quotient))

    def refuse(self, *_: object) -> NoReturn:
        """End the exploration, because the environment needs the value itself."""
        draw = self._draw
        draw.script.refuse(
            "uses the value of a continuous draw, which has infinitely many outcomes",
            "only compare it with numbers, or draw from a list of values with np_random.choice",
            f"{draw.code.co_filename}:{draw.line} in {draw.code.co_name}",
        )

    __float__ = __index__ = __abs__ = __pow__ = __rpow__ = __rtruediv__ = refuse
    __mod__ = __rmod__ = __rfloordiv__ = __format__ = __reduce_ex__ = refuse

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # which numpy looks for
            raise AttributeError(name)
        self.refuse()

    def _constant(self, number: Any) -> Fraction:
        number = number[()] if isinstance(number, np.ndarray) else number
        if not (isinstance(number, numbers.Real) and math.isfinite(number)):
            self.refuse()
        return as_rational(number)  # type: ignore[arg-type]


_Line = tuple[Fraction, Fraction] | None
_Cut = tuple[tuple[Fraction, ...], tuple[_Interval, ...], list[Any]]


@lru_cache(100_000, typed=True)
def _below_number(within: _Interval, line: _Line, number: float) -> _Cut:
    weights, parts, answers = _below(within, line, np.array([number]))
    return weights, parts, [bool(answer[0]) for answer in answers]


@lru_cache(10_000)
def _below_array(within: _Interval, line: _Line, dtype: Any, shape: tuple[int, ...], data: bytes) -> _Cut:
    return _below(within, line, np.frombuffer(data, dtype).reshape(shape))


def _below(within: _Interval, line: _Line, limits: Any) -> _Cut:
    """Cut an interval at some limits. For each part, also return whether the number is below each limit there."""
    offset, slope = line or (_ZERO, _ONE)
    if np.isnan(limits.astype(np.float64)).any():
        raise ValueError("a draw is compared with a probability that is not a number")
    distinct, positions = np.unique(limits, return_inverse=True)
    # An infinite limit is one beyond the values that the number can have.
    beyond = abs(offset) + abs(slope) + 1
    exact = [as_rational(one) if abs(one) < math.inf else beyond if one > 0 else -beyond for one in distinct]
    weights, parts = within.cut([(limit - offset) / slope for limit in exact])
    passed = [bisect.bisect(exact, offset + slope * (part.low + part.high) / 2) for part in parts]
    return weights, parts, [positions.reshape(limits.shape) >= count for count in passed]
