"""Better deterministic policies by local search: switch a few choices at once, as an integer program advises.

The program minimises the cost within the bounds, with the effect of each switch taken to first order. So each round
evaluates the new policy, and mends what the last one missed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import chosen
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.tolerances import BOUND_RESERVE, NOISE, TINY
from prism_safe.numerics.visits import visits
from prism_safe.planning.lagrangian.linear import LinearSolver
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints

_ROUNDS = 5  # the most changed policies that are evaluated
_CANDIDATES = 48  # the most switches that one integer program chooses among


def exchanges(
    task: SynthesisTask, solver: LinearSolver, optimiser: PolicyIteration, multipliers: Floats, policy: Ints
) -> Iterator[Ints]:
    """Yield the policies that look safe in the rounds of exchanges from `policy`, which may itself be the first."""
    g, room = task.product.joint, task.room
    rewards = [optimiser.costs, *(view.graph.violation_probability for view in task.views)]
    reserve, start = BOUND_RESERVE * task.scales, policy
    for _ in task.deadline.during(range(_ROUNDS + 1)):
        values = [evaluate(g, policy, row).costs for row in rewards]
        if not np.isfinite(values).all():
            return
        slack = room - np.array([row[g.initial] for row in values[1:]])
        if (slack >= 0).all():
            yield policy
        elif policy is not start:
            reserve = np.maximum(reserve, -slack / 2)
        frequencies = visits(g, policy)[g.sources]
        offers = np.flatnonzero(optimiser.mask & ~chosen(g, policy) & (frequencies > 0))
        rises = (row + next_values(g, v) - v[g.sources] for row, v in zip(rewards, values, strict=True))
        effects = np.array([(rise * frequencies)[offers] for rise in rises])
        kept = promising(effects, multipliers, task.scales)
        offers, effects = offers[kept], effects[:, kept]
        if not len(offers):
            return
        in_node = g.sources[offers] == np.unique(g.sources[offers])[:, None]  # one switch to a node
        rows = np.vstack([effects[1:] / task.scales[:, None], in_node])
        most = np.append((slack - reserve) / task.scales, np.ones(len(in_node)))
        savings = effects[0] / (np.abs(effects[0]).max() or 1.0)
        solved = solver.minimise(savings, rows, np.full(len(most), -np.inf), most, binary=True)
        if solved is None or not len(switches := offers[solved.values > 0.5]):
            return
        policy = policy.copy()
        policy[g.sources[switches]] = switches


def promising(effects: Floats, multipliers: Floats, scales: Floats) -> Ints:
    """Return the switches that lose least at the multipliers, for how much they move the risks.

    `effects` has a column for each switch, with a row for the cost and then one for each risk.
    """
    moves = np.abs(effects[1:]).T @ (1 / scales)
    losses = np.maximum(effects[0] + multipliers @ effects[1:], 0)
    useful = np.flatnonzero((moves > NOISE) & (effects < 0).any(axis=0))
    return useful[np.lexsort((-moves[useful], losses[useful] / (moves[useful] + TINY)))[:_CANDIDATES]]
