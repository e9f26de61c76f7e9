"""What is kept of the costs that were drawn: for each class, three numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.numerics.kernel import inner_kernel, kernel
from prism_safe.support.arrays import Floats, Ints


class Samples(NamedTuple):
    """Running totals of the costs drawn, with an item for each cost class in each array.

    `counts`, `sums` and `squares` cover the present deployment. The totals of earlier deployments are needed for the
    mean before each sample.
    """

    counts: Ints
    sums: Floats
    squares: Floats  # of each sample's distance from the mean before it
    witnesses: Ints  # the first transition of the model that gave a sample
    earlier_counts: Ints
    earlier_sums: Floats  # for a class with no earlier sample, a guess at its mean

    @classmethod
    def none(cls, guesses: Floats) -> Samples:
        """Return the totals before any sample, with a guess at the mean of each class."""
        ints, floats = np.zeros(len(guesses), np.int64), np.zeros(len(guesses))
        return cls(ints.copy(), floats.copy(), floats.copy(), ints.copy(), ints.copy(), guesses.copy())


@inner_kernel
def add_sample(samples: Samples, cost_class: int, transition: int, cost: float) -> None:
    """Add a cost that a transition gave to the totals of its class."""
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
    """Add a sample from Python. Kernels inline `add_sample` instead."""
    add_sample(samples, cost_class, transition, cost)
