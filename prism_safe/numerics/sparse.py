"""A policy's equations by sparse LU, for the cycles that are too large to eliminate and too slow to sweep."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np

from prism_safe.numerics.graph import Graph
from prism_safe.support.arrays import Floats, Ints, spans
from prism_safe.support.limits import interruptible


def leaving_steps(g: Graph, policy: Ints, nodes: Ints) -> Any:
    """A row of probabilities for each of the nodes, without self-loops."""
    from scipy.sparse import csr_array

    entries, rows = spans(g.entry_offsets, policy[nodes])
    moves = g.probabilities[entries] * (g.targets[entries] != np.repeat(nodes, np.diff(rows)))
    return csr_array((moves, g.targets[entries], rows), shape=(len(nodes), len(policy)))


def solve_inside(steps: Any, nodes: Ints, known: Floats, *, forwards: bool = False) -> Floats:
    """The values of the nodes, or `forwards` their visits. A singular matrix gives NaN."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spsolve

    matrix = diags_array(steps.sum(axis=1)) - steps[:, nodes]
    with warnings.catch_warnings(action="ignore"):
        return interruptible(partial(spsolve, (matrix.T if forwards else matrix).tocsc(), known))
