"""The corners of a convex Pareto curve, from a solver for weighted sums. More is better in every objective.

The points found so far span a polytope. Each of its faces has a vector of weights, and the solver says whether any
point lies beyond the face. If one does, it is added. The curve is complete when every face has been confirmed.
The faces are computed in rationals, by the double description method, since rounding there loses corners.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_safe.numerics.tolerances import NOISE

Point = tuple[float, ...]
Solver = Callable[[Point], Point]  # from weights that sum to 1, to a point with the greatest weighted sum


@dataclass(eq=False)
class _Face:
    """A face of the polytope: the points whose weighted sum is `height`."""

    weights: tuple[Fraction, ...]
    height: Fraction  # the weighted sum of the points on it
    touching: frozenset[int]  # the numbers of those points, and -1 - i for each objective i of weight 0
    is_confirmed: bool = False  # the solver has no point beyond it by more than the precision

    @cached_property
    def rounded(self) -> tuple[Point, float]:
        """The weights and the height as doubles."""
        return tuple(map(float, self.weights)), float(self.height)

    def beyond(self, point: Point) -> Fraction | float:
        """Return how far a point lies beyond the face. That is exact wherever its sign is in doubt."""
        weights, height = self.rounded
        distance = sum(map(operator.mul, weights, point)) - height
        return distance if abs(distance) > _noise(point) + NOISE * abs(height) else self.exactly_beyond(point)

    def exactly_beyond(self, point: Point) -> Fraction:
        return sum(map(operator.mul, self.weights, map(Fraction, point)), -self.height)


def corners(solve: Solver, objectives: int, precision: float) -> list[Point]:
    """Return attainable points such that every other is within the precision, in each objective, of a mix of them.

    The solver may be off by a twentieth of the precision.
    """
    found = np.array(_spanning(solve, objectives, precision / 2))
    # No two corners tie in this sum. Of points that tie for some weights, it picks one at the end of their face.
    preference = found @ np.pi ** -np.arange(objectives)

    def best_found(weights: Point) -> Point:
        sums = found @ weights
        is_best = sums >= sums.max() - precision / 10 - NOISE * abs(sums.max())
        return tuple(found[np.argmax(np.where(is_best, preference, -np.inf))].tolist())

    return _spanning(best_found, objectives, precision / 5)


def _spanning(solve: Solver, objectives: int, precision: float) -> list[Point]:
    """Return points of the solver beyond whose faces it has none that lies further than the precision."""
    points = [solve((1 / objectives,) * objectives)]
    zeros = frozenset(range(-objectives, 0))
    faces = [
        _Face(tuple(Fraction(i == j) for j in range(objectives)), Fraction(value), zeros - {-1 - i} | {0})
        for i, value in enumerate(points[0])
    ]
    while face := next((face for face in faces if not face.is_confirmed), None):
        point = solve(face.rounded[0])
        if face.beyond(point) <= precision + _noise(point):
            face.is_confirmed = True
            continue
        faces = _with_point(faces, point, len(points))
        points.append(point)
    # A corner lies on as many faces as there are objectives. Any other point has been overtaken.
    counts = np.bincount([number for face in faces for number in face.touching if number >= 0])
    return [points[number] for number in np.flatnonzero(counts >= objectives)]


def _with_point(faces: Sequence[_Face], point: Point, number: int) -> list[_Face]:
    """Return the faces of the polytope once the point with this number has been added."""
    distances = [face.beyond(point) for face in faces]
    cut = [face for face, distance in zip(faces, distances, strict=True) if distance > 0]
    clear = [face for face, distance in zip(faces, distances, strict=True) if distance < 0]
    level = [face for face, distance in zip(faces, distances, strict=True) if distance == 0]
    new = []
    for face in cut:
        above = face.exactly_beyond(point)
        if 1 in face.weights:  # the face of one objective alone only moves outwards
            zeros = frozenset(one for one in face.touching if one < 0)
            new.append(_Face(face.weights, face.height + above, zeros | {number}))
        for other in (other for other in clear if _are_adjacent(face, other, faces)):
            share = above / (above - other.exactly_beyond(point))
            weights = tuple(a + share * (b - a) for a, b in zip(face.weights, other.weights, strict=True))
            height = face.height + share * (other.height - face.height)
            new.append(_Face(weights, height, face.touching & other.touching | {number}))
    for face in level:
        face.touching |= {number}
    return [*clear, *level, *new]


def _are_adjacent(one: _Face, other: _Face, faces: Sequence[_Face]) -> bool:
    """Return whether two faces meet in a ridge: they share enough points, and no third face has all of those."""
    shared = one.touching & other.touching
    return len(shared) >= len(one.weights) - 1 and sum(shared <= face.touching for face in faces) == 2


def _noise(point: Point) -> float:
    return NOISE * max(map(abs, point))
