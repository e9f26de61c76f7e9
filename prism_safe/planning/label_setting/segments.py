"""The ways from one node to the next at which all runs that are still undecided meet again.

A segment fixes choices, node by node, until at most one node is reached that has no choice yet and where both cost
and risk are open: its end. A plain step is a segment, and so is a whole lap on slippery ground. Every deterministic
scheduler starts with one of a node's segments, and has there the cost `cost + mass * (its cost from the end)`, and
the risk likewise.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import inner_kernel, kernel
from prism_safe.numerics.tolerances import FAR_FROM_UNDERFLOW, MACHINE_EPSILON, OUTWARD_ROUNDING, TINY
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import interruptible

_NODES = 64  # the most nodes that a segment may touch
_SEGMENTS = 4096  # the most segments that a node may have
_BRIEF_WORK = 2e7  # operations for one node that take only a moment, and so need not be interruptible
_MOST_WORK = 2e9  # the most operations for one node, which may be left running after an interrupt
_STEP_WORK = 60  # operations for fixing a choice, besides the elimination

# The columns of a row of the elimination: cost, risk, the probability of leaving the undecided nodes, and from _FIRST
# on the probability of each node that has been touched.
COST, RISK, _SETTLED, _FIRST = 0, 1, 2, 3
MASS = 2  # in a finished segment, the column for the probability of reaching its end


class Setting(NamedTuple):
    """What the enumeration of segments needs to know, which is the same from every node."""

    mask: Bools
    costs: Floats
    position: Ints  # from the start towards the goal; -1 where only cost or only risk is left to decide
    stage: Ints  # a segment does not end in the stage of a node that it has fixed
    weights: Floats  # rows of (for cost, for risk). Row `COST` is (1, 0), and row `RISK` is (0, 1)
    least: Floats  # for each node and row of weights, a proven lower bound on the weighted sum from there


class Segments(NamedTuple):
    """The segments from one node, with a row of each array for each of them."""

    ends: Ints  # each segment's end, or -1 if it settles all runs
    values: Floats  # rows of cost, risk and mass, each rounded down
    choices: Ints  # rows, filled up with -1


def segments_from(
    g: Graph, setting: Setting, node: int, labels: Floats, work: float
) -> tuple[Segments | None, float]:
    """Return the segments from a node that may keep one of the labels, and the work that this took.

    `labels` has rows of the cost and risk that are left. A segment is left out if another leaves more of each label
    at the same end. The segments are None if they are too many or too long.
    """
    run = partial(_enumerate, g, setting, node, labels)
    found, complete, spent = run(min(work, _BRIEF_WORK))
    if not complete and _BRIEF_WORK < spent < work:
        found, complete, spent = interruptible(partial(run, min(work, _MOST_WORK)))
    return (found if complete else None), spent


@kernel
def _enumerate(
    g: Graph, setting: Setting, start: int, labels: Floats, work: float
) -> tuple[Segments, bool, float]:
    """Return the segments that a depth-first search finds, whether the search was complete, and its work.

    `tables[d, i]` says where runs from the i-th fixed node end, once d + 1 nodes are fixed.
    """
    found = Segments(
        np.empty(_SEGMENTS, np.int64), np.empty((_SEGMENTS, 3)), np.empty((_SEGMENTS, _NODES), np.int32)
    )
    allowed, extremes = _allowances(setting.weights, labels)
    tables = np.empty((_NODES, _NODES, _FIRST + _NODES))
    nodes, touched = np.empty(_NODES, np.int64), np.empty(_NODES + 1, np.int64)
    slots, choices = np.empty(_NODES, np.int64), np.empty(_NODES, np.int64)  # one for each fixed node
    nodes[0], touched[0], slots[0], choices[0] = start, 1, 0, g.choice_offsets[start] - 1
    depth, count, spent, widest = 0, 0, 0.0, 0
    while depth >= 0 and spent <= work and count < _SEGMENTS:
        choices[depth] += 1
        choice = choices[depth]
        if choice == g.choice_offsets[nodes[slots[depth]] + 1]:
            depth -= 1
            continue
        if not setting.mask[choice]:
            continue
        size = _fix(g, setting, tables, (nodes, slots), choice, (depth, touched[depth]))
        if size < 0:
            break
        spent += _STEP_WORK + (depth + 4) * size
        if size == 0:
            continue
        # `FAR_FROM_UNDERFLOW` in `tolerances.py` has the argument for this factor.
        widest = max(widest, g.entry_offsets[choice + 1] - g.entry_offsets[choice])
        down = 1 - (depth + 2) ** 3 * (widest + size + 8) * MACHINE_EPSILON
        fits = True
        for k in range(len(allowed)):
            total = setting.weights[k, COST] * tables[depth, 0, COST]
            total += setting.weights[k, RISK] * tables[depth, 0, RISK]
            for j in range(size):
                total += tables[depth, 0, _FIRST + j] * setting.least[nodes[j], k]
            fits &= total * down <= allowed[k]
        if not fits:
            continue
        ends, last = 0, -1
        for j in range(size):
            if tables[depth, 0, _FIRST + j] > 0:
                ends += 1
                if last < 0 or setting.position[nodes[j]] < setting.position[nodes[last]]:
                    last = j
        goes_on = ends > 1
        for i in range(depth + 1 if ends == 1 else 0):
            goes_on |= setting.stage[nodes[slots[i]]] == setting.stage[nodes[last]]
        if goes_on:  # fix the node that is nearest to the start next
            depth += 1
            touched[depth], slots[depth], choices[depth] = size, last, g.choice_offsets[nodes[last]] - 1
            continue
        found.ends[count] = nodes[last] if ends else -1
        found.values[count, COST] = tables[depth, 0, COST] * down
        found.values[count, RISK] = tables[depth, 0, RISK] * down
        mass = tables[depth, 0, _FIRST + last] * down if ends else 1.0  # without an end, it scales nothing
        found.values[count, MASS] = mass if tables[depth, 0, _SETTLED] > 0 else 1.0
        for i in range(_NODES):
            found.choices[count, i] = choices[i] if i <= depth else -1
        count, compared = _insert(found, count, extremes)
        spent += 4 * compared
    return Segments(found.ends[:count], found.values[:count], found.choices[:count]), depth < 0, spent


@inner_kernel
def _allowances(weights: Floats, labels: Floats) -> tuple[Floats, Floats]:
    """Return the most that any label allows for each row of weights, and the labels' ranges of cost and of risk."""
    allowed, extremes = np.empty(len(weights)), np.empty((2, 2))
    for k in range(len(weights)):
        allowed[k] = 0.0
        for i in range(len(labels)):
            total = weights[k, COST] * labels[i, COST] + weights[k, RISK] * labels[i, RISK]
            allowed[k] = max(allowed[k], total * (1 + OUTWARD_ROUNDING) + TINY)
    for k in range(2):
        extremes[k, 0], extremes[k, 1] = labels[0, k], allowed[k]
        for i in range(len(labels)):
            extremes[k, 0] = min(extremes[k, 0], labels[i, k])
    return allowed, extremes


@inner_kernel
def _fix(
    g: Graph, setting: Setting, tables: Floats, local: tuple[Ints, Ints], choice: int, level: tuple[int, int]
) -> int:
    """Fix a choice and eliminate its node, without subtracting. Return how many nodes have been touched now.

    That is 0 if the choice closes a cycle that is never left, and -1 if the tables or doubles do not suffice.
    """
    (nodes, slots), (depth, before) = local, level
    size, own = before, _FIRST + slots[depth]
    for j in range(_FIRST + size):
        tables[depth, depth, j] = 0.0
    tables[depth, depth, COST] = setting.costs[choice]
    for e in range(g.entry_offsets[choice], g.entry_offsets[choice + 1]):
        target, p = g.targets[e], g.probabilities[e]
        if p < FAR_FROM_UNDERFLOW:
            return -1
        if setting.position[target] < 0:
            tables[depth, depth, COST] += p * setting.least[target, COST]
            tables[depth, depth, RISK] += p * setting.least[target, RISK]
            tables[depth, depth, _SETTLED] += p
            continue
        slot = fixed = 0
        while slot < size and nodes[slot] != target:
            slot += 1
        if slot == size:
            if size == _NODES:
                return -1
            nodes[size], tables[depth, depth, _FIRST + size] = target, 0.0
            size += 1
        while fixed < depth and slots[fixed] != slot:
            fixed += 1
        if fixed == depth:
            tables[depth, depth, _FIRST + slot] += p
        else:
            for j in range(_FIRST + before):
                tables[depth, depth, j] += p * tables[depth - 1, fixed, j]
    tables[depth, depth, own], leaves = 0.0, 0.0
    for j in range(_SETTLED, _FIRST + size):
        leaves += tables[depth, depth, j]
    if leaves == 0:
        return 0
    extreme = tables[depth, depth, COST] * FAR_FROM_UNDERFLOW > 1
    for j in range(_FIRST + size):
        extreme |= 0 < tables[depth, depth, j] < FAR_FROM_UNDERFLOW
        tables[depth, depth, j] /= leaves
    for i in range(depth):
        share = tables[depth - 1, i, own]
        extreme |= 0 < share < FAR_FROM_UNDERFLOW
        for j in range(_FIRST + before):
            tables[depth, i, j] = tables[depth - 1, i, j] + share * tables[depth, depth, j]
        for j in range(_FIRST + before, _FIRST + size):
            tables[depth, i, j] = share * tables[depth, depth, j]
        tables[depth, i, own] = 0.0
    return -1 if extreme else size


@kernel
def _insert(found: Segments, new: int, extremes: Floats) -> tuple[int, int]:
    """Keep the last segment unless another covers it, and drop those that it covers.

    Return how many segments are left, and how many comparisons were made.
    """
    # A segment of a single choice covers no other, since it may be redone exactly.
    ends, values, choices = found
    for i in range(new - 1, -1, -1):
        if ends[i] == ends[new] and choices[i, 1] >= 0 and _covers(values, i, new, extremes):
            return new, new - i
    count = 0
    for i in range(new + 1):
        if i == new or ends[i] != ends[new] or choices[new, 1] < 0 or not _covers(values, new, i, extremes):
            if count < i:
                ends[count] = ends[i]
                for k in range(3):
                    values[count, k] = values[i, k]
                for k in range(_NODES):
                    choices[count, k] = choices[i, k]
            count += 1
    return count, 3 * new


@inner_kernel
def _covers(values: Floats, a: int, b: int, extremes: Floats) -> bool:
    """Return whether segment a certainly leaves no less of each label than segment b.

    What is left is `(label - value) / mass`. That is linear in the label, so the extremes decide.
    """
    mass_a, mass_b = values[a, MASS], values[b, MASS]
    if mass_a == mass_b:
        return bool(values[a, COST] <= values[b, COST] and values[a, RISK] <= values[b, RISK])
    for k in range(2):
        for j in range(2):
            more = extremes[k, j] * mass_b + values[b, k] * mass_a
            if not more > (extremes[k, j] * mass_a + values[a, k] * mass_b) * (1 + OUTWARD_ROUNDING) + TINY:
                return False
    return True
