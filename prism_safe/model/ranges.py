"""Probabilities that are known only to lie in a range, as in an interval model or under a tolerance."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Range:
    """A closed interval of probabilities. It adds and multiplies end by end, as PRISM's intervals do."""

    low: Fraction
    high: Fraction

    @classmethod
    def of(cls, value: Range | Fraction) -> Range:
        """Return a number as a range of one point, and a range as it is."""
        return value if isinstance(value, Range) else cls(value, value)

    def widened(self, tolerance: Fraction) -> Range:
        """Return the range with each end moved outwards by a share of itself, and cut off at 1."""
        return Range(self.low * (1 - tolerance), min(self.high * (1 + tolerance), Fraction(1)))

    def __add__(self, other: Range | Fraction) -> Range:
        return Range(self.low + Range.of(other).low, self.high + Range.of(other).high)

    def __mul__(self, other: Range | Fraction) -> Range:
        return Range(self.low * Range.of(other).low, self.high * Range.of(other).high)

    def __truediv__(self, other: Fraction) -> Range:
        return Range(self.low / other, self.high / other)

    __radd__, __rmul__ = __add__, __mul__
