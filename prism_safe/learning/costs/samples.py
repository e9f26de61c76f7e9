"""What is kept of the costs that were drawn: for each class, three numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.numerics.kernel import inner_kernel, kernel
from prism_safe.support.arrays import Floats, Ints


class Samples(NamedTuple):
    """The first three are of the present deployment, and the last two make the mean before each sample."""

    counts: Ints
    sums: Floats
    squares: Floats  # of each sample's distance from the mean before it
    witnesses: Ints  # the first transition of the model that gave one
    earlier_counts: Ints
    earlier_sums: Floats  # with no sample, a guess

    @classmethod
    def none(cls, guesses: Floats) -> Samples:
        counts = np.zeros(len(guesses), np.int64)
        return cls(
            counts,
            np.zeros(len(guesses)),
            np.zeros(len(guesses)),
            counts.copy(),
            counts.copy(),
            guesses.copy(),
        )


@inner_kernel
def add_sample(samples: Samples, cost_class: int, transition: int, cost: float) -> None:
    own, earlier = samples.counts[cost_class], samples.earlier_counts[cost_class]
    before = samples.earlier_sums[cost_class]
    if own + earlier:
        before = (samples.sums[cost_class] + (before if earlier else 0.0)) / (own + earlier)
    if not own:
        samples.witnesses[cost_class] = transition
    samples.counts[cost_class] += 1
    samples.sums[cost_class] += cost
    samples.squares[cost_class] += (cost - before) ** 2


@kernel
def observe(samples: Samples, cost_class: int, transition: int, cost: float) -> None:
    add_sample(samples, cost_class, transition, cost)
