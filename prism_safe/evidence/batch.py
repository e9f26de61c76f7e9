"""Counts of observed steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from prism_safe.support.arrays import Ints

MOST_STEPS = 10**15  # doubles hold counts up to this exactly


class Batch(NamedTuple):
    """How often some transitions of a model were taken. The ranges narrow once for each batch."""

    transitions: Ints
    counts: Ints

    @classmethod
    def of(cls, counts: Mapping[int, int]) -> Batch:
        """Return the batch with these counts by transition, in ascending order and without those that are 0."""
        taken = sorted(transition for transition, count in counts.items() if count)
        return cls(np.array(taken, np.int64), np.array([counts[one] for one in taken], np.int64))
