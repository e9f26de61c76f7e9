"""Lower bounds on the transitions of a product, so that one that is too large is refused before it fills the memory."""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.numerics.kernel import kernel
from prism_safe.product.monitor import NO_STEP, Monitors, following
from prism_safe.support.arrays import Ints

_PERIODS = 64  # the longest period that is looked for, in steps


def least_with_steps(model: Mdp, monitors: Monitors, state: Ints, mode: Ints, step: Ints) -> int:
    """Return a lower bound on the transitions, from the nodes that the search found before it ran out of room.

    A layer is the nodes with one step count. If one holds all of an earlier one, so does each that comes a period
    later, until a monitor's horizon changes the rules.
    """
    last = int(step[-1]) - 1  # the last layer that is complete
    firsts = np.searchsorted(step, np.arange(max(last - _PERIODS, 0), last + 2))
    layers = [slice(*ends) for ends in itertools.pairwise(firsts)]
    sizes = np.diff(model.entry_offsets[model.choice_offsets])[state] * (mode & monitors.open_bits != 0)
    keys, transitions = mode.astype(np.int64) * model.states + state, 0
    for period, layer in enumerate(reversed(layers[:-1]), 1):
        transitions += int(sizes[layer].sum())
        if last > period and np.isin(keys[layer], keys[layers[-1]]).all():
            horizon = min((one for one in monitors.horizons.tolist() if one > last - period), default=0)
            return transitions * max((horizon - last) // period, 0)
    return 0


def count_without_steps(model: Mdp, monitors: Monitors, starts: Ints, most: int) -> int:
    """Return the number of transitions, or some number above `most` once that is passed. Giving up is not counted.

    No monitor may have memory. Then a run only ever closes monitors, which lowers its mode. So the modes are searched
    one after the other, the highest first, each with arrays of the size of the model.
    """
    arrays = model.choice_offsets, model.entry_offsets, model.targets
    visits, total = np.full(model.states, -1, np.int64), 0
    seeds, waiting = {monitors.first: [starts.astype(np.int32)]}, [-monitors.first]
    while waiting and total <= most:
        mode = -heapq.heappop(waiting)
        transitions, states, modes = _search(arrays, monitors, mode, np.concatenate(seeds.pop(mode)), visits)
        total += transitions
        for next_mode in np.unique(modes[modes & monitors.open_bits != 0]).tolist():
            if next_mode not in seeds:
                heapq.heappush(waiting, -next_mode)
            seeds.setdefault(next_mode, []).append(states[modes == next_mode])
    return total


@kernel
def _search(
    arrays: tuple[Ints, Ints, Ints], monitors: Monitors, mode: int, seeds: Ints, visits: Ints
) -> tuple[int, Ints, Ints]:
    """Search one mode from `seeds`. Return its number of transitions, the states that leave it, and their new modes."""
    groups, rows, targets = arrays
    queue, exits, modes = (
        np.empty(len(visits), np.int32),
        np.empty(len(visits), np.int32),
        np.empty(len(visits), np.int32),
    )
    length = done = left = transitions = 0
    for state in seeds:
        if visits[state] != mode:
            visits[state], queue[length] = mode, state
            length += 1
    while done < length:
        state, done = queue[done], done + 1
        entered = following(monitors, mode, state, NO_STEP)
        if entered != mode:
            exits[left], modes[left] = state, entered
            left += 1
            continue
        for target in targets[rows[groups[state]] : rows[groups[state + 1]]]:
            transitions += 1
            if visits[target] != mode:
                visits[target], queue[length] = mode, target
                length += 1
    return transitions, exits[:left], modes[:left]
