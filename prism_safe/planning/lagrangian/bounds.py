"""Sound lower bounds on the cost of safe schedulers, by weak Lagrangian duality.

For any multipliers μ ≥ 0, no safe scheduler costs less than `Rmin(cost + Σ μ·risk) - Σ μ·λ`. The minimum comes from a
vector of values that has been checked against the Bellman inequalities, and every rounding is downwards.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction

import numpy as np

from prism_safe.certificates.enclosure import checked_lower_values, lower_values
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import Graph
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.slack import from_below
from prism_safe.numerics.tolerances import (
    MACHINE_EPSILON,
    OUTWARD_ROUNDING,
    REWARD_ROUNDING,
    STORM_PRECISIONS,
)
from prism_safe.planning.lagrangian.relaxation import Relaxation, weighted_costs
from prism_safe.product.task import SynthesisTask
from prism_safe.storm import worker
from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Bools, Floats
from prism_safe.support.errors import StormFailure


@contextmanager
def storm_bound(
    task: SynthesisTask, optimiser: PolicyIteration, relaxed: Relaxation, gap: float
) -> Iterator[Callable[[], float]]:
    """Have Storm work out the lower bound at the relaxation's multipliers while the block runs.

    The block gets a function that waits for the bound, which is 0 if Storm's values are of no use.
    """
    rewards = weighted_costs(task, optimiser.costs, relaxed.multipliers)
    values = weighted_values(optimiser.g, relaxed.multipliers, relaxed.optimum)
    with storm_least(task, (optimiser.g, optimiser.mask, rewards), values, gap * relaxed.value) as least:
        yield lambda: less_bounds(task, relaxed.multipliers, least() * (1 - reward_rounding(task)))


@contextmanager
def storm_least(
    task: SynthesisTask, mdp: tuple[Graph, Bools, Floats], values: Floats, gap: float
) -> Iterator[Callable[[], float]]:
    """Have Storm bound the least expected reward in a mask from below, to an absolute `gap`, while the block runs.

    The block gets a function that waits for the bound. `values` are our own estimates. Storm allows for stopping early
    but not for rounding, so its values are checked like all others. The bound is 0 if there are none, or if they fail.
    """
    g, mask, rewards = mdp
    if gap <= 0 or values[g.initial] == 0:
        yield lambda: 0.0
        return
    ended = ~g.before_goal & (values == 0)  # here a run can go on for ever at no cost and no risk
    matrix = g.choice_offsets, g.entry_offsets, g.targets, g.probabilities
    query = StormQuery(
        'R{"cost"}min=? [ F "goal" ]', *matrix, labels={"goal": ended}, choice_rewards={"cost": rewards}
    )
    precision = float(np.clip(gap / 20 / values[g.initial], *STORM_PRECISIONS))

    def bound() -> float:
        try:
            proposal = result()
        except StormFailure:
            proposal = None
        if proposal is None:
            return 0.0
        return float(checked_lower_values(g, mask, rewards, np.clip(proposal, 0, values))[g.initial])

    function, kept = "prism_safe.storm.bounds:least_rewards", mask & ~ended[g.sources]
    with worker.started(function, query, kept, precision, deadline=task.deadline) as result:
        yield bound


def bound_at(task: SynthesisTask, costs: Floats, multipliers: Floats, estimate: Floats) -> float:
    """Return the checked bound for some multipliers, without a policy that is optimal for them.

    `estimate` has roughly the least weighted cost from each node.
    """
    g, rewards = task.product.joint, weighted_costs(task, costs, multipliers)
    least = checked_lower_values(g, task.usable, rewards, from_below(g, task.usable, rewards, estimate))
    return less_bounds(task, multipliers, least[g.initial] * (1 - reward_rounding(task)))


def own_bound(task: SynthesisTask, optimiser: PolicyIteration, relaxed: Relaxation) -> float:
    """Return the checked bound at the relaxation's multipliers, without Storm. It is cheap enough to branch on."""
    least = least_weighted(task, optimiser, relaxed.multipliers, relaxed.optimum)
    return less_bounds(task, relaxed.multipliers, least[optimiser.g.initial])


def least_weighted(
    task: SynthesisTask, optimiser: PolicyIteration, multipliers: Floats, optimum: PolicyValues
) -> Floats:
    """Return, for each node, a proven lower bound on the `cost + Σ μ·risk` that is still to come."""
    rewards = weighted_costs(task, optimiser.costs, multipliers)
    values = weighted_values(optimiser.g, multipliers, optimum)
    return lower_values(optimiser.g, optimiser.mask, rewards, values) * (1 - reward_rounding(task))


def reward_rounding(task: SynthesisTask) -> float:
    """Return a bound on the relative rounding error in weighted costs. It grows with the longest row."""
    return max(REWARD_ROUNDING, (task.product.mdp.longest_row + 2 * len(task.views) + 2) * MACHINE_EPSILON)


def weighted_values(g: Graph, multipliers: Floats, optimum: PolicyValues) -> Floats:
    """Return a policy's cost plus the multiples of its risks. On the joint graph, its costs are that already."""
    return optimum.costs + multipliers.sum() * optimum.risks * g.safety_open


def less_bounds(task: SynthesisTask, multipliers: Floats, least: float) -> float:
    """Return `least - Σ μ·λ`, rounded down and at least 0. A violation in the initial node counts against its λ."""
    rest = Fraction(least)
    for view, multiplier in zip(task.views, multipliers.tolist(), strict=True):
        rest -= Fraction(multiplier) * (view.bound.value - int(view.graph.violated[view.graph.initial]))
    return max(0.0, float(rest) * (1 - OUTWARD_ROUNDING))
