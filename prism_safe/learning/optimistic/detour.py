"""A detour: a policy that takes one of some wanted choices on its way to the goal, at as little risk as it can.

The policy behind the lower bound may rely on a choice that is too risky for as long as its range is wide. A choice that
is tied to it may be harmless in another state, or the same choice after another approach. So the wanted choices are
made to end the run, at the least risk that is left after them, and a run that ends without one pays all the room that
the safest policy leaves. The best policy for that takes no more risk than the bounds allow. It only guides a shield's
growth.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.graph import graph_of, of_entries, on_route
from prism_safe.numerics.strategy_iteration import StrategyIteration, harms
from prism_safe.numerics.tolerances import FALLBACK_WEIGHTS
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.support.arrays import Bools, Ints


def detour(safest: CertifiedScheduler, wanted: Bools) -> Ints:
    """Return the safest scheduler's policy with a detour to one of the `wanted` choices of its product."""
    task, g, paying = safest.task, safest.task.graph, safest.product.paying
    graphs = [view.graph for view in task.views]
    pairs = zip(graphs, safest.risks, task.scales, strict=True)
    left = sum((risks * one.safety_open / scale for one, risks, scale in pairs), np.zeros(len(paying)))
    rewards = sum((harms(one) / scale for one, scale in zip(graphs, task.scales, strict=True)), 0.0)
    is_wanted, room = of_entries(g, wanted), max(1 - left[g.initial], 0)
    ends = is_wanted | ~paying[g.targets]
    rewards = rewards + ends * (left[g.targets] + room * ~is_wanted) + 1 / FALLBACK_WEIGHTS[0]
    targets = np.where(is_wanted, np.int32(paying.argmin()), g.targets)
    stopping = graph_of(g.choice_offsets, g.entry_offsets, targets, g.probabilities, g.sources, paying)
    stopping = stopping._replace(ranges=g.ranges, may_cut=g.may_cut)
    solver = StrategyIteration(stopping, rewards[None], task.deadline)
    policy = solver.solve(task.usable & paying[g.sources], safest.solution.policy).policy
    return np.where(on_route(stopping, policy) & (policy >= 0), policy, safest.solution.policy)
