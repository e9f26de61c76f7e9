"""The compiled steps of the game in `completion`: each raises risks, and none past the game's value."""

from __future__ import annotations

import numpy as np

from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.graph import Graph
from prism_safe.mdp.kernel import kernel

_STILL = 1e-13  # a smaller relative rise is not passed on
_SCREENING_SWEEPS = 12


@kernel
def sweep(
    g: Graph,
    order: Ints,
    forced: Bools,
    usable: Bools,
    risks: Floats,
    dirty: Bools,
    limit: float,
    sweeps: int,
) -> int:
    """Sweep the dirty nodes of `order` until none is left or the limit is passed. Returns the work done."""
    groups, rows, targets, probabilities = g.groups, g.rows, g.targets, g.probabilities
    back_offsets, back_choices, sources, pays = g.back_offsets, g.back_choices, g.sources, g.pays
    work = 0
    for _ in range(sweeps):
        moved = False
        work += len(order) // 4
        for node in order:
            if not dirty[node]:
                continue
            dirty[node] = False
            theirs, ours = 0.0, np.inf
            for c in range(groups[node], groups[node + 1]):
                if not usable[c] or (ours <= theirs and not forced[c]):
                    continue
                risk = leaves = 0.0
                for e in range(rows[c], rows[c + 1]):
                    if targets[e] != node:
                        risk += probabilities[e] * risks[targets[e]]
                        leaves += probabilities[e]
                work += rows[c + 1] - rows[c]
                if leaves > 0 or not pays[node]:
                    risk = risk / leaves if leaves > 0 else 0.0
                    ours = min(ours, risk)
                    theirs = max(theirs, risk) if forced[c] else theirs
            value = max(theirs, ours)
            if risks[node] * (1 + _STILL) < value < np.inf:
                risks[node], moved = value, True
                for i in range(back_offsets[node], back_offsets[node + 1]):
                    dirty[sources[back_choices[i]]] = True
        if not moved or risks[g.initial] > limit:
            break
    return work


@kernel
def raise_traps(
    g: Graph, usable: Bools, policy: Ints, risks: Floats, dirty: Bools, order: Ints, starts: Ints
) -> None:
    """No node of a set that has to be left is safer than the safest way out of it."""
    inside = np.zeros(len(risks), np.bool_)
    for k in range(len(starts) - 1):
        low, high = starts[k], starts[k + 1]
        if high - low == 1 or not g.pays[order[low]] or policy[order[low]] >= 0:
            continue
        for i in range(low, high):
            inside[order[i]] = True
        least = np.inf
        for i in range(low, high):
            for c in range(g.groups[order[i]], g.groups[order[i] + 1]):
                risk = leaves = 0.0
                for e in range(g.rows[c], g.rows[c + 1]):
                    if not inside[g.targets[e]]:
                        risk += g.probabilities[e] * risks[g.targets[e]]
                        leaves += g.probabilities[e]
                if usable[c] and leaves > 0:
                    least = min(least, risk / leaves)
        for i in range(low, high):
            node = order[i]
            inside[node] = False
            if risks[node] < least < np.inf:
                risks[node] = least
                for j in range(g.back_offsets[node], g.back_offsets[node + 1]):
                    dirty[g.sources[g.back_choices[j]]] = True


@kernel
def screen(
    g: Graph,
    order: Ints,
    forced: Bools,
    usable: Bools,
    risks: Floats,
    seen: Bools,
    choices: Ints,
    refused: Bools,
    limits: tuple[float, float],
    undecided: Bools,
    position: tuple[int, int],
    budget: float,
) -> tuple[int, tuple[int, int]]:
    """Force as many of the choices as sweeps alone show to fit, in batches that double and halve.

    Below the first limit a batch is taken, and above the second refused. Choices of nodes not `seen` are
    passed over. The `position` is how many choices are done, and the size of the next batch. Returns the
    work done and the new position.
    """
    trial, dirty = risks.copy(), np.zeros(len(risks), np.bool_)
    batch, (done, size), work = np.empty(len(choices), np.int64), position, 0
    while done < len(choices) and work < budget:
        end, count = done, 0
        while end < len(choices) and count < size:
            c = choices[end]
            end += 1
            if seen[g.sources[c]] and not forced[c] and not refused[c]:
                forced[c] = dirty[g.sources[c]] = True
                batch[count] = c
                count += 1
        work += sweep(g, order, forced, usable, trial, dirty, limits[1], _SCREENING_SWEEPS) + len(order) // 4
        settled = True
        for node in order:
            settled &= not dirty[node]
            dirty[node] = False
        fits, beyond = settled and trial[g.initial] < limits[0], trial[g.initial] > limits[1]
        if not fits and count == 1:
            refused[batch[0]], undecided[batch[0]] = beyond, not beyond
        for node in order:
            risks[node] = trial[node] = trial[node] if fits else risks[node]
        for c in batch[:count]:
            forced[c] = fits
            for e in range(g.rows[c], g.rows[c + 1]):
                seen[g.targets[e]] |= fits
        done = end if fits or count <= 1 else done
        size = min(2 * size, len(choices)) if fits else max(1, count // (2 if beyond else 8))
    return work, (done, size)
