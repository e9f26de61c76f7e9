"""Names for the array types, and helpers for sparse rows that are stored as offsets."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]


def offsets_of(lengths: Ints) -> Ints:
    """Return the offsets at which rows of these lengths begin, followed by the end of the last row."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def spans(offsets: Ints, items: Ints) -> tuple[Ints, Ints]:
    """Return the indices `offsets[i]:offsets[i + 1]` of all the items, concatenated, and the offsets into those."""
    lengths = offsets[items + 1] - offsets[items]
    packed = offsets_of(lengths)
    return np.repeat(offsets[items] - packed[:-1], lengths) + np.arange(packed[-1]), packed


def spread(seeds: Bools, tails: Ints, heads: Ints) -> Bools:
    """Return a mask of the seeds and all that they reach along the edges from `tails[i]` to `heads[i]`."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    root = len(seeds)  # an extra vertex with an edge to each seed
    firsts = np.flatnonzero(seeds)
    edges = np.append(tails, np.full(len(firsts), root)), np.append(heads, firsts)
    graph = csr_array((np.ones(len(edges[0])), edges), shape=(root + 1, root + 1))
    found = np.zeros(root + 1, np.bool_)
    found[breadth_first_order(graph, root, return_predecessors=False)] = True
    return found[:root]
