"""One deployment: episodes inside a shield, until they show few new costs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.cost_estimate import CostEstimate
from prism_safe.learning.environments import Environment, Tally
from prism_safe.learning.qlearning import Learner
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import on_route
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.numerics.tolerances import STEP_COST
from prism_safe.numerics.visits import visits
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.support.arrays import Bools

_LONGEST_EPISODE = 20_000_000
_FIRST_BATCH = 16
# Shares of the earlier episodes, since planning takes time too: if any new cost shows, and for random costs.
_WORTHWHILE, _SAMPLING = 1 / 30, 1 / 6
_UNCERTAINTY_LEFT = 0.25  # of the guide's, as a share of that at the start
_WORTH = 4.0  # less uncertainty removed per episode is too little, as a multiple of the tolerable one
_STALE = 0.2  # likewise, as a share of the average so far


class Deployment(NamedTuple):
    shield: PermissiveScheduler
    plan: CertifiedScheduler  # the best scheduler in it with unseen costs at their lower bounds
    tolerable: float  # an expected cost of unseen choices that is small enough to stop at


@dataclass(frozen=True)
class Effort:
    """How long a deployment may go on."""

    earlier: int  # the episodes of all deployments before it
    patience: int  # episodes without a new cost
    episodes: int
    steps: int


def deploy(
    environment: Environment,
    estimate: CostEstimate,
    deployment: Deployment,
    q: Learner,
    effort: Effort,
    tally: Tally,
) -> bool:
    """Run a learner's episodes around the optimistic plan. False if a limit cut them short."""
    _, plan, tolerable = deployment
    product, g = plan.product, plan.product.episodes
    if estimate.is_random:
        batch = max(2 * _FIRST_BATCH, int(_SAMPLING * effort.earlier))
        environment.run(q, product, min(batch, effort.episodes), effort.steps, tally, plan.task.deadline)
        return tally.episodes >= batch
    guide = np.where(g.before_goal, q.guide, np.int32(-1))
    nodes = np.flatnonzero((often := visits(g, guide)) * (np.append(product.choice, -1)[guide] >= 0))
    choices, often, widths = product.choice[guide[nodes]], often[nodes], estimate.high - estimate.low
    uncertainty = float(often @ estimate.widths(choices))  # the guide's expected cost that is still uncertain
    enough, all_observed, last_observed = max(tolerable, _UNCERTAINTY_LEFT * uncertainty), 0.0, 0
    while True:
        batch = min(max(_FIRST_BATCH, tally.episodes // 4), effort.episodes - tally.episodes)
        if batch <= 0 or tally.steps >= effort.steps:
            return False
        known = len(tally.observed.choices)
        environment.run(q, product, batch, effort.steps, tally, plan.task.deadline)
        newly_observed = widths[estimate.cost_classes[tally.observed.choices[known:]]].sum()
        all_observed, last_observed = (
            all_observed + newly_observed,
            tally.episodes if newly_observed else last_observed,
        )
        stale = newly_observed / batch <= max(_WORTH * tolerable, _STALE * all_observed / tally.episodes)
        if (
            stale
            and (tally.episodes >= int(_WORTHWHILE * effort.earlier) or not all_observed)
            and often @ estimate.widths(choices) <= enough
        ):
            return True
        if tally.episodes - last_observed >= max(effort.patience, last_observed):
            return True


def make_learner(
    estimate: CostEstimate, plan: CertifiedScheduler, allowed: Bools, seed: np.random.SeedSequence
) -> Learner:
    task, product, g = plan.task, plan.task.product, plan.task.graph
    steps = product.paying[g.sources].astype(np.float64)
    step_cost = STEP_COST * float(np.abs(estimate.high).min(initial=1e9, where=estimate.high != 0))
    costs = product.costs(estimate.optimistic()) + step_cost * steps
    optimum = cheapest(g, allowed, costs, plan.solution.policy, task.deadline)
    guide = optimum.policy
    if task.memoryless:
        # The optimum inside the shield has memory, and it is the plan's costs that are needed.
        guide = np.where(on_route(g, plan.solution.policy), plan.solution.policy, guide)
    classes, assumed, unseen = estimate.cost_classes, estimate.low, estimate.low < estimate.high
    if estimate.by_outcome or estimate.is_random:  # one step does not tell what a choice costs
        classes, assumed = np.arange(len(estimate.paid)), estimate.optimistic()
        unseen = np.zeros(len(classes), np.bool_)
    free = len(assumed)  # mixes get a cost class of their own
    length = min(evaluate(g, guide, steps).cost, _LONGEST_EPISODE)
    shifts = product.reduction.shifts
    ahead = next_values(g, optimum.costs) + (0 if shifts is None else shifts)
    return Learner(
        choice_offsets=g.choice_offsets,
        future=np.where(allowed, step_cost + ahead, np.inf),
        shifts=np.zeros(0) if shifts is None else shifts,
        cost_classes=np.where(product.choice >= 0, classes[product.choice], free).astype(np.int32),
        costs=np.append(assumed, 0.0),
        unseen=np.append(unseen, False),
        guide=guide,
        step_cost=step_cost,
        horizon=int(4 * length) + 20,
        cutoff=min(int(100 * length) + 1000, 100 * len(g.sources) + 100_000, _LONGEST_EPISODE),
        random=seed.generate_state(1, np.uint64),
    )
