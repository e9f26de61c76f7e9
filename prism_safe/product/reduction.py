"""Reduces every objective to the one that planning knows: to minimise an expected total of costs of at least 0.

A probability or a failure cost becomes a surcharge on the step that decides it. Costs of both signs are shifted by a
potential, as in potential-based reward shaping. For every scheduler that arrives, the true total and the reduced one
differ by the same offset.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_safe.model.problem import Objective, Threshold
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import Graph, of_entries
from prism_safe.numerics.tolerances import CANCELLING_CYCLE, LEAST_GAP, MACHINE_EPSILON
from prism_safe.support.arrays import Bools, Floats


class Surcharge(NamedTuple):
    """An amount that a run pays once: on moving from the nodes `before` into those `after`, or on starting there."""

    before: Bools
    after: Bools
    amount: float


@dataclass(frozen=True, eq=False)
class Reduction:
    """The map between true costs and reduced ones.

    A choice's reduced cost is its cost plus its shift. A scheduler's cost is its reduced one plus `offset`.
    """

    surcharges: Floats  # the expected surcharge of each choice
    shifts: Floats | None = None  # the surcharges, and the expected rise of the potential
    errors: Floats | None = None  # bounds on the rounding errors in `shifts`
    offset: Fraction = Fraction(0)
    objective: Objective | None = None
    # A gap that counts as closed, since an optimum near 0 may be a difference of large totals.
    resolution: float = 0.0
    # A reduced cost up to this becomes 0. No lower bound could be checked on a cycle with such small costs.
    noise: Floats | float = 0.0
    surcharge: Surcharge | None = None
    potential: Floats | None = None

    @property
    def kappa(self) -> Threshold | None:
        """The objective's bound, if it has one, on the reduced cost."""
        bound = self.objective.bound if self.objective else None
        return bound and Threshold(bound.value - self.offset, bound.strict)

    def apply(self, costs: Floats) -> Floats:
        """Return the reduced cost of each choice, rounded down, and 0 where it is within `noise`."""
        reduced = self.unclipped(costs)
        return costs if self.shifts is None else np.where(reduced > self.noise, reduced, 0)

    def unclipped(self, costs: Floats) -> Floats:
        """Return the reduced costs, rounded down. They are below 0 where the potential is not proven good enough."""
        if self.shifts is None or self.errors is None:
            return costs
        return costs + self.shifts - self.errors - 2 * MACHINE_EPSILON * np.abs(costs)

    def rounded_up(self, reduced: Floats) -> Floats:
        """Return upper bounds on the exact reduced costs, given the lower bounds that `apply` returned."""
        if self.errors is None:
            return reduced
        # No cost is larger in size than its reduced one and its shift together.
        return np.maximum(reduced, self.noise) * (1 + 6 * MACHINE_EPSILON) + 4 * self.errors

    def on_entries(self, g: Graph, costs: Floats, outwards: int) -> Floats:
        """Return the reduced cost of each entry, given its true one. `outwards` is -1 to round down, 1 to round up."""
        terms, sources = [costs], of_entries(g, g.sources)
        if surcharge := self.surcharge:
            terms.append(surcharge.amount * (surcharge.before[sources] & surcharge.after[g.targets]))
        if self.potential is not None:
            terms.append(self.potential[g.targets] - self.potential[sources])
        rounding = (len(terms) - 1) * 2 * MACHINE_EPSILON * np.abs(terms).sum(axis=0)
        return np.sum(terms, axis=0) + outwards * rounding

    def invert(self, lower: float, upper: float) -> tuple[float, float]:
        """Return bounds on a reduced cost as bounds in the user's terms, rounded outwards."""
        lower, upper = self._moved(lower, -math.inf), self._moved(upper, math.inf)
        return (0.0 - upper, 0.0 - lower) if self.objective and self.objective.maximise else (lower, upper)

    def attained(self, upper: float) -> float:
        """Return the value, in the user's terms, that a scheduler with this bound on its reduced cost is sure of."""
        return self.invert(upper, upper)[0 if self.objective and self.objective.maximise else 1]

    def as_written(self, cost: float) -> float:
        """Return a reduced cost in the user's terms, without directed rounding."""
        return (self.objective.sign if self.objective else 1) * (cost + float(self.offset)) + 0.0

    def _moved(self, bound: float, outwards: float) -> float:
        """Return a bound plus the offset, rounded towards `outwards`, which is plus or minus infinity."""
        if not self.offset or math.isinf(bound):
            return bound
        exact = Fraction(bound) + self.offset
        nearest = float(exact)
        is_outside = nearest >= exact if outwards > 0 else nearest <= exact
        return nearest if is_outside else math.nextafter(nearest, outwards)


def reduction_for(
    objective: Objective | None,
    g: Graph,
    surcharge: Surcharge | None,
    potential: Floats | None,
    size: float = 0.0,
) -> Reduction:
    """Return the reduction of an objective on a graph. `size` is about how large the totals are that cancel."""
    surcharges = np.zeros(len(g.sources))
    if surcharge is None and potential is None:
        return Reduction(surcharges, objective=objective)
    # To maximise a probability, 1 - risk, is to minimise risk - 1.
    offset = Fraction(-1 if objective and objective.event and objective.maximise else 0)
    if surcharge is not None:
        on_entering = np.where(surcharge.after, surcharge.amount, 0.0)
        surcharges = next_values(g, on_entering) * surcharge.before[g.sources]
        offset += Fraction(surcharge.amount) * int(surcharge.after[g.initial])
    shifts = sizes = surcharges
    lengths = np.diff(g.entry_offsets)
    noise = np.zeros(len(g.sources))
    if potential is not None:
        # Differences keep the sum exact where all values are equal, as in a free cycle.
        terms = g.probabilities * (potential[g.targets] - np.repeat(potential[g.sources], lengths))
        shifts = shifts + np.add.reduceat(terms, g.entry_offsets[:-1])
        sizes = sizes + np.add.reduceat(np.abs(terms), g.entry_offsets[:-1])
        offset += Fraction(potential[g.initial]) - Fraction(potential[~g.before_goal][0])
        # A potential that was checked on cycles too is above 0 everywhere.
        if not potential[~g.before_goal][0]:
            noise = CANCELLING_CYCLE * np.abs(potential)[g.sources] * (sizes > 0)
    errors = (lengths + 6) * MACHINE_EPSILON * sizes
    resolution = LEAST_GAP / 10 * size
    return Reduction(
        surcharges,
        shifts,
        errors,
        offset,
        objective,
        resolution,
        noise=noise,
        surcharge=surcharge,
        potential=potential,
    )
