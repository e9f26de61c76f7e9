"""The compiled steps of the minimax: each raises risks, and none raises a risk past its minimax.

Each backup is rounded down, because rounding to the nearest would add up along a path of many steps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from prism_safe.numerics.bellman import backup
from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import inner_kernel, kernel
from prism_safe.numerics.nature import make_worst
from prism_safe.numerics.tolerances import LEAST_CHANGE, MACHINE_EPSILON
from prism_safe.support.arrays import Bools, Floats, Ints

_SCREENING_SWEEPS: Any = np.int64(12)  # sweeps for each batch; a literal would compile `sweep` twice
ENDLESS = 1e100  # stands for a cost constraint's total where an agent can run it up for ever


class Picks(NamedTuple):
    """The choices of a minimax: an agent maximises over the `forced` ones, and we minimise over the `usable` ones."""

    order: Ints  # the nodes in which safety is open, successors first
    forced: Bools
    usable: Bools
    limit: float  # a risk above this is unsafe


class Screening(NamedTuple):
    """The choices to try in their order, and what has become of them. Those of nodes not `seen` are passed over."""

    choices: Ints
    seen: Bools
    refused: Bools
    undecided: Bools
    clear: float  # a risk below this is safe


@inner_kernel
def _raise(g: Graph, risks: Floats, dirty: Bools, node: int, risk: float) -> None:
    """Set a node's risk, and mark its predecessors as dirty."""
    risks[node] = risk
    for i in range(g.back_offsets[node], g.back_offsets[node + 1]):
        dirty[g.sources[g.back_choices[i]]] = True


@kernel
def sweep(g: Graph, picks: Picks, risks: Floats, dirty: Bools, sweeps: int) -> int:
    """Raise the risks of dirty nodes until none is left, the limit is passed or the sweeps are done. Return the work.

    If the probabilities have ranges, the graph's probabilities are overwritten.
    """
    (order, forced, usable, limit), work = picks, 0
    for _ in range(sweeps):
        moved = False
        work += len(order) // 4
        for node in order:
            if not dirty[node]:
                continue
            dirty[node] = False
            worst, best = 0.0, np.inf  # of the forced choices, and of the usable ones
            for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                if not usable[c] or (best <= worst and not forced[c]):
                    continue
                if len(g.ranges):
                    make_worst(g, c, risks)
                risk, _, leaves = backup(g, c, node, risks, risks)
                length = g.entry_offsets[c + 1] - g.entry_offsets[c]
                work += length
                risk += g.charges[c] if len(g.charges) else 0.0
                if leaves == 0 and risk > 0 and forced[c]:
                    worst = ENDLESS
                elif leaves > 0 or not g.before_goal[node]:
                    risk = risk / leaves * (1 - (length + 4) * MACHINE_EPSILON) if leaves > 0 else 0.0
                    best = min(best, risk)
                    worst = max(worst, risk) if forced[c] else worst
            value = max(worst, best)
            if risks[node] * (1 + LEAST_CHANGE) < value < np.inf:
                _raise(g, risks, dirty, node, value)
                moved = True
        if not moved or risks[g.initial] > limit:
            break
    return work


@kernel
def raise_traps(g: Graph, usable: Bools, policy: Ints, risks: Floats, dirty: Bools) -> None:
    """Raise the risks in each trap to that of the safest usable choice out of it.

    A trap is a component of `g` before the goal in which `policy` has no choice. A run has to leave it, but sweeps
    would settle on the lower risk of staying for ever.
    """
    outside, risks_outside = np.ones(len(risks)), risks.copy()
    for k in range(len(g.starts) - 1):
        nodes = g.order[g.starts[k] : g.starts[k + 1]]
        if not g.before_goal[nodes[0]] or policy[nodes[0]] >= 0:
            continue
        for node in nodes:
            outside[node] = risks_outside[node] = 0.0
        least = np.inf
        for node in nodes:
            for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                risk, leaves, _ = backup(g, c, -1, risks_outside, outside)
                risk += g.charges[c] if len(g.charges) else 0.0
                if usable[c] and leaves > 0:
                    length = g.entry_offsets[c + 1] - g.entry_offsets[c]
                    least = min(least, risk / leaves * (1 - (length + 4) * MACHINE_EPSILON))
        for node in nodes:
            if risks[node] < least < np.inf:
                _raise(g, risks, dirty, node, least)
            outside[node], risks_outside[node] = 1.0, risks[node]


@kernel
def screen(
    g: Graph, picks: Picks, screening: Screening, risks: Floats, position: tuple[int, int], most_work: float
) -> tuple[int, tuple[int, int]]:
    """Force as many of the choices as sweeps alone show to fit. Return the work done and the new position.

    The choices are tried in batches that double and halve. The `position` is how many choices are done, and the size
    of the next batch.
    """
    (order, forced, _, limit), (choices, seen, refused, undecided, clear) = picks, screening
    trial, dirty = risks.copy(), np.zeros(len(risks), np.bool_)
    batch, (done, size), work = np.empty(len(choices), np.int64), position, 0
    while done < len(choices) and work < most_work:
        end, count = done, 0
        while end < len(choices) and count < size:
            c = choices[end]
            end += 1
            if seen[g.sources[c]] and not forced[c] and not refused[c]:
                forced[c] = dirty[g.sources[c]] = True
                batch[count] = c
                count += 1
        work += sweep(g, picks, trial, dirty, _SCREENING_SWEEPS) + len(order) // 4
        settled = True
        for node in order:
            settled &= not dirty[node]
            dirty[node] = False
        fits, beyond = settled and trial[g.initial] < clear, trial[g.initial] > limit
        if not fits and count == 1:
            refused[batch[0]], undecided[batch[0]] = beyond, not beyond
        for node in order:
            risks[node] = trial[node] = trial[node] if fits else risks[node]
        for c in batch[:count]:
            forced[c] = fits
            for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
                seen[g.targets[e]] |= fits
        done = end if fits or count <= 1 else done
        size = min(2 * size, len(choices)) if fits else max(1, count // (2 if beyond else 8))
    return work, (done, size)
