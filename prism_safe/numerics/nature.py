"""Nature as synthesis and planning know it: its worst distribution for a choice, and where it has to go.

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
from prism_safe.numerics.graph import Graph, of_entries, row_sums, without_entries
from prism_safe.numerics.kernel import in_python, inner_kernel, kernel
from prism_safe.numerics.tolerances import CUT_SLACK
from prism_safe.support.arrays import Bools, Floats, Ints

_SCATTER = 2_654_435_761  # a prime, so that its multiples run through a row of any length in a mixed order


def worst_successors(mdp: Mdp, choice: int, risks: Mapping[int, Fraction]) -> list[tuple[int, Fraction]]:
    """Return the successors that a choice has in the distribution of the greatest risk, with exact probabilities."""
    entries = slice(*mdp.entry_offsets[choice : choice + 2])
    targets = mdp.targets[entries].tolist()
    ranges = np.array([mdp.ends[i] for i in mdp.probability_ids[entries]])
    offsets = (0, len(targets))
    # This stands in for a `Graph` with a single choice.
    g: Any = SimpleNamespace(entry_offsets=offsets, targets=targets, ranges=ranges, probabilities={})
    pivot = risks[targets[in_python(pivot_entry)(g, 0, risks)]]
    in_python(_share_out)(g, 0, risks, pivot)
    return [(target, p) for target, p in zip(targets, g.probabilities.values(), strict=True) if p]


def worst_case(g: Graph, risks: Floats) -> Graph:
    """Return the graph with the probabilities within its ranges that do most harm, given the nodes' risks."""
    return picked(g, worst_probabilities(g, risks[g.targets])) if len(g.ranges) else g


def worst_probabilities(g: Graph, values: Floats) -> Floats:
    """Return the probabilities within the ranges that make each choice's mean of its entries' values greatest."""
    scratch = by_entry(g)
    _make_all_worst(scratch, values)
    return scratch.probabilities


def worsened(g: Graph, probabilities: Floats, values: Floats, least_gain: float) -> Floats:
    """Return the worst probabilities for the entries' values, in the choices where they gain some share at least.

    The other choices keep their `probabilities`. A switch without a gain could close a cycle, in which nature would
    wait for ever for the harm that it means to do.
    """
    worst = worst_probabilities(g, values)
    gains = row_sums(g, worst * values) > row_sums(g, probabilities * values) * (1 + least_gain)
    return np.where(of_entries(g, gains), worst, probabilities)


def by_entry(g: Graph) -> Graph:
    """Return a graph for `make_worst` that takes a value for each entry, and has probabilities of its own to set."""
    return g._replace(targets=np.arange(len(g.targets), dtype=np.int32), probabilities=g.probabilities.copy())


def picked(g: Graph, probabilities: Floats) -> Graph:
    """Return the MDP in which nature has fixed these probabilities. Transitions that it has cut are gone from it."""
    cut = (g.ranges[:, 0] == 0) & (probabilities <= CUT_SLACK * of_entries(g, np.diff(g.entry_offsets)))
    g = g._replace(probabilities=np.where(cut, 0.0, probabilities), may_cut=False)
    if cut.any() and g.violated.any():
        violating = row_sums(g, g.probabilities * g.violated[g.targets]) * g.safety_open[g.sources]
        g = g._replace(violation_probability=violating)
    return without_entries(g, cut)


@inner_kernel
def must_enter(g: Graph, choice: int, nodes: Bools) -> bool:
    """Return whether a choice may lead into some nodes, whichever distribution nature picks."""
    first, last, elsewhere = g.entry_offsets[choice], g.entry_offsets[choice + 1], 0.0
    for e in range(first, last):
        if not nodes[g.targets[e]]:
            elsewhere += g.ranges[e, 1]
        elif g.ranges[e, 0] > 0:
            return True
    return elsewhere < 1 - (last - first) * CUT_SLACK


def can_keep_to(g: Graph, entries: Bools) -> Bools:
    """Return the choices in which nature can give all probability to some entries. This is `must_enter` in reverse."""
    has_room = row_sums(g, g.ranges[:, 1] * entries) >= 1 - np.diff(g.entry_offsets) * CUT_SLACK
    return has_room & (row_sums(g, g.ranges[:, 0] * ~entries) == 0)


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
