"""Values with slack: vectors that keep their Bellman inequalities with room for rounding, and are still close.

A check in finite precision needs a little slack at every choice, and along a run that adds up. So the slack of a
node has to grow with the expected steps that are left, and a fixed margin fails on long or slowly mixing models.
Here the slack is one more cost, and policy iteration adds it up. The results are proposals, and prove nothing.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import (
    Graph,
    best_choices,
    component_numbers,
    components,
    graph_of,
    having,
    without_goal,
)
from prism_safe.numerics.nature import picked, worsened
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.reachability import attractor, end_component_choices
from prism_safe.numerics.tolerances import LEAK, MACHINE_EPSILON, NEGLIGIBLE_VALUE, STEP_SLACK
from prism_safe.support.arrays import Bools, Floats, offsets_of, spans

_IMPROVEMENTS = 20  # the most rounds of policy iteration in `from_above`


def from_above(g: Graph, mask: Bools, rewards: Floats, values: Floats, unit: float = 0.0) -> Floats:
    """Return values a little above the greatest expected rewards in a mask, of which `values` is an estimate.

    Nodes without a choice in the mask keep their values. `unit` is the absolute precision of the check, if it has one.
    """
    g = without_goal(g)._replace(safety_open=np.zeros_like(g.safety_open))
    active = having(g, mask)
    # A run could collect slack in an end component for ever. The values are equal there, and need none.
    rewards = rewards + rounding_room(g, mask, values, unit) * ~end_component_choices(g, mask)
    picks = _against(g, g, values)
    policy = best_choices(g, mask, -rewards - next_values(picks, values))
    for _ in range(_IMPROVEMENTS):
        near = PolicyValues(policy, values, np.zeros_like(values))
        values = evaluate(picks, policy, rewards, near, active).costs
        picks = _against(g, picks, values)
        backed_up = rewards + next_values(picks, values)
        gains = backed_up - values[g.sources] * (1 + STEP_SLACK / 2)
        switches = best_choices(g, mask & (gains > 0), -gains)
        if (switches < 0).all():
            break
        policy = np.where(switches < 0, policy, switches)
    return values


def _against(g: Graph, picks: Graph, values: Floats) -> Graph:
    """Return the MDP in which nature has changed its `picks` wherever that raises the expected value."""
    if not len(g.ranges):
        return g
    return picked(g, worsened(g, picks.probabilities, values[g.targets], STEP_SLACK / 4))


def rounding_room(g: Graph, mask: Bools, values: Floats, unit: float) -> Floats:
    """Return for each choice the slack that covers the rounding in the values, and in a check with this unit."""
    lengths, firsts = np.diff(g.entry_offsets), g.entry_offsets[:-1]
    sources = np.repeat(g.sources, lengths)
    leaves = np.add.reduceat(g.probabilities * (g.targets != sources), firsts)
    # A value may be above 0 and too small for a double.
    is_positive = (values > 0) | (attractor(g._replace(before_goal=values == 0), mask, mask)[0] >= 0)
    least = 4 * max(unit, NEGLIGIBLE_VALUE) * is_positive[g.sources]
    room = leaves * ((STEP_SLACK + 2 * lengths * MACHINE_EPSILON) * values[g.sources] + least)
    if unit:  # such a check also rounds each probability, to a multiple of 2^-62
        room += MACHINE_EPSILON / 512 * np.add.reduceat(np.abs(values[g.targets] - values[sources]), firsts)
    return room


def from_below(g: Graph, mask: Bools, rewards: Floats, values: Floats) -> Floats:
    """Return values a little below the least expected rewards in a Prob1E mask, of which `values` is an estimate.

    Nodes without a choice in the mask keep their values. The rewards are at least 0. Each step ends the run with a
    tiny probability, which gives it slack and bounds the length of runs. A run could use that to end for free in an
    end component without rewards. So each of those is collapsed into one node first.
    """
    free = end_component_choices(g, mask & (rewards == 0))
    numbers = component_numbers(*components(g, free))
    values = np.where(having(g, free) & ~g.before_goal, 0.0, values)  # here a run may stay for good
    active = having(g, mask) & (g.before_goal | ~having(g, free))
    # One node heads each collapsed component. A new last node, the sink, stands for all that are not active.
    sink = len(values)
    heads = np.full(len(values), sink, np.int32)
    heads[numbers] = np.arange(len(values))
    heads = np.where(active, heads[numbers], np.int32(sink))

    choices = np.flatnonzero(mask & ~free & active[g.sources])
    choices = choices[np.argsort(heads[g.sources[choices]], kind="stable")]
    if not len(choices):
        return values
    sources = heads[g.sources[choices]]
    entries, rows = spans(g.entry_offsets, choices)
    targets, probabilities = heads[g.targets[entries]], g.probabilities[entries]
    leaves = np.add.reduceat(probabilities * (targets != np.repeat(sources, np.diff(rows))), rows[:-1])
    choice_offsets = offsets_of(np.bincount(sources, minlength=sink + 1))
    # Each choice gets one more entry, which leaks into the sink.
    leaky = graph_of(
        choice_offsets,
        rows + np.arange(len(rows)),
        np.insert(targets, rows[1:], sink),
        np.insert(probabilities, rows[1:], LEAK * leaves),
        sources,
        np.diff(choice_offsets) > 0,
    )
    costs = (rewards + next_values(g, values * ~active))[choices]
    hint = best_choices(leaky, leaves > 0, (rewards + next_values(g, values))[choices])
    least = PolicyIteration(leaky, leaves > 0, costs).solve(0.0, hint).costs
    return np.where(active, least[heads], values)
