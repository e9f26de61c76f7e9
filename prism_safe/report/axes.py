"""A plot's frame: two linear axes, and lines and dots between them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from prism_safe.numerics.tolerances import FLAT_AXIS
from prism_safe.report.markup import Markup, element

Point = tuple[float, float]

# Okabe and Ito's colours, which most kinds of colour blindness leave distinct.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
GREY = "#888888"
_WIDTH, _HEIGHT = 480, 320  # the size of a plot, in SVG units
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 462, 12, 274  # the edges of the area between its axes


@dataclass(frozen=True)
class Axis:
    """A linear axis from `low` to `high`."""

    name: str
    low: float
    high: float
    whole: bool = False  # ticks at whole numbers only
    downwards: bool = False

    @classmethod
    def around(cls, name: str, values: Iterable[float], whole: bool = False) -> Axis:
        """Return an axis that holds all the finite values, with a margin."""
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        margin = (high - low) / 20 if high - low > FLAT_AXIS * abs(high) else abs(high) / 20 or 0.5
        return cls(name, low - margin, high + margin, whole)

    def share(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 1."""
        return ((self.high - value) if self.downwards else (value - self.low)) / (self.high - self.low)

    def ticks(self) -> list[float]:
        """Return the values to label: about six multiples of 1, 2 or 5 times a power of ten."""
        rough = (self.high - self.low) / 6
        power = 10.0 ** math.floor(math.log10(rough))
        step = max(next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough), self.whole)
        return [i * step for i in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


@dataclass(frozen=True)
class Frame:
    """Two axes, which draw SVG elements at points that are given in the axes' units."""

    x: Axis
    y: Axis

    def at(self, x: float, y: float) -> Point:
        """Return the position of a point on the page, in SVG units."""
        return _LEFT + self.x.share(x) * (_RIGHT - _LEFT), _BOTTOM - self.y.share(y) * (_BOTTOM - _TOP)

    def line(self, points: Sequence[Point], colour: str, dashed: bool = False) -> Markup:
        positions = (self.at(x, y) for x, y in points if math.isfinite(y))
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in positions)
        return element("polyline", points=path, stroke=colour, class_="dashed" if dashed else "solid")

    def dots(self, points: Sequence[Point], colour: str, radius: int = 3) -> Markup:
        circles = (
            element("circle", self._tip(x, y), cx=self.at(x, y)[0], cy=self.at(x, y)[1], r=radius)
            for x, y in points
            if math.isfinite(y)
        )
        return element("g", *circles, fill=colour)

    def box(self, low: Point, high: Point, colour: str, tip: str) -> Markup:
        """Return a rectangle between two opposite corners, which shows `tip` when it is pointed at."""
        (left, right), (top, bottom) = map(sorted, zip(self.at(*low), self.at(*high), strict=True))
        title = element("title", tip)
        return element("rect", title, x=left, y=top, width=right - left, height=bottom - top, fill=colour)

    def svg(self, title: str, *marks: Markup) -> Markup:
        """Return the whole plot: the grid lines, the names of the axes, and the marks on top."""
        names = (
            element("text", self.x.name, x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 8),
            element("text", self.y.name, transform=f"translate(13 {(_TOP + _BOTTOM) / 2}) rotate(-90)"),
        )
        box = f"0 0 {_WIDTH} {_HEIGHT}"
        return element("svg", *self._grid(), *names, *marks, viewBox=box, role="img", aria_label=title)

    def _tip(self, x: float, y: float) -> Markup:
        return element("title", f"{self.x.name} {x:.7g}, {self.y.name} {y:.7g}")

    def _grid(self) -> Iterable[Markup]:
        for tick in self.x.ticks():
            x = self.at(tick, 0)[0]
            yield element("line", x1=x, x2=x, y1=_TOP, y2=_BOTTOM)
            yield element("text", f"{tick:.7g}", x=x, y=_BOTTOM + 17)
        for tick in self.y.ticks() if self.y.name else ():
            y = self.at(0, tick)[1]
            yield element("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y)
            yield element("text", f"{tick:.7g}", x=_LEFT - 6, y=y + 4, class_="left")
