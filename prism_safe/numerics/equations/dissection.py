"""An order of elimination that keeps the factors sparse: George and Liu's automatic nested dissection.

A level of a breadth-first search cuts a connected part in two. Its nodes are eliminated last, so the two sides never
fill each other in, and each side is cut in turn. A grid of n nodes then takes n^1.5 operations in place of n².
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.equations.system import System
from prism_safe.numerics.kernel import kernel, sub_kernel
from prism_safe.support.arrays import Ints

_SMALLEST_PART = 24  # a part with at most this many nodes is not cut
_LARGER_SIDE = 0.75  # the greatest share of a part that a cut may leave on one side
_HUB = 20  # a node with more than this many times the mean number of neighbours is eliminated last
_DONE = -1  # stands for the part of a node that is a hub, or in a cut


@kernel
def dissect(system: System, most_work: float) -> tuple[Ints, float]:
    """Return an order of the unknowns, and about how many operations elimination takes in it.

    Once those pass `most_work`, the order is left unfinished.
    """
    size, neighbours = len(system.leaves), _undirected(system)
    order, queue, level = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int32)
    part, widths = np.zeros(size, np.int64), np.empty(size + 1, np.int64)
    # A node that many lead to, such as a start to which runs fall back, would put all nodes in three levels.
    offsets, plain, hubs = neighbours[0], 0, 0
    for node in range(size):
        if (offsets[node + 1] - offsets[node]) * size > _HUB * offsets[size]:
            hubs += 1
            order[size - hubs], part[node] = node, _DONE
        else:
            order[plain] = node
            plain += 1
    waiting = np.empty((size + 1, 2), np.int64)  # ranges of `order`, each of which is one part
    waiting[0, 0], waiting[0, 1], height, parts, work = 0, plain, 1, 0, float(hubs) ** 3
    while height and work <= most_work:
        height -= 1
        low, high = waiting[height, 0], waiting[height, 1]
        own, end = part[order[low]], low
        for i in range(low, high):  # each connected piece is searched twice, the second time from its rim
            if part[order[i]] != own:
                continue
            start, parts = end, parts + 2
            end = _search(neighbours, order[i], parts - 1, (part, level, queue), start)
            if end - start <= _SMALLEST_PART:
                continue
            _search(neighbours, queue[end - 1], parts, (part, level, queue), start)
            kept = start + _cut(queue[start:end], level, part, widths)
            work += 2.0 * (end - kept) ** 3 + 20.0 * (end - start)
            waiting[height, 0], waiting[height, 1] = start, kept
            height += 1
        for i in range(low, high):
            order[i] = queue[i]
    return order, work


@sub_kernel
def _undirected(system: System) -> tuple[Ints, Ints]:
    """Return the offsets and the neighbours of the system's graph, with each entry as an edge in both directions."""
    size = len(system.leaves)
    offsets, neighbours = np.zeros(size + 2, np.int64), np.empty(2 * len(system.columns), np.int32)
    for i in range(size):
        offsets[i + 2] += system.offsets[i + 1] - system.offsets[i]
    for column in system.columns:
        offsets[column + 2] += 1
    for i in range(size):
        offsets[i + 2] += offsets[i + 1]
    for i in range(size):
        for e in range(system.offsets[i], system.offsets[i + 1]):
            column = system.columns[e]
            neighbours[offsets[i + 1]], neighbours[offsets[column + 1]] = column, i
            offsets[i + 1] += 1
            offsets[column + 1] += 1
    return offsets, neighbours


@sub_kernel
def _search(
    graph: tuple[Ints, Ints], root: int, new_part: int, arrays: tuple[Ints, Ints, Ints], start: int
) -> int:
    """Move what the root reaches within its part to a new part, and queue it by level. Return the queue's end."""
    (offsets, neighbours), (part, level, queue) = graph, arrays
    own, head, end = part[root], start, start + 1
    queue[start], part[root], level[root] = root, new_part, 0
    while head < end:
        node = queue[head]
        head += 1
        for e in range(offsets[node], offsets[node + 1]):
            other = neighbours[e]
            if part[other] == own:
                queue[end], part[other], level[other] = other, new_part, level[node] + 1
                end += 1
    return end


@sub_kernel
def _cut(nodes: Ints, level: Ints, part: Ints, widths: Ints) -> int:
    """Move the narrowest of the middle levels to the end of `nodes`, and return how many nodes are before it."""
    depth = level[nodes[-1]] + 1
    for k in range(depth):
        widths[k] = 0
    for node in nodes:
        widths[level[node]] += 1
    least, first, width, before = np.inf, 0, 0, 0
    for k in range(depth):
        after = len(nodes) - before - widths[k]
        score = widths[k] / ((before + 0.5) * (after + 0.5))
        if score < least and max(before, after) <= _LARGER_SIDE * len(nodes):
            least, first, width = score, before, widths[k]
        before += widths[k]
    for i in range(first, first + width):
        part[nodes[i]] = _DONE
    for i in range(first, len(nodes) - width):
        nodes[i], nodes[i + width] = nodes[i + width], nodes[i]
    return len(nodes) - width
