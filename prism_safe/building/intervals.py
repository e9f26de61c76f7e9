"""An interval model as an MDP with ranges. Its own probabilities are one distribution inside them.

A range that starts at 0 leaves open whether its transition is taken. In a choice that has one, all ranges are cut down
to what the others leave possible, so that each end is met by some distribution. Readers do so with the outcomes, and
drop those that are left with 0 before they follow them. `inside_ranges` does so again once outcomes are merged.

Invariant: a range from 0 has an upper end above 0, so the lower ends of its choice sum to less than 1, and the model's
own distribution gives each transition a positive probability. The ranges of other choices stay as they are written.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Ints


def may_vanish(probability: Range | Fraction) -> bool:
    """Return whether a probability is a range that starts at 0."""
    return isinstance(probability, Range) and probability.low == 0


def within(own: Range | Fraction, total: Range | Fraction) -> Range | Fraction:
    """Return the part of a range at which the others of its choice can make up the rest. All sum to `total`."""
    own, total = Range.of(own), Range.of(total)
    low, high = max(own.low, 1 - (total.high - own.high)), min(own.high, 1 - (total.low - own.low))
    return low if low == high else Range(low, high)


def tightened(values: Sequence[Range | Fraction]) -> Sequence[Range | Fraction]:
    """Return the probabilities of one choice, cut down to what the others leave possible if a range starts at 0."""
    if not any(map(may_vanish, values)):
        return values
    total = sum(values, Fraction(0))
    return [within(value, total) for value in values]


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
            rows[row] = [numbers.setdefault(pair, len(numbers)) for pair in inside([values[i] for i in row])]
        new += rows[row]
    fractions, ranges = zip(*numbers, strict=True)
    return np.array(new, np.int32), fractions, ranges


def inside(values: Sequence[Range | Fraction]) -> list[tuple[Fraction, Range]]:
    """Return each entry of one choice as a probability with its range, such that the probabilities sum to 1."""
    ranges = [Range.of(value).widened(Fraction(0)) for value in tightened(values)]  # which cuts them off at 1
    lows, highs = sum(one.low for one in ranges), sum(one.high for one in ranges)
    share = Fraction(1 - lows) / (highs - lows or 1)
    return [(one.low + share * (one.high - one.low), one) for one in ranges]
