"""Q-learning, confined to a shield: step 2 of the paper's loop, and its Section 4.2.

A choice's Q-value is its cost, taken at the lower bound until it is seen, plus a learned value of what follows.
That value starts at the optimistic optimum inside the shield, so whatever is untried and promising gets tried.
It is infinite for a choice that the shield forbids, so no such choice is ever taken.

The inner loops avoid branches, and their unsigned indices spare the test for a negative one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_safe.learning.costs.samples import Samples, add_sample
from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import inner_kernel, kernel, sub_kernel
from prism_safe.support.arrays import Bools, Floats, Ints

RATE = 0.3  # the learning rate of a choice with several outcomes


class Learner(NamedTuple):
    """All that the learner knows. The true costs are not among it."""

    choice_offsets: Ints
    future: Floats  # for each choice, the learned value of what follows; infinite where the shield forbids it
    cost_classes: Ints  # for each choice, an index into `costs` and `unseen`
    costs: Floats
    unseen: Bools
    shifts: Floats  # empty, or what the reduction adds to the cost of each choice
    guide: Ints  # a policy in the shield that arrives almost surely
    step_cost: float  # too small to matter, but it makes a cycle of free choices lose its appeal
    horizon: int  # an episode longer than this follows the guide home
    cutoff: int  # an episode longer than this is ended
    random: NDArray[Any]  # the state of the random generator


class Outcomes(NamedTuple):
    """The simulator's costs, if they depend on the successor or are random. Else the arrays are empty."""

    firsts: Ints  # for each choice, its first transition in the model; -1 for a mix
    costs: Floats  # for each transition of the model
    spreads: Floats  # a cost is drawn uniformly from within this distance
    classes: Ints  # the cost class of each transition of the model
    assumed: Floats  # for each class, the fixed cost that the learner takes it to have; empty for random ones
    samples: Samples


_NONE = np.zeros(0)
NO_OUTCOMES = Outcomes(
    _NONE.astype(np.int64), _NONE, _NONE, _NONE.astype(np.int32), _NONE, Samples.none(_NONE)
)


@inner_kernel
def uniform(state: NDArray[Any]) -> float:
    """Return the next number of a SplitMix64 generator, in [0, 1)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inner_kernel
def _greedy(q: Learner, node: int) -> tuple[int, float]:
    """Return the first choice of a node with the least Q-value, and that value."""
    best, least = -1, np.inf
    for c in range(q.choice_offsets[node], q.choice_offsets[node + 1]):
        value = q.costs[np.uint32(q.cost_classes[np.uint64(c)])] + q.future[np.uint64(c)]
        best, least = c if value < least else best, min(value, least)
    return best, least


@inner_kernel
def _guided(q: Learner, episode: int, step: int) -> bool:
    # Every other episode follows the guide, because it is the guide's costs that close the gap.
    return episode % 2 == 1 or step > q.horizon


@kernel
def choose(q: Learner, node: int, episode: int, step: int) -> int:
    """Return the choice to take in a node: the guide's in a guided episode, and else the greedy one."""
    return int(q.guide[node]) if _guided(q, episode, step) else _greedy(q, node)[0]


@inner_kernel
def update(q: Learner, entry_offsets: Ints, choice: int, cost: float, node: int, arrived: bool) -> int:
    """Learn from one step: its cost, and the node that it led to. Return the greedy choice there."""
    if q.unseen[q.cost_classes[choice]]:
        q.unseen[q.cost_classes[choice]], q.costs[q.cost_classes[choice]] = False, cost
    best, value = (-1, 0.0) if arrived else _greedy(q, node)
    # One outcome has no noise to average out.
    rate = 1.0 if entry_offsets[choice + 1] - entry_offsets[choice] == 1 else RATE
    value += q.shifts[choice] if len(q.shifts) else 0.0
    q.future[choice] += rate * (q.step_cost + value - q.future[choice])
    is_self_loop = q.choice_offsets[node] <= choice < q.choice_offsets[node + 1]
    return _greedy(q, node)[0] if is_self_loop else best


@kernel
def learn_and_choose(
    q: Learner, entry_offsets: Ints, move: tuple[int, int, int, int], cost: float, arrived: bool
) -> int:
    """Learn from a step and return the next choice, as `update` and `choose` do, in one call from Python.

    `move` is the choice taken, the node that it led to, the number of the episode, and its steps so far.
    """
    choice, node, episode, step = move
    best = update(q, entry_offsets, choice, cost, node, arrived)
    return int(q.guide[node]) if _guided(q, episode, step) else best


@inner_kernel
def outcome(entry_offsets: Ints, probabilities: Floats, choice: int, random: NDArray[Any]) -> int:
    """Draw one of a choice's entries by their probabilities, and return it."""
    entry, left = entry_offsets[choice], uniform(random)
    for e in range(entry_offsets[choice], entry_offsets[choice + 1] - 1):
        left -= probabilities[np.uint64(e)]
        entry += left >= 0
    return int(entry)


@sub_kernel
def _draw_cost(q: Learner, outcomes: Outcomes, choice: int, offset: int, probability: float) -> None:
    """Draw the cost of a choice's outcome number `offset` as a sample. A fixed cost also corrects the learner's."""
    transition = outcomes.firsts[choice] + offset
    cost_class = outcomes.classes[transition]
    cost = outcomes.costs[transition] + outcomes.spreads[transition] * (2 * uniform(q.random) - 1)
    add_sample(outcomes.samples, cost_class, transition, cost)
    if len(outcomes.assumed):
        q.costs[q.cost_classes[choice]] += probability * (cost - outcomes.assumed[cost_class])
        outcomes.assumed[cost_class] = cost


@kernel
def simulate(
    q: Learner,
    g: Graph,
    world: tuple[Floats, Outcomes],
    episodes: tuple[int, int],
    steps: int,
    records: tuple[Ints, Ints],
) -> tuple[int, int, int, int]:
    """Run the episodes whose numbers lie in a range on the simulator, until they or the steps are spent.

    Return the episodes, violations and steps, and how many choices it has seen for the first time. It lists those in
    the first array of `records`. In the second, unless that is empty, it counts the steps by each entry.
    """
    (first, end), done, violations, taken, found = episodes, 0, 0, 0, 0
    (true_costs, outcomes), (newly_observed, counts) = world, records
    while first + done < end and taken < steps:
        node, step, best = g.initial, 0, _greedy(q, g.initial)[0]
        while g.before_goal[node] and step < q.cutoff:
            c = q.guide[node] if _guided(q, first + done, step) else best
            entry = outcome(g.entry_offsets, g.probabilities, c, q.random)
            node = int(g.targets[np.uint64(entry)])
            if len(counts):
                counts[entry] += 1
            if len(outcomes.firsts) and outcomes.firsts[c] >= 0:
                _draw_cost(q, outcomes, c, entry - g.entry_offsets[c], g.probabilities[entry])
            if q.unseen[q.cost_classes[c]]:
                newly_observed[found] = c
                found += 1
            best, step = update(q, g.entry_offsets, c, true_costs[c], node, not g.before_goal[node]), step + 1
        done, violations, taken = done + 1, violations + g.violated[node], taken + step + 1
    return done, violations, taken, found
