"""The linear equations for the risks in a Markov chain, in whole numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prism_safe.shields.table import Integers
from prism_safe.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class System:
    """The equations `scales[i]·x[i] - Σ weights[e]·x[columns[e]] = hits[i]`, with e in `rows[i]:rows[i + 1]`.

    Column -1 leaves the system and counts 0. Each unknown has a path to a hit, so there is one solution.
    """

    rows: Ints
    columns: Ints
    weights: Integers
    scales: Integers
    hits: Integers
    entries: Ints  # the table's entry for each unknown but the last

    @property
    def initial(self) -> int:
        """The unknown of the draw of a start state."""
        return len(self.entries)

    def left(self, x: Integers) -> Integers:
        """Return the exact left-hand sides for the values `x`."""
        return self.scales * x - np.add.reduceat(self.weights * np.append(x, 0)[self.columns], self.rows[:-1])

    def solver(self) -> Callable[[Floats], Floats]:
        """Return a function that solves in doubles, for right-hand sides divided by `scales`.

        Its answers are only proposals. They are NaN if rounding makes the matrix singular.
        """
        from scipy.sparse import csc_array, diags_array
        from scipy.sparse.linalg import splu

        size = len(self.scales)
        sources = np.repeat(np.arange(size), np.diff(self.rows))
        moves = (self.weights / self.scales[sources]).astype(float) * (self.columns != sources)
        inside = self.columns >= 0
        steps = csc_array((moves[inside], (sources[inside], self.columns[inside])), shape=(size, size))
        try:
            return splu((diags_array(np.bincount(sources, moves)) - steps).tocsc()).solve
        except RuntimeError:  # singular after rounding
            return lambda sides: sides * np.nan
