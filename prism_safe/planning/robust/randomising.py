"""Randomised schedulers against nature, by sequential linear programming.

A linear program says in which shares a few choices should be switched, with the effects taken to first order. The mix
is then evaluated, and the program is solved again with each bound moved by what the first order missed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from prism_safe.numerics.graph import chosen
from prism_safe.numerics.strategy_iteration import Play
from prism_safe.numerics.tolerances import BOUND_RESERVE, MIX_SHORTFALL, NOISE
from prism_safe.planning.heuristics.exchanges import promising
from prism_safe.planning.lagrangian.linear import LinearSolver
from prism_safe.planning.lagrangian.randomising import with_flows
from prism_safe.product.mixing import WEIGHT_DECIMALS
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints

_CORRECTIONS = 12  # the most mixes that are evaluated


def mixes_near(
    task: SynthesisTask, solver: LinearSolver, play: Play, mask: Bools, effects: Floats, multipliers: Floats
) -> Iterator[tuple[SynthesisTask, Ints]]:
    """Yield randomised policies near a play that look safe, each after the task that has its mixes.

    `effects` has a row for the cost and one for each risk, with the change that a switch to each choice would make.
    """
    g = task.graph
    offers = np.flatnonzero(mask & ~chosen(g, play.policy))
    offers = offers[promising(effects[:, offers], multipliers, task.scales)]
    if not len(offers):
        return
    in_node = g.sources[offers] == np.unique(g.sources[offers])[:, None]
    rows = np.vstack([effects[1:, offers] / task.scales[:, None], in_node])
    savings = effects[0, offers] / (np.abs(effects[0, offers]).max() or 1.0)
    slack = (task.room - play.totals[1:]) / task.scales
    for number in task.deadline.during(range(_CORRECTIONS)):
        solved = solver.minimise(
            savings, rows, np.full(len(rows), -np.inf), np.append(slack, np.ones(len(in_node)))
        )
        if solved is None:
            return
        flows = chosen(g, play.policy).astype(np.float64)
        flows[offers] = solved.values
        np.subtract.at(flows, play.policy[g.sources[offers]], solved.values)
        mixed, policy = with_flows(task, play.policy, np.where(flows > NOISE, flows, 0), WEIGHT_DECIMALS)
        initial = [int(view.graph.violated[g.initial]) for view in task.views]
        excess = (mixed.risks(policy)[:, g.initial] - initial - task.room) / task.scales
        is_binding = solved.prices[: len(slack)] > 0
        if (excess <= 0).all():
            yield mixed, policy
            if (excess[is_binding] > -MIX_SHORTFALL).all():
                return
        # Each correction aims a little further inside, so that the last ones are sure to get there.
        reserve = (
            min(BOUND_RESERVE * 10**number, MIX_SHORTFALL / 2) + np.maximum(excess, 0) * number / _CORRECTIONS
        )
        used = rows[: len(slack)] @ solved.values
        slack = np.where(task.room > 0, used - excess - reserve, slack)
