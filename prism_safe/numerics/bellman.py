"""The Bellman backup in floating point, which every kernel that proposes values shares.

The checks in `certificates/` do not use it: they have to account for each rounding.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import inner_kernel, kernel
from prism_safe.numerics.nature import worst_probabilities
from prism_safe.support.arrays import Floats


@inner_kernel
def backup(
    g: Graph, choice: int, skipped: int, costs: Floats, risks: Floats, cost: float = 0.0
) -> tuple[float, float, float]:
    """Return `cost + Σ P·costs`, `Σ P·risks` and `Σ P`, over the successors of a choice other than `skipped`.

    With the choice's own node skipped, dividing the first two by the third solves its self-loop. A caller that needs
    one vector passes it twice, and the compiler drops the second sum.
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
    """Return, for each choice, the expected value of its successor."""
    result = np.empty(len(g.sources))
    for c in range(len(result)):
        result[c] = backup(g, c, -1, values, values)[0]
    return result


def next_risks(g: Graph, risks: Floats) -> Floats:
    """Return the risk of taking each choice, given the nodes' risks and nature's worst probabilities."""
    if len(g.ranges):
        g = g._replace(probabilities=worst_probabilities(g, risks[g.targets]))
    ahead = next_values(g, risks)
    return ahead + g.charges if len(g.charges) else ahead
