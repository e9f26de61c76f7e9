"""Sound lower bounds on the cost of safe schedulers, from a Lagrange multiplier μ."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from prism_safe.certificates.enclosure import lower_values
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.policy_iteration import Optimiser
from prism_safe.numerics.tolerances import OUTWARD_ROUNDING, REWARD_ROUNDING, STORM_PRECISIONS, STORM_ROUNDING
from prism_safe.planning.relaxation import Relaxation
from prism_safe.product.task import SynthesisTask
from prism_safe.storm import worker
from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Floats
from prism_safe.support.errors import StormFailure


@contextmanager
def storm_bound(
    task: SynthesisTask, optimiser: Optimiser, relaxed: Relaxation, gap: float
) -> Iterator[Callable[[], float]]:
    """Has Storm work out `Rmin(cost + multiplier * risk) - multiplier * λ` while the block runs.

    The block gets a function that waits for the bound. That is 0 if Storm reaches none.
    """
    g = optimiser.g
    rewards, values = _weighted(optimiser, relaxed.multiplier, relaxed.optimum)
    if relaxed.value <= 0 or values[g.initial] == 0:
        yield lambda: 0.0
        return
    ended = ~g.before_goal & (values == 0)  # here a run can go on for ever at no cost and no risk
    formula = 'R{"cost"}min=? [ F "goal" ]'
    parts = {"labels": {"goal": ended}, "choice_rewards": {"cost": rewards}}
    query = StormQuery.on(task.product.mdp, formula, exact=False, **parts)
    precision = float(np.clip(gap / 20 * relaxed.value / values[g.initial], *STORM_PRECISIONS))

    def bound() -> float:
        try:
            least = result()
        except StormFailure:
            least = None
        if least is None:
            return 0.0
        return _less_budget(task, relaxed, min(least, values[g.initial]) * (1 - STORM_ROUNDING))

    arguments = query, optimiser.mask & ~ended[g.sources], precision
    with worker.started("prism_safe.storm.bounds:least_reward", *arguments, deadline=task.deadline) as result:
        yield bound


def own_bound(task: SynthesisTask, optimiser: Optimiser, relaxed: Relaxation) -> float:
    """The same bound from a checked vector, cheap enough for each node of branch and bound."""
    least = least_weighted(optimiser, relaxed.multiplier, relaxed.optimum)
    return _less_budget(task, relaxed, least[optimiser.g.initial])


def least_weighted(optimiser: Optimiser, multiplier: float, optimum: PolicyValues) -> Floats:
    """For each node, a proven lower bound on the cost plus the multiplier of the risk that is still to come."""
    least = lower_values(optimiser.g, optimiser.mask, *_weighted(optimiser, multiplier, optimum))
    return least * (1 - REWARD_ROUNDING)


def _weighted(optimiser: Optimiser, multiplier: float, optimum: PolicyValues) -> tuple[Floats, Floats]:
    """Each choice's cost plus the multiplier of its immediate risk, and the optimum's values for those."""
    g = optimiser.g
    return (
        optimiser.costs + multiplier * g.violation_probability,
        optimum.costs + multiplier * optimum.risks * g.safety_open,
    )


def _less_budget(task: SynthesisTask, relaxed: Relaxation, least: float) -> float:
    budget = float(task.bound.value - int(task.graph.violated[task.graph.initial]))
    return max(
        0.0,
        float(least - relaxed.multiplier * (budget + abs(budget) * OUTWARD_ROUNDING))
        * (1 - OUTWARD_ROUNDING),
    )
