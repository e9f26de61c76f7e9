"""Proven bounds on expected costs, from approximate values.

A vector l with `l(s) <= cost(a) + Σ P(s,a,t)·l(t)` for every choice of a mask is a lower bound for each
policy in it that arrives almost surely. The reverse inequality makes an upper bound for one such policy.
The inequalities are checked with a margin that covers every rounding error in the check itself.

With ranges, they are checked either for the probabilities that nature has picked, or, given `EveryPick`, for all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import Graph, chosen, ordered_for, trimmed
from prism_safe.numerics.kernel import inner_kernel, kernel, sub_kernel, sweeping
from prism_safe.numerics.nature import by_entry, make_worst, pivot_entry
from prism_safe.numerics.slack import from_above, from_below
from prism_safe.numerics.tolerances import (
    CERTIFICATE_MARGINS,
    LOOSE_BOUND_IF_LARGE,
    LOOSE_LOWER_BOUND,
    MACHINE_EPSILON,
    SMALLEST_DOUBLE,
    TINY,
)
from prism_safe.support.arrays import Bools, Floats

_SWEEPS = 100  # the most sweeps over a large component; a small one gets more
_LEVELLINGS = 20  # how many times as many it takes to level values, which spreads by about a node in each


class EveryPick(NamedTuple):
    """A request to prove a bound for all probabilities within the ranges of `g`, with a reward on each entry."""

    g: Graph
    rewards: Floats


def padded(values: Floats, margin: float) -> Floats:
    """Return the values moved outwards: up for a positive margin, down for a negative one.

    The map is curved, so by Jensen's inequality it gives slack even to a choice of no cost.
    """
    positive = np.maximum(values, TINY)
    return values * (1 + margin * (1 + np.log(positive.max()) - np.log(positive)))


def lower_values(
    g: Graph, mask: Bools, rewards: Floats, values: Floats, every: EveryPick | None = None
) -> Floats:
    """Return a proven lower bound on the least expected reward from each node, near the optimal `values`."""
    best = np.zeros(len(values))
    for proposal, margin in _lower_proposals(g, mask, rewards, values):
        if _repaired(g, mask, rewards, bounds := padded(proposal, -margin), -margin, every):
            best = np.maximum(best, bounds)
        if best[g.initial] >= values[g.initial] * (1 - max(LOOSE_LOWER_BOUND, 100 * margin)) and best.any():
            break
    return best


def _lower_proposals(
    g: Graph, mask: Bools, rewards: Floats, values: Floats
) -> Iterator[tuple[Floats, float]]:
    """Yield values and a margin for them. Narrow margins are quickest, and wide ones lose most."""
    if not values.any():
        return
    yield from ((values, margin) for margin in CERTIFICATE_MARGINS[:2])
    if rewards.min(initial=0, where=mask) >= 0:
        yield from_below(g, mask, rewards, values), CERTIFICATE_MARGINS[0]
    yield from ((values, margin) for margin in CERTIFICATE_MARGINS[2:])


def checked_lower_values(
    g: Graph, mask: Bools, rewards: Floats, proposal: Floats, margin: float = CERTIFICATE_MARGINS[0]
) -> Floats:
    """Return a proposal, lowered until it is a proven lower bound from each node; or zeros if that takes too long.

    The proposal has to be 0 where a run may stay for good at no cost.
    """
    bounds = padded(proposal, -margin)
    return bounds if _repaired(g, mask, rewards, bounds, -margin, None) else np.zeros(len(bounds))


def lower_risks(g: Graph, mask: Bools, safest: PolicyValues) -> Floats:
    """Return a proven lower bound on the least risk from each node, near that of the `safest` policy.

    The risks of nodes that have no choice in the mask are taken as given.
    """
    bounds = lower_values(g, mask & g.safety_open[g.sources], charges_or_zeros(g), safest.risks)
    return np.maximum(bounds, g.violated)


def charges_or_zeros(g: Graph) -> Floats:
    """Return what each choice adds to the risk by itself, which is 0 unless the graph is a cost constraint's."""
    return g.charges if len(g.charges) else np.zeros(len(g.sources))


def upper_cost(g: Graph, solution: PolicyValues, costs: Floats) -> float:
    """Return a proven upper bound on the expected cost of a policy, or infinity if none is found."""
    if not math.isfinite(solution.cost):
        return math.inf
    values = np.where(np.isfinite(solution.costs), solution.costs, 0)
    bounds = upper_values(g, trimmed(g, chosen(g, solution.policy)), costs, values)
    return math.inf if bounds is None else float(bounds[g.initial])


def upper_values(
    g: Graph, mask: Bools, rewards: Floats, values: Floats, every: EveryPick | None = None
) -> Floats | None:
    """Return a proven upper bound on the greatest expected reward in a mask from each node, near `values`; or None."""
    g = ordered_for(g, mask)
    every = every and EveryPick(ordered_for(every.g, mask), every.rewards)
    for margin in CERTIFICATE_MARGINS[:2]:
        if _repaired(g, mask, rewards, bounds := padded(values, margin), margin, every):
            return bounds
    with_slack = from_above(g, mask, rewards, values)
    # Where nature can make a run very long for free, slack adds up. The values there have to be levelled instead.
    is_loose = not with_slack[g.initial] <= values[g.initial] * (1 + LOOSE_BOUND_IF_LARGE)
    for _ in range(_LEVELLINGS if every and is_loose else 0):
        if _repaired(g, mask, rewards, bounds, margin, every):
            return bounds
    for margin in CERTIFICATE_MARGINS:
        if _repaired(g, mask, rewards, bounds := padded(with_slack, margin), margin, every):
            return bounds
    return None


def _repaired(
    g: Graph, mask: Bools, rewards: Floats, bounds: Floats, margin: float, every: EveryPick | None
) -> bool:
    """Move `bounds` outwards in place until each inequality holds for certain. Return whether that succeeded.

    They are upper bounds if the margin is positive, and else lower ones. The number of sweeps is limited.
    """
    if every is None:
        return _repair(g, mask, rewards, bounds, margin, None)
    scratch = by_entry(every.g), np.empty(len(every.rewards))
    return _repair(every.g, mask, every.rewards, bounds, margin, scratch)


@sweeping
@kernel
def _repair(
    g: Graph,
    mask: Bools,
    rewards: Floats,
    bounds: Floats,
    margin: float,
    scratch: tuple[Graph, Floats] | None,
) -> bool:
    """Do the work of `_repaired`. With `scratch` space, that is for every pick, and the rewards are the entries'."""
    order, starts, outwards = g.order, g.starts, 1.0 if margin > 0 else -1.0
    for k in range(len(starts) - 1):
        sweeps, moved = 0, True
        while moved:
            sweeps, moved = sweeps + 1, False
            if sweeps > _SWEEPS + 20_000 // (starts[k + 1] - starts[k]):
                return False
            for i in range(starts[k], starts[k + 1]):
                node = order[i]
                for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                    if not mask[c] or (outwards < 0 and bounds[node] == 0):
                        continue
                    if scratch is None:
                        excess, leaves, reward = _excess(g, c, rewards, bounds, outwards)
                    else:
                        excess, leaves, reward = _worst_excess(g, c, rewards, bounds, outwards, scratch)
                    if excess <= 0:
                        continue
                    if not leaves > 0 or not excess < np.inf:
                        return False
                    new = _moved(g, c, bounds, outwards * excess / leaves, reward, margin)
                    bounds[node], moved = max(0.0, new), True
    return True


@inner_kernel
def _excess(g: Graph, c: int, rewards: Floats, bounds: Floats, outwards: float) -> tuple[float, float, float]:
    """Return the most by which a choice may break its inequality, its probability of moving on, and its reward."""
    # Differences keep the sum exact where all values are equal, as in a free cycle.
    total, size, leaves, node = rewards[c], abs(rewards[c]), 0.0, g.sources[c]
    first, last = g.entry_offsets[c], g.entry_offsets[c + 1]
    for e in range(first, last):
        term = g.probabilities[e] * (bounds[g.targets[e]] - bounds[node])
        total += term
        # A pick within ranges has what the others leave of 1, so its rounding is absolute.
        size += abs(bounds[g.targets[e]] - bounds[node]) if len(g.ranges) else abs(term)
        leaves += g.probabilities[e] * (g.targets[e] != node)
    return outwards * total + (last - first + 4) * MACHINE_EPSILON * size, leaves, rewards[c]


@sub_kernel
def _worst_excess(
    g: Graph, c: int, rewards: Floats, bounds: Floats, outwards: float, scratch: tuple[Graph, Floats]
) -> tuple[float, float, float]:
    """Return what `_excess` does, for all probabilities within the ranges. The last is 0 if no entry has a reward.

    For any number m, `Σ P·x` is `m + Σ P·(x - m)`, and in that each probability is moved to the end that makes it
    larger. Nothing is lost if m is the pivot. With m = 0, nothing is rounded where nature can stay among equal values.
    """
    (entries, rises), node = scratch, g.sources[c]
    first, last = g.entry_offsets[c], g.entry_offsets[c + 1]
    reward = leaves = 0.0
    for e in range(first, last):
        difference = bounds[g.targets[e]] - bounds[node]
        rounding = 2 * MACHINE_EPSILON * (abs(rewards[e]) + abs(difference))
        rises[e] = outwards * (rewards[e] + difference) + rounding
        reward += abs(rewards[e])
    make_worst(entries, c, rises)
    for e in range(first, last):
        leaves += entries.probabilities[e] * (g.targets[e] != node)
    excess = np.inf
    for m in (rises[pivot_entry(entries, c, rises)], 0.0):
        total, size = m, abs(m)
        for e in range(first, last):
            term = g.ranges[e, int(rises[e] > m)] * (rises[e] - m)
            total, size = total + term, size + abs(term)
        excess = min(excess, total + (last - first + 4) * MACHINE_EPSILON * size)
    return excess, leaves, reward


@sub_kernel
def _moved(g: Graph, c: int, bounds: Floats, amount: float, reward: float, margin: float) -> float:
    """Return the bound of choice c's node, moved by an amount and at least to the next double."""
    old = furthest = bounds[g.sources[c]]
    new = (
        old + amount
        if old + amount != old
        else old + math.copysign(old * MACHINE_EPSILON + SMALLEST_DOUBLE, margin)
    )
    if reward != 0:
        return new
    for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
        furthest = max(furthest, bounds[g.targets[e]]) if margin > 0 else min(furthest, bounds[g.targets[e]])
    # Values that differ only by noise have to become equal, and averaging would take for ever to get there.
    return furthest if abs(furthest - old) <= max(abs(margin) * old, abs(new - old)) else new
