"""Nature picks each choice's probabilities within their ranges, anew at each step.

The distribution with the greatest expected value gives each successor its lower end, and then hands out the rest to
the successors in the order of their values (order maximisation; Givan, Leach and Dean, 2000). Nature *can* enter
each successor that is listed. Where a range starts at 0 it need not, and may give that successor the probability 0.

`verify` and `check` use this statement of the rule. Synthesis has its own, in `numerics/nature.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.support.arrays import Ints

Numbers = NDArray[Any]  # doubles, fractions or Python's integers


class Nature:
    """The ranges of some distributions, of which the i-th has the entries `offsets[i]:offsets[i + 1]`."""

    def __init__(self, offsets: Ints, lows: Numbers, highs: Numbers, totals: Numbers | int = 1) -> None:
        """Take the ends of each entry's range, and what each distribution sums to."""
        self._lows, lengths = lows, np.diff(offsets)
        spare = np.maximum(totals - np.add.reduceat(lows, offsets[:-1]), 0)
        # Distributions of one length make a matrix, in which sums do not run on from one to the next.
        self._groups = []
        for length in np.unique(lengths):
            entries = offsets[:-1][lengths == length, None] + np.arange(length)
            self._groups.append((entries, highs[entries] - lows[entries], spare[lengths == length, None]))

    def worst(self, values: Numbers) -> Numbers:
        """Return the probability of each entry in the distributions that make the entries' values greatest."""
        probabilities = self._lows.copy()
        for entries, widths, spare in self._groups:
            order = np.argsort(-values[entries], axis=1, kind="stable")
            given = np.minimum(np.cumsum(np.take_along_axis(widths, order, axis=1), axis=1), spare)
            probabilities[np.take_along_axis(entries, order, axis=1)] += np.diff(given, axis=1, prepend=0)
        return probabilities
