"""The direct solver: sparse state elimination, after Grassmann, Taksar and Heyman.

It factors a system into a lower and an upper triangle, row by row. Each pivot is computed as the sum of the
probabilities that remain in its row. So nothing is ever subtracted, and every unknown has a small relative error,
even if the component is left only once in 1e30 steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.numerics.equations.system import System
from prism_safe.numerics.kernel import kernel
from prism_safe.numerics.tolerances import TINY
from prism_safe.support.arrays import Floats, Ints

# The limits of `factor_quickly`, as operations and as entries of the factors.
_QUICK_WORK, _QUICK_FILL = 24, 8  # operations and entries for each entry of the system
_SMALL_WORK, _SMALL_FILL = 500_000, 60_000  # further operations and entries that any system may take


class Factors(NamedTuple):
    """The LU factors of a system, as sparse rows.

    Row i has its lower triangle from `offsets[2i]` on, and its upper one from `offsets[2i + 1]` on.
    """

    offsets: Ints
    columns: Ints
    shares: Floats
    pivots: Floats
    complete: bool  # False if a limit was reached, which leaves the rest useless


@kernel
def factor_quickly(system: System) -> Factors:
    """Factor a system in its own order, unless that takes more than some dozen operations for each entry."""
    entries = len(system.columns)
    return factor(system, _QUICK_WORK * entries + _SMALL_WORK, _QUICK_FILL * entries + _SMALL_FILL)


@kernel
def factor(system: System, work: int, fill: int) -> Factors:
    """Factor a system in its own order, with at most `work` operations and `fill` entries in the factors."""
    size = len(system.leaves)
    room, reserve = min(fill, size * size), 0.8 * work / size  # the first rows may not use up the work of all
    offsets, pivots, exits = np.zeros(2 * size + 1, np.int64), np.empty(size), np.empty(size)
    columns, shares = np.empty(room + size, np.int32), np.empty(room + size)
    row, later, count = np.zeros(size), np.empty(size, np.int32), 0
    for i in range(size):
        first, ahead, leaving = i, 0, system.exits[i]
        for e in range(system.offsets[i], system.offsets[i + 1]):
            column = system.columns[e]
            if column > i and row[column] == 0 and system.shares[e] > 0:
                later[ahead] = column
                ahead += 1
            row[column] += system.shares[e]
            first = min(first, column)
        for j in range(first, i):
            share = row[j]
            if share > 0:
                row[j], columns[count], shares[count] = 0.0, j, share
                count += 1
                leaving += share * exits[j]
                work -= offsets[2 * j + 2] - offsets[2 * j + 1] + 3
                # Unsigned indices spare the test for a negative one.
                for k in range(np.uint64(offsets[2 * j + 1]), np.uint64(offsets[2 * j + 2])):
                    target, gain = np.uint32(columns[k]), share * shares[k]
                    if row[target] == 0 and target > i and gain > 0:
                        later[ahead] = target
                        ahead += 1
                    row[target] += gain
        row[i], pivot, offsets[2 * i + 1] = 0.0, leaving, count
        for k in range(ahead):
            pivot += row[later[k]]
        pivots[i] = pivot = max(pivot, TINY)
        for k in range(ahead):
            columns[count], shares[count], row[later[k]] = later[k], row[later[k]] / pivot, 0.0
            count += 1
        offsets[2 * i + 2], exits[i] = count, leaving / pivot
        work -= (i - first) // 4
        if work < reserve * (size - 1 - i) or count > room:
            return Factors(offsets, columns, shares, pivots, False)
    return Factors(offsets, columns, shares, pivots, True)


@kernel
def substitute(factors: Factors, x: Floats) -> None:
    """Turn the known terms `x` into the values of the unknowns, in place."""
    offsets, columns, shares, pivots, _ = factors
    for i in range(len(x)):
        total = x[i]
        for k in range(offsets[2 * i], offsets[2 * i + 1]):
            total += shares[k] * x[columns[k]]
        x[i] = total / pivots[i]
    for i in range(len(x) - 1, -1, -1):
        total = x[i]
        for k in range(offsets[2 * i + 1], offsets[2 * i + 2]):
            total += shares[k] * x[columns[k]]
        x[i] = total


@kernel
def substitute_forwards(factors: Factors, x: Floats) -> None:
    """Turn how often each node is entered from outside into how often it is visited, in place."""
    offsets, columns, shares, pivots, _ = factors
    for i in range(len(x)):
        for k in range(offsets[2 * i + 1], offsets[2 * i + 2]):
            x[columns[k]] += shares[k] * x[i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= pivots[i]
        for k in range(offsets[2 * i], offsets[2 * i + 1]):
            x[columns[k]] += shares[k] * x[i]
