"""An interval model as an MDP with ranges. Its own probabilities are one distribution inside them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Ints


def inside_ranges(
    entry_offsets: Ints, ids: Ints, values: Sequence[Range | Fraction]
) -> tuple[Ints, tuple[Fraction, ...], tuple[Range, ...]]:
    """Pick one distribution for each choice, and return the `probability_ids`, `fractions` and `ranges` of an `Mdp`.

    Entry e is written as `values[ids[e]]`. All probabilities of a choice lie equally far into their ranges.
    """
    numbers: dict[tuple[Fraction, Range], int] = {}
    rows: dict[tuple[int, ...], list[int]] = {}
    old, new = ids.tolist(), []
    for first, last in itertools.pairwise(entry_offsets.tolist()):
        if (row := tuple(old[first:last])) not in rows:
            rows[row] = [numbers.setdefault(pair, len(numbers)) for pair in _row([values[i] for i in row])]
        new += rows[row]
    fractions, ranges = zip(*numbers, strict=True)
    return np.array(new, np.int32), fractions, ranges


def _row(values: Sequence[Range | Fraction]) -> list[tuple[Fraction, Range]]:
    """Return each entry of one choice as a probability with its range, such that the probabilities sum to 1."""
    ranges = [Range.of(value).widened(Fraction(0)) for value in values]  # which cuts them off at 1
    lows, highs = sum(one.low for one in ranges), sum(one.high for one in ranges)
    share = Fraction(1 - lows) / (highs - lows or 1)
    return [(one.low + share * (one.high - one.low), one) for one in ranges]
