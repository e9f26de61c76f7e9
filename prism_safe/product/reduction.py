"""Every objective as the one that planning knows: to minimise an expected total of costs that are at least 0."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_safe.model.problem import Objective, Threshold
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import Graph
from prism_safe.numerics.tolerances import CANCELLING_CYCLE, LEAST_GAP, MACHINE_EPSILON
from prism_safe.support.arrays import Bools, Floats


class Surcharge(NamedTuple):
    """What a run pays once, on moving from one set of nodes into another, or on starting in that."""

    before: Bools
    after: Bools
    amount: float


@dataclass(frozen=True, eq=False)
class Reduction:
    """A choice's reduced cost is its cost plus its shift. A scheduler's cost is its reduced one plus `offset`."""

    surcharges: Floats
    shifts: Floats | None = None  # the surcharges, and the expected rise of the potential
    errors: Floats | None = None  # bounds on the rounding in those
    offset: Fraction = Fraction(0)
    objective: Objective | None = None
    # A gap that counts as closed, since an optimum near 0 may be a difference of large totals.
    resolution: float = 0.0
    # A reduced cost up to this becomes 0. No lower bound could be checked on a cycle with such small costs.
    noise: Floats | float = 0.0

    @property
    def kappa(self) -> Threshold | None:
        """The objective's bound, if it has one, on the reduced cost."""
        bound = self.objective.bound if self.objective else None
        return bound and Threshold(bound.value - self.offset, bound.strict)

    def apply(self, costs: Floats) -> Floats:
        """Reduced costs, rounded down."""
        reduced = self.unclipped(costs)
        return costs if self.shifts is None else np.where(reduced > self.noise, reduced, 0)

    def unclipped(self, costs: Floats) -> Floats:
        """The same, but below 0 where the potential is not proven to be good enough."""
        if self.shifts is None or self.errors is None:
            return costs
        return costs + self.shifts - self.errors - 2 * MACHINE_EPSILON * np.abs(costs)

    def rounded_up(self, reduced: Floats) -> Floats:
        """From what `apply` gave. No cost is larger in size than its reduced one and its shift together."""
        if self.errors is None:
            return reduced
        return np.maximum(reduced, self.noise) * (1 + 6 * MACHINE_EPSILON) + 4 * self.errors

    def invert(self, lower: float, upper: float) -> tuple[float, float]:
        """Bounds on a reduced cost as bounds in the user's terms, rounded outwards."""
        lower, upper = self._moved(lower, -math.inf), self._moved(upper, math.inf)
        return (0.0 - upper, 0.0 - lower) if self.objective and self.objective.maximise else (lower, upper)

    def attained(self, upper: float) -> float:
        """What a scheduler with this bound on its reduced cost is sure to reach, in the user's terms."""
        return self.invert(upper, upper)[0 if self.objective and self.objective.maximise else 1]

    def as_written(self, cost: float) -> float:
        return (self.objective.sign if self.objective else 1) * (cost + float(self.offset)) + 0.0

    def _moved(self, bound: float, outwards: float) -> float:
        if not self.offset or math.isinf(bound):
            return bound
        exact = Fraction(bound) + self.offset
        return (
            float(exact)
            if (float(exact) >= exact if outwards > 0 else float(exact) <= exact)
            else math.nextafter(float(exact), outwards)
        )


def reduction_for(
    objective: Objective | None,
    g: Graph,
    surcharge: Surcharge | None,
    potential: Floats | None,
    size: float = 0.0,
) -> Reduction:
    surcharges, maximise = np.zeros(len(g.sources)), objective is not None and objective.maximise
    if surcharge is None and potential is None:
        return Reduction(surcharges, objective=objective)
    offset = Fraction(-1 if objective and objective.event and maximise else 0)  # 1 - risk is maximised
    if surcharge is not None:
        surcharges = (
            next_values(g, np.where(surcharge.after, surcharge.amount, 0.0)) * surcharge.before[g.sources]
        )
        offset += Fraction(surcharge.amount) * int(surcharge.after[g.initial])
    resolution = LEAST_GAP / 10 * size
    shifts, sizes, lengths = surcharges, surcharges, np.diff(g.entry_offsets)
    noise = np.zeros(len(g.sources))
    if potential is not None:
        # Differences keep the sum exact where all values are equal, as in a free cycle.
        terms = g.probabilities * (potential[g.targets] - np.repeat(potential[g.sources], lengths))
        shifts = shifts + np.add.reduceat(terms, g.entry_offsets[:-1])
        sizes = sizes + np.add.reduceat(np.abs(terms), g.entry_offsets[:-1])
        offset += Fraction(potential[g.initial]) - Fraction(potential[~g.before_goal][0])
        if not potential[~g.before_goal][0]:  # one that was checked on cycles too is above 0 everywhere
            noise = CANCELLING_CYCLE * np.abs(potential)[g.sources] * (sizes > 0)
    return Reduction(
        surcharges,
        shifts,
        (lengths + 6) * MACHINE_EPSILON * sizes,
        offset,
        objective,
        resolution,
        noise=noise,
    )
