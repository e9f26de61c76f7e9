"""The progress of `learn`, on its bar."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from prism_safe.numerics.tolerances import DEFAULT_GAP, LEAST_GAP
from prism_safe.support.progress import Bar

if TYPE_CHECKING:
    from prism_safe.learning.checkpoints.journal import Iteration


class Deployments:
    """Shows the bounds after each deployment. The bar fills as they close to a `gap`, on a logarithmic scale."""

    def __init__(self, bar: Bar, gap: float | None) -> None:
        self._bar, self._count = bar, 0
        self._gap = max(DEFAULT_GAP if gap is None else gap, LEAST_GAP)

    def __call__(self, row: Iteration) -> None:
        self._count += 1
        size = max(abs(row.lower), abs(row.upper))
        gap = 1 if math.isinf(size) else min(1, max((row.upper - row.lower) / (size or 1), self._gap))
        share = math.log(gap) / math.log(self._gap) if self._gap < 1 else 1
        self._bar.say(f"deployment {self._count}: {row.lower:.6g} to {row.upper:.6g}", max(share, 0.01))
