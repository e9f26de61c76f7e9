"""The equations of one component, as a sparse matrix of their own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import kernel
from prism_safe.support.arrays import Floats, Ints, offsets_of, spans


class System(NamedTuple):
    """The equations `leaves[i]·x[i] = known[i] + Σ shares·x[columns]`, with a sum over the entries of row i.

    Self-loops are left out. `leaves` is the probability of moving on, and `exits` that of leaving the component.
    Both are sums of probabilities and never differences from 1, so they are precise however small they are.
    """

    offsets: Ints
    columns: Ints
    shares: Floats
    leaves: Floats
    exits: Floats


@kernel
def extract(g: Graph, policy: Ints, nodes: Ints, slots: Ints) -> System:
    """Return the equations of some nodes under a policy, numbered in the order of `nodes`.

    `slots` is scratch space with a 0 for each node of the graph, before the call and after it.
    """
    size, entries = len(nodes), 0
    for i in range(size):
        slots[nodes[i]] = i + 1
        entries += g.entry_offsets[policy[nodes[i]] + 1] - g.entry_offsets[policy[nodes[i]]]
    offsets, columns, shares = np.zeros(size + 1, np.int64), np.empty(entries, np.int32), np.empty(entries)
    leaves, exits, count = np.zeros(size), np.zeros(size), 0
    for i in range(size):
        choice = policy[nodes[i]]
        for e in range(g.entry_offsets[choice], g.entry_offsets[choice + 1]):
            column = slots[g.targets[e]] - 1
            if column == i:
                continue
            leaves[i] += g.probabilities[e]
            if column < 0:
                exits[i] += g.probabilities[e]
            else:
                columns[count], shares[count] = column, g.probabilities[e]
                count += 1
        offsets[i + 1] = count
    for node in nodes:
        slots[node] = 0
    return System(offsets, columns[:count], shares[:count], leaves, exits)


def reordered(system: System, order: Ints) -> System:
    """Return the same equations, with the old unknown `order[i]` as number i."""
    entries, offsets = spans(system.offsets, order)
    numbers = np.empty(len(order), np.int32)
    numbers[order] = np.arange(len(order))
    columns = numbers[system.columns[entries]]
    return System(offsets, columns, system.shares[entries], system.leaves[order], system.exits[order])


def transposed(system: System) -> System:
    """Return the equations for visits in place of values, with the unknowns numbered from the last to the first.

    Visits flow the other way than values, and so a sweep in the new order again follows the flow.
    """
    last = len(system.leaves) - 1
    rows = last - system.columns
    columns = np.repeat(np.arange(last, -1, -1, dtype=np.int32), np.diff(system.offsets))
    order = np.argsort(rows, kind="stable")
    offsets = offsets_of(np.bincount(rows, minlength=last + 1))
    return System(offsets, columns[order], system.shares[order], system.leaves[::-1].copy(), np.zeros(0))
