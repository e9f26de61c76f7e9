"""One deployment: episodes inside a shield, until they show few new costs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.episodes.environments import Environment, Tally
from prism_safe.learning.episodes.qlearning import Learner
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import on_route
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.numerics.tolerances import STEP_COST
from prism_safe.numerics.visits import visits
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.heuristics.tolls import steps_of

_LONGEST_EPISODE = 20_000_000
_FIRST_BATCH = 16
# Shares of the earlier episodes, since planning takes time too: if any new cost shows, and for random costs.
_WORTHWHILE, _SAMPLING = 1 / 30, 1 / 6
_UNCERTAINTY_LEFT = 0.25  # of the guide's, as a share of that at the start
_WORTH = 4.0  # less uncertainty removed per episode is too little, as a multiple of the tolerable one
_STALE = 0.2  # likewise, as a share of the average so far
_SLOW = 0.1  # likewise, as a share of the gap
_TOLL = 0.02  # the share of the gap that a learner would pay to save all the plan's steps
# A plan and a shield take about so many sweeps, each over the product's transitions and so many more.
_ROUND_SWEEPS, _ROUND_OVERHEAD = 400, 50_000
_SMALL_MODEL = 50_000  # with up to so many transitions, a new plan is cheap enough to end any slow deployment


class Deployment(NamedTuple):
    shield: PermissiveScheduler
    plan: CertifiedScheduler  # the best scheduler in it with unseen costs at their lower bounds
    tolerable: float  # an expected cost of unseen choices that is small enough to stop at
    gap: float = 0.0  # by how much the best scheduler so far may cost more than the plan


@dataclass(frozen=True)
class Allowance:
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
    allowance: Allowance,
    tally: Tally,
) -> bool:
    """Run a learner's episodes around the optimistic plan. False if a limit cut them short."""
    plan = deployment.plan
    product, g = plan.product, plan.product.episodes
    if estimate.is_random:
        batch = max(2 * _FIRST_BATCH, int(_SAMPLING * allowance.earlier))
        environment.run(
            q, product, min(batch, allowance.episodes), allowance.steps, tally, plan.task.deadline
        )
        return tally.episodes >= batch
    guide = np.where(g.before_goal, q.guide, np.int32(-1))
    nodes = np.flatnonzero((frequencies := visits(g, guide)) * (np.append(product.choice, -1)[guide] >= 0))
    choices, frequencies, widths = (
        product.choice[guide[nodes]],
        frequencies[nodes],
        estimate.high - estimate.low,
    )
    payoff = _Payoff(
        deployment, allowance, float(frequencies @ estimate.widths(choices)), environment.step_work
    )
    while True:
        batch = min(payoff.next_batch(tally), allowance.episodes - tally.episodes)
        if batch <= 0 or tally.steps >= allowance.steps:
            return False
        known = len(tally.observed.choices)
        environment.run(q, product, batch, allowance.steps, tally, plan.task.deadline)
        removed = float(widths[estimate.cost_classes[tally.observed.choices[known:]]].sum())
        if payoff.has_ended(tally, removed, float(frequencies @ estimate.widths(choices))):
            return True


class _Payoff:
    """Tells when a deployment has stopped paying.

    Its gain is the width of the cost bounds that episodes remove. Its *uncertainty* is the expected width that an
    episode of the guide still meets.
    """

    def __init__(
        self, deployment: Deployment, allowance: Allowance, uncertainty: float, step_work: float
    ) -> None:
        self._deployment, self._allowance, self._first_uncertainty = deployment, allowance, uncertainty
        transitions = len(deployment.plan.product.graph.targets)
        self._round_steps = _ROUND_SWEEPS * (transitions + _ROUND_OVERHEAD) / step_work
        self._is_small = transitions <= _SMALL_MODEL
        self._episodes = self._steps = self._last_gain = 0
        self._gain = self._wasted_steps = 0.0

    def next_batch(self, tally: Tally) -> int:
        """Return the episodes until the next look: a quarter more, or fewer where they take longer than a new plan."""
        half_round = self._round_steps / 2 * tally.episodes / max(tally.steps, 1)
        return max(_FIRST_BATCH, int(min(tally.episodes // 4, half_round)))

    def has_ended(self, tally: Tally, gain: float, uncertainty: float) -> bool:
        """Take note of a batch of episodes with its gain, and of the uncertainty after it."""
        deployment, allowance, rate = (
            self._deployment,
            self._allowance,
            gain / (tally.episodes - self._episodes),
        )
        self._gain, self._last_gain = self._gain + gain, tally.episodes if gain else self._last_gain
        if self._first_uncertainty:  # a new plan would go where something is still unknown
            self._wasted_steps += (tally.steps - self._steps) * (1 - uncertainty / self._first_uncertainty)
        self._episodes, self._steps = tally.episodes, tally.steps

        has_waited = tally.episodes - self._last_gain >= max(allowance.patience, self._last_gain)
        least_rate = max(_WORTH * deployment.tolerable, _STALE * self._gain / tally.episodes)
        if self._is_small or tally.steps >= self._round_steps:  # else a new plan is dearer than slow progress
            least_rate = max(least_rate, _SLOW * deployment.gap)
        is_long_enough = tally.episodes >= int(_WORTHWHILE * allowance.earlier) or not self._gain
        knows_guide = uncertainty <= max(deployment.tolerable, _UNCERTAINTY_LEFT * self._first_uncertainty)
        wants_new_plan = self._wasted_steps >= self._round_steps
        return has_waited or (rate <= least_rate and (wants_new_plan or (is_long_enough and knows_guide)))


def make_learner(estimate: CostEstimate, deployment: Deployment, seed: np.random.SeedSequence) -> Learner:
    plan, allowed = deployment.plan, deployment.shield.allowed
    task, product, g = plan.task, plan.task.product, plan.task.graph
    steps = product.paying[g.sources].astype(np.float64)
    # Without a toll, the learner would loiter where costs are still taken to be 0.
    toll = _TOLL * deployment.gap / max(steps_of(plan), 1)
    step_cost = toll + STEP_COST * float(np.abs(estimate.high).min(initial=1e9, where=estimate.high != 0))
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
