"""Random costs: an interval for each class's mean, such that all hold at every moment with the given confidence.

Scale the costs to [0, 1]. Let n be the number of samples, and V the sum of their squared distances from the mean before
them. Then `exp(±b·n·(mean - μ) - ψ(b)·V)` is a supermartingale for each b in (0, 1), where `ψ(b) = -ln(1 - b) - b`
(the empirical Bernstein confidence sequence; Howard, Ramdas, McAuliffe and Sekhon, 2021). Ville's inequality bounds
it for all time, and the chance of failure is shared among classes, sides and values of b.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from prism_safe.learning.checkpoints.journal import Observed
from prism_safe.learning.costs.bounds import CostBounds
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.costs.samples import Samples, observe
from prism_safe.model.model import Model
from prism_safe.numerics.tolerances import MACHINE_EPSILON
from prism_safe.support.arrays import Bools, Floats

_BETS = 1 / np.array([1.01, 1.1, 1.4, 2.2, 5, 14, 50, 200])  # the values of b


class RandomCosts(CostEstimate):
    """An estimate whose bounds are confidence intervals for the means. Samples count once their deployment ends."""

    is_random = True

    def __init__(
        self,
        model: Model,
        bounds: CostBounds,
        depends_on: Sequence[str] | None,
        paid: Bools,
        confidence: float,
        *,
        by_outcome: bool = False,
    ) -> None:
        super().__init__(model, bounds, depends_on, paid, by_outcome=by_outcome)
        self.confidence = confidence
        items = np.flatnonzero(self._per_item(paid))
        # A mean lies within the bounds of all choices of its class, and a sample within those of its own.
        least, most = self.low.copy(), self.high.copy()
        np.minimum.at(least, self.cost_classes[items], self._per_item(bounds.lower)[items])
        np.maximum.at(most, self.cost_classes[items], self._per_item(bounds.upper)[items])
        self.ranges, self._sizes = most - least, np.maximum(np.abs(least), np.abs(most))
        uncertain_classes = max(int(np.count_nonzero(self.low < self.high)), 1)
        self._log_threshold = math.log(2 * uncertain_classes * len(_BETS) / (1 - confidence))
        self.samples, self._squares = Samples.none((self.low + self.high) / 2), np.zeros(len(self.low))

    def see(self, transition: int, cost: float, observed: Observed) -> None:
        choice = self.choice_of_transition(transition)
        if not self.bounds.lower[choice] <= cost <= self.bounds.upper[choice]:
            self.check_bounds(np.array([choice]), np.array([cost]))
        observe(self.samples, self.class_of(transition), transition, cost)

    def news(self, observed: Observed) -> Observed:
        sampled = np.flatnonzero(self.samples.counts)
        counts, sums, squares, witnesses = (array[sampled].tolist() for array in self.samples[:4])
        return Observed(witnesses, sums, by_outcome=True, counts=counts, squares=squares)

    def absorb(self, observed: Observed) -> None:
        counts, sums, squares, _, earlier_counts, earlier_sums = self.samples
        counts[:], sums[:], squares[:] = 0, 0, 0
        classes = self.transition_classes[observed.choices]
        earlier_sums[classes[earlier_counts[classes] == 0]] = 0  # the first samples replace the guess
        np.add.at(earlier_counts, classes, np.array(observed.counts, np.int64))
        np.add.at(earlier_sums, classes, np.array(observed.costs, np.float64))
        np.add.at(self._squares, classes, np.array(observed.squares, np.float64))
        some = np.flatnonzero((earlier_counts > 0) & (self.ranges > 0))
        n, ranges = earlier_counts[some], self.ranges[some]
        variations = np.outer(self._squares[some] / ranges**2, -np.log1p(-_BETS) - _BETS)
        rounding = n * MACHINE_EPSILON * self._sizes[some]
        radii = ranges * ((self._log_threshold + variations) / _BETS).min(axis=1) / n + rounding
        means, low, high = earlier_sums[some] / n, self.low[some], self.high[some]
        # Each interval so far still holds. If they have nothing in common, the unlikely has happened.
        self.low[some], self.high[some] = np.clip(means - radii, low, high), np.clip(means + radii, low, high)

    @property
    def _seen(self) -> Bools:
        return self.samples.earlier_counts > 0

    def means(self) -> Floats:
        """Return the costs for planning at the sample means, or at the middle of the bounds where nothing was seen."""
        means = self.samples.earlier_sums / np.maximum(self.samples.earlier_counts, 1)
        return self.for_planning(np.clip(means, self.low, self.high))
