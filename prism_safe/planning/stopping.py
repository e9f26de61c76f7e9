"""When a search for a cheap scheduler is over."""

from __future__ import annotations

import math
from dataclasses import dataclass

from prism_safe.model.problem import Threshold
from prism_safe.numerics.tolerances import GAP_RESERVE, LEAST_GAP, OUTWARD_ROUNDING, TINY
from prism_safe.support.errors import LimitReached


class Settled(LimitReached):
    """The end of a run against nature in which nothing more can be gained, or no scheduler can be safe."""


@dataclass(frozen=True)
class StoppingCriterion:
    """The relative gap to close, or the objective's threshold κ (`bound`) to meet or refute."""

    gap: float
    bound: Threshold | None = None
    offset: float = 0.0  # the gap is relative to the reduced cost plus this
    resolution: float = 0.0  # an absolute gap that counts as closed

    def met(self, upper: float) -> bool:
        """Return whether there is a threshold κ and an upper bound meets it.

        A cost of exactly κ has the nearest double as its upper bound, and that may lie just above κ.
        """
        if self.bound is None:
            return False
        return self.bound.admits(upper) or (upper == float(self.bound.value) and not self.bound.strict)

    def refuted(self, lower: float) -> bool:
        """Return whether there is a threshold κ and a lower bound shows that no scheduler meets it."""
        return self.bound is not None and not self.bound.admits(lower)

    def cutoff(self, upper: float) -> float:
        """Return the lower bound that would end the search, given the upper bound."""
        if math.isinf(upper):
            return upper
        if self.met(upper):
            return 0.0
        share = self._share(upper)
        cutoff = upper * (1 - share * (1 - GAP_RESERVE)) if share < 1 else 0.0
        if self.bound is None:
            return cutoff
        refuting = float(self.bound.value) * (1 + OUTWARD_ROUNDING) + TINY
        return max(cutoff, min(refuting, upper * (1 - LEAST_GAP)))

    def precision(self, cost: float) -> float:
        """Return the relative gap that matters around a cost, which is narrower near κ."""
        if self.bound is None or not 0 < cost < math.inf:
            return self._share(cost)
        return max(min(self._share(cost), abs(float(self.bound.value) - cost) / cost), LEAST_GAP)

    def _share(self, cost: float) -> float:
        """Return the gap as a share of a reduced cost."""
        if not 0 < cost < math.inf:
            return max(self.gap, LEAST_GAP)
        return min(1.0, max(self.gap * (abs(cost + self.offset) / cost), LEAST_GAP, self.resolution / cost))
