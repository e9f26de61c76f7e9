"""Nature's worst distribution within the ranges of a choice, as synthesis computes it.

The worst distribution has a *pivot*: successors with a higher risk get their upper ends, those with a lower risk get
their lower ends, and those with the pivot's risk share the rest. Quickselect finds the pivot without sorting. The
same code runs compiled on doubles, and in Python on fractions. The verifier has its own, in `model/nature.py`.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import in_python, inner_kernel, kernel
from prism_safe.support.arrays import Floats, Ints

_SCATTER = 2_654_435_761  # a prime, so that its multiples run through a row of any length in a mixed order


def worst_successors(mdp: Mdp, choice: int, risks: Mapping[int, Fraction]) -> list[tuple[int, Fraction]]:
    """Return each successor of a choice with its exact probability in the distribution of the greatest risk."""
    entries = slice(*mdp.entry_offsets[choice : choice + 2])
    targets = mdp.targets[entries].tolist()
    ranges = np.array([mdp.ends[i] for i in mdp.probability_ids[entries]])
    offsets = (0, len(targets))
    # This stands in for a `Graph` with a single choice.
    g: Any = SimpleNamespace(entry_offsets=offsets, targets=targets, ranges=ranges, probabilities={})
    pivot = risks[targets[in_python(pivot_entry)(g, 0, risks)]]
    in_python(_share_out)(g, 0, risks, pivot)
    return list(zip(targets, g.probabilities.values(), strict=True))


def worst_case(g: Graph, risks: Floats) -> Graph:
    """Return the graph with the probabilities within its ranges that do most harm, given the nodes' risks."""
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
    _share_out(g, choice, risks, risks[g.targets[pivot_entry(g, choice, risks)]])


@inner_kernel
def _share_out(g: Graph, choice: int, risks: Floats, pivot: float) -> None:
    """Set a choice's probabilities, in place, to the worst distribution with this risk as its pivot."""
    first, last, left = g.entry_offsets[choice], g.entry_offsets[choice + 1], 1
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
    """Return a choice's entry of least risk such that all riskier ones can be at their upper ends, by quickselect."""
    first, last = g.entry_offsets[choice], g.entry_offsets[choice + 1]
    below = above = -1
    for i in range(last - first):
        e = first + i * _SCATTER % (last - first)
        risk = risks[g.targets[e]]
        if (below < 0 or risk > risks[g.targets[below]]) and (above < 0 or risk < risks[g.targets[above]]):
            mass = 0
            for other in range(first, last):
                mass += g.ranges[other, int(risks[g.targets[other]] > risk)]
            if mass <= 1:
                above = e
            else:
                below = e
    return above if above >= 0 else below
