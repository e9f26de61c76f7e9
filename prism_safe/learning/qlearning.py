"""Q-learning, confined to a shield.

A choice's Q-value is its cost, taken at the lower bound until it is seen, plus a learned value of what follows.
That value starts at the optimistic optimum inside the shield, so whatever is untried and promising gets tried.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.graph import Graph
from prism_safe.mdp.kernel import inner_kernel, kernel

RATE = 0.3
# The inner loops avoid branches, and their unsigned indices spare the test for a negative one.


class Learner(NamedTuple):
    """All that the learner knows. The true costs are not among it."""

    groups: Ints
    future: Floats  # for each choice; infinite where the shield forbids it
    kinds: Ints  # for each choice, an index into the next two
    costs: Floats
    unseen: Bools
    guide: Ints  # a policy in the shield that arrives almost surely
    step_cost: float  # too small to matter, but it makes a cycle of free choices lose its appeal
    horizon: int  # an episode longer than this follows the guide home
    cutoff: int  # and one longer than this is ended
    random: NDArray[Any]  # the state of the random generator


@inner_kernel
def uniform(state: NDArray[Any]) -> float:
    """The next number of a SplitMix64 generator, in [0, 1)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inner_kernel
def _greedy(groups: Ints, future: Floats, kinds: Ints, costs: Floats, node: int) -> tuple[int, float]:
    best, least = -1, np.inf
    for c in range(groups[node], groups[node + 1]):
        value = costs[np.uint32(kinds[np.uint64(c)])] + future[np.uint64(c)]
        best, least = c if value < least else best, min(value, least)
    return best, least


@inner_kernel
def _guided(episode: int, step: int, horizon: int) -> bool:
    # Every other episode follows the guide, because it is the guide's costs that close the gap.
    return episode % 2 == 1 or step > horizon


@inner_kernel
def _rate(rows: Ints, choice: int) -> float:
    # A choice with one outcome has no noise to average out.
    return 1.0 if rows[choice + 1] - rows[choice] == 1 else RATE


@kernel
def choose(q: Learner, node: int, episode: int, step: int) -> int:
    if _guided(episode, step, q.horizon):
        return int(q.guide[node])
    return _greedy(q.groups, q.future, q.kinds, q.costs, node)[0]


@kernel
def update(q: Learner, rows: Ints, choice: int, cost: float, node: int, arrived: bool) -> None:
    """Learn from one step: its cost, and the node that it led to."""
    if q.unseen[q.kinds[choice]]:
        q.unseen[q.kinds[choice]], q.costs[q.kinds[choice]] = False, cost
    value = 0.0 if arrived else _greedy(q.groups, q.future, q.kinds, q.costs, node)[1]
    q.future[choice] += _rate(rows, choice) * (q.step_cost + value - q.future[choice])


@inner_kernel
def successor(rows: Ints, targets: Ints, probabilities: Floats, choice: int, random: NDArray[Any]) -> int:
    entry, left = rows[choice], uniform(random)
    for e in range(rows[choice], rows[choice + 1] - 1):
        left -= probabilities[np.uint64(e)]
        entry += left >= 0
    return int(targets[np.uint64(entry)])


@kernel
def simulate(
    q: Learner, g: Graph, true_costs: Floats, first: int, episodes: int, steps: int, news: Ints
) -> tuple[int, int, int, int]:
    """`choose` and `update` in one loop with the simulator's steps, until the episodes or the steps are spent.

    Returns the episodes, violations and steps, and how many choices it put in `news` as first seen.
    """
    groups, future, kinds, costs, unseen, guide = q.groups, q.future, q.kinds, q.costs, q.unseen, q.guide
    rows, targets, probabilities, pays, random = g.rows, g.targets, g.probabilities, g.pays, q.random
    done = violations = taken = found = 0
    while done < episodes and taken < steps:
        node, step = g.initial, 0
        best, _ = _greedy(groups, future, kinds, costs, node)
        while pays[node] and step < q.cutoff:
            c = guide[node] if _guided(first + done, step, q.horizon) else best
            node = successor(rows, targets, probabilities, c, random)
            if unseen[kinds[c]]:
                unseen[kinds[c]], costs[kinds[c]], news[found] = False, true_costs[c], c
                found += 1
            best, value = _greedy(groups, future, kinds, costs, node) if pays[node] else (-1, 0.0)
            future[c] += _rate(rows, c) * (q.step_cost + value - future[c])
            step += 1
        done, violations, taken = done + 1, violations + g.violated[node], taken + step + 1
    return done, violations, taken, found
