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

_NODES = 64  # the most that a segment may touch
_SEGMENTS = 4096  # the most that a node may have
_BRIEF_WORK, _MOST_WORK = 2e7, 2e9  # for one node: what takes a moment, and what may be left running
_STEP_WORK = 60  # of fixing a choice, besides the elimination

# The columns of a row of the elimination. After these comes the probability of each node that has been touched.
COST, RISK, _SETTLED, _FIRST = 0, 1, 2, 3
MASS = 2  # a finished segment has this in place of the rest


class Setting(NamedTuple):
    """What stays the same for all nodes."""

    mask: Bools
    costs: Floats
    position: Ints  # from the start towards the goal; -1 where only cost or only risk is left to decide
    stage: Ints  # a segment does not end in the stage of a node that it has fixed
    weights: Floats  # rows of (for cost, for risk). Row `COST` is (1, 0), and row `RISK` is (0, 1)
    least: Floats  # for each node and row of weights, a proven lower bound on the weighted sum from there


class Segments(NamedTuple):
    ends: Ints  # -1 for none
    values: Floats  # rows of cost, risk and mass, each rounded down
    choices: Ints  # rows, filled up with -1


def segments_from(
    g: Graph, setting: Setting, node: int, budgets: Floats, work: float
) -> tuple[Segments | None, float]:
    """The segments that may keep one of the budgets, which are rows of cost and risk, and the work that it took.

    One is left out if another leaves more of each budget at the same end. None means that they are too many or long.
    """
    run = partial(_enumerate, g, setting, node, budgets)
    found, complete, spent = run(min(work, _BRIEF_WORK))
    if not complete and _BRIEF_WORK < spent < work:
        found, complete, spent = interruptible(partial(run, min(work, _MOST_WORK)))
    return (found if complete else None), spent


@kernel
def _enumerate(
    g: Graph, setting: Setting, start: int, budgets: Floats, work: float
) -> tuple[Segments, bool, float]:
    """Depth-first search. `tables[d, i]` says where runs from the i-th fixed node end, once d + 1 are fixed."""
    found = Segments(
        np.empty(_SEGMENTS, np.int64), np.empty((_SEGMENTS, 3)), np.empty((_SEGMENTS, _NODES), np.int32)
    )
    allowed, extremes = _allowances(setting.weights, budgets)
    tables = np.empty((_NODES, _NODES, _FIRST + _NODES))
    nodes, touched = np.empty(_NODES, np.int64), np.empty(_NODES + 1, np.int64)
    places, choices = np.empty(_NODES, np.int64), np.empty(_NODES, np.int64)  # of the fixed nodes
    nodes[0], touched[0], places[0], choices[0] = start, 1, 0, g.choice_offsets[start] - 1
    depth, count, spent, widest = 0, 0, 0.0, 0
    while depth >= 0 and spent <= work and count < _SEGMENTS:
        choices[depth] += 1
        choice = choices[depth]
        if choice == g.choice_offsets[nodes[places[depth]] + 1]:
            depth -= 1
            continue
        if not setting.mask[choice]:
            continue
        size = _fix(g, setting, tables, (nodes, places), choice, (depth, touched[depth]))
        if size < 0:
            break
        spent += _STEP_WORK + (depth + 4) * size
        if size == 0:
            continue
        # The tolerances' file has the argument for this factor.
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
            goes_on |= setting.stage[nodes[places[i]]] == setting.stage[nodes[last]]
        if goes_on:  # with the run that lags most
            depth += 1
            touched[depth], places[depth], choices[depth] = size, last, g.choice_offsets[nodes[last]] - 1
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
def _allowances(weights: Floats, budgets: Floats) -> tuple[Floats, Floats]:
    """The most that a budget allows for each row of weights; and the least and most cost and risk of one."""
    allowed, extremes = np.empty(len(weights)), np.empty((2, 2))
    for k in range(len(weights)):
        allowed[k] = 0.0
        for i in range(len(budgets)):
            total = weights[k, COST] * budgets[i, COST] + weights[k, RISK] * budgets[i, RISK]
            allowed[k] = max(allowed[k], total * (1 + OUTWARD_ROUNDING) + TINY)
    for k in range(2):
        extremes[k, 0], extremes[k, 1] = budgets[0, k], allowed[k]
        for i in range(len(budgets)):
            extremes[k, 0] = min(extremes[k, 0], budgets[i, k])
    return allowed, extremes


@inner_kernel
def _fix(
    g: Graph, setting: Setting, tables: Floats, local: tuple[Ints, Ints], choice: int, level: tuple[int, int]
) -> int:
    """Eliminate one more node, without subtracting. Returns how many nodes have been touched now.

    That is 0 if the choice closes a cycle that is never left, and -1 if the tables or doubles do not suffice.
    """
    (nodes, places), (depth, before) = local, level
    size, own = before, _FIRST + places[depth]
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
        place = fixed = 0
        while place < size and nodes[place] != target:
            place += 1
        if place == size:
            if size == _NODES:
                return -1
            nodes[size], tables[depth, depth, _FIRST + size] = target, 0.0
            size += 1
        while fixed < depth and places[fixed] != place:
            fixed += 1
        if fixed == depth:
            tables[depth, depth, _FIRST + place] += p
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

    Returns how many are left, and how many comparisons were made.
    """
    ends, values, choices = found  # one of a single choice covers none, since it may be redone exactly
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
    """Whether `(budget - value) / mass` is for certain no less for a than for b. It is linear in the budget."""
    mass_a, mass_b = values[a, MASS], values[b, MASS]
    if mass_a == mass_b:
        return bool(values[a, COST] <= values[b, COST] and values[a, RISK] <= values[b, RISK])
    for k in range(2):
        for side in range(2):
            more = extremes[k, side] * mass_b + values[b, k] * mass_a
            if (
                not more
                > (extremes[k, side] * mass_a + values[a, k] * mass_b) * (1 + OUTWARD_ROUNDING) + TINY
            ):
                return False
    return True
