"""The Bellman backup in floating point, which every kernel that proposes values shares.

The checks in `certificates/` do not use it: they have to account for each rounding.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import inner_kernel, kernel
from prism_safe.support.arrays import Floats, Ints

_SCATTER = 2_654_435_761  # a prime, so that its multiples run through a row of any length in a mixed order


@inner_kernel
def backup(
    g: Graph, choice: int, skipped: int, costs: Floats, risks: Floats, cost: float = 0.0
) -> tuple[float, float, float]:
    """`cost + Σ P·costs`, `Σ P·risks` and `Σ P`, over the successors of a choice other than `skipped`.

    With the choice's own node skipped, dividing the first two by the third solves its self-loop. A caller that
    needs one vector passes it twice, and the compiler drops the second sum.
    """
    risk = leaves = 0.0
    for e in range(g.entry_offsets[choice], g.entry_offsets[choice + 1]):
        target, probability = g.targets[e], g.probabilities[e]
        if target != skipped:
            cost += probability * costs[target]
            risk += probability * risks[target]
            leaves += probability
    return cost, risk, leaves


@kernel
def next_values(g: Graph, values: Floats) -> Floats:
    """For each choice, the expected value of its successor."""
    result = np.empty(len(g.sources))
    for c in range(len(result)):
        result[c] = backup(g, c, -1, values, values)[0]
    return result


def next_risks(g: Graph, risks: Floats) -> Floats:
    """For each choice, the risk of taking it, at the worst probabilities."""
    ahead = next_values(worst_case(g, risks), risks)
    return ahead + g.charges if len(g.charges) else ahead


def worst_case(g: Graph, risks: Floats) -> Graph:
    """The graph with those probabilities within its ranges that do most harm, given the successors' risks."""
    if len(g.ranges):
        g = g._replace(probabilities=np.empty_like(g.probabilities))
        _make_all_worst(g, risks)
    return g


@kernel
def _make_all_worst(g: Graph, risks: Floats) -> None:
    for c in range(len(g.sources)):
        make_worst(g, c, risks)


@inner_kernel
def make_worst(g: Graph, choice: int, risks: Floats) -> None:
    """Set a choice's probabilities, in place: high for riskier successors than the pivot, and low for safer ones."""
    first, last = g.entry_offsets[choice], g.entry_offsets[choice + 1]
    pivot, left = risks[g.targets[pivot_entry(g, choice, risks)]], 1.0
    for e in range(first, last):
        g.probabilities[e] = g.ranges[e, int(risks[g.targets[e]] > pivot)]
        left -= g.probabilities[e]
    for e in range(first, last):
        if risks[g.targets[e]] == pivot and left > 0:
            more = min(left, g.ranges[e, 1] - g.ranges[e, 0])
            g.probabilities[e] += more
            left -= more


@inner_kernel
def pivot_entry(g: Graph, choice: int, risks: Floats | Ints) -> int:
    """The entry of least risk such that all riskier ones can be at their high ends. This is quickselect."""
    first, last = g.entry_offsets[choice], g.entry_offsets[choice + 1]
    below = above = -1
    for i in range(last - first):
        e = first + i * _SCATTER % (last - first)
        risk = risks[g.targets[e]]
        if (below < 0 or risk > risks[g.targets[below]]) and (above < 0 or risk < risks[g.targets[above]]):
            mass = 0.0
            for other in range(first, last):
                mass += g.ranges[other, int(risks[g.targets[other]] > risk)]
            if mass <= 1:
                above = e
            else:
                below = e
    return above if above >= 0 else below
