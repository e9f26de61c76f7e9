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
from prism_safe.numerics.graph import chosen, on_route
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.numerics.reachability import proper_policy
from prism_safe.numerics.tolerances import STEP_COST
from prism_safe.numerics.visits import visits
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.heuristics.tolls import steps_of
from prism_safe.support.arrays import Ints

_LONGEST_EPISODE = 20_000_000  # the most steps of any episode
_FIRST_BATCH = 16  # the episodes of the first batch, and the fewest of any other
# Planning takes time too, so a deployment that shows any new cost lasts for this share of the earlier episodes.
_WORTHWHILE = 1 / 30
_SAMPLING = 1 / 6  # with random costs, a deployment's episodes as a share of the earlier ones
_SCOUTING = 1 / 5  # the share of all episodes that a scout guides while costs are what is looked for
_ALWAYS_GUIDED = -1  # a learner's horizon with which it follows its guide from the first step
_COUNTING = 1 / 3  # as `_SAMPLING` when steps are counted, where each new plan takes longer
_UNCERTAINTY_LEFT = 0.25  # the guide counts as known once its uncertainty has fallen to this share
_WORTH = 4.0  # a gain per episode is too little up to this multiple of the tolerable uncertainty
_STALE = 0.2  # a gain per episode is too little up to this share of the average so far
_SLOW = 0.1  # a gain per episode is too little up to this share of the gap, where a new plan is cheap
_TOLL = 0.02  # the share of the gap that a learner would pay to save all the plan's steps
_ROUND_SWEEPS = 400  # the work of a new plan and shield, in sweeps over the product's transitions
_ROUND_OVERHEAD = 50_000  # the fixed work of each such sweep, in transitions
_SMALL_MODEL = 50_000  # with up to so many transitions, a new plan is cheap enough to end any slow deployment


class Deployment(NamedTuple):
    """A shield to learn in, with the plan that guides the learner and the measures of when to stop."""

    shield: PermissiveScheduler
    plan: CertifiedScheduler  # the best scheduler in the shield, with unseen costs at their lower bounds
    tolerable: float  # an expected cost of unseen choices that is small enough to stop at
    gap: float = 0.0  # by how much the best scheduler so far may cost more than the plan
    scout: Ints | None = None  # a second policy in the shield, which guides a share of the episodes
    # If the episodes are there to narrow the ranges, and not to find new costs: the share that the scout guides.
    scouts_share: float | None = None


@dataclass(frozen=True)
class Allowance:
    """How long a deployment may go on."""

    earlier: int  # the episodes of all deployments before it
    patience: int  # the episodes to wait for a new cost
    episodes: int  # the most episodes
    steps: int  # the steps after which no further batch begins


def deploy(
    environment: Environment,
    estimate: CostEstimate,
    deployment: Deployment,
    q: Learner,
    allowance: Allowance,
    tally: Tally,
) -> bool:
    """Run a learner's episodes in batches until they stop paying. Return False if a limit cut them short."""
    plan = deployment.plan
    product, g, deadline = plan.product, plan.product.episodes, plan.task.deadline

    def run(learner: Learner, episodes: int) -> None:
        environment.run(
            learner,
            product,
            min(episodes, allowance.episodes - tally.episodes),
            allowance.steps,
            tally,
            deadline,
        )

    scouting = (
        None if deployment.scout is None else q._replace(guide=deployment.scout, horizon=_ALWAYS_GUIDED)
    )
    if (share := deployment.scouts_share) or estimate.is_random:
        batch = max(2 * _FIRST_BATCH, int((_COUNTING if share else _SAMPLING) * allowance.earlier))
        scouted = int(batch * (share or _SCOUTING)) if scouting else 0
        run(q._replace(horizon=_ALWAYS_GUIDED) if share else q, batch - scouted)
        run(scouting or q, scouted)
        return tally.episodes >= batch
    guide = np.where(g.before_goal, q.guide, np.int32(-1))
    frequencies = visits(g, guide)
    takes_model_choice = np.append(product.choice, -1)[guide] >= 0
    nodes = np.flatnonzero(frequencies * takes_model_choice)
    choices, frequencies = product.choice[guide[nodes]], frequencies[nodes]
    widths = estimate.high - estimate.low
    uncertainty = float(frequencies @ estimate.widths(choices))
    payoff = _Payoff(deployment, allowance, uncertainty, environment.step_work)
    while True:
        batch = min(payoff.next_batch(tally), allowance.episodes - tally.episodes)
        if batch <= 0 or tally.steps >= allowance.steps:
            return False
        known = len(tally.observed.choices)
        run(q, batch)
        removed = float(widths[estimate.cost_classes[tally.observed.choices[known:]]].sum())
        if payoff.has_ended(tally, removed, float(frequencies @ estimate.widths(choices))):
            if scouting:
                run(scouting, max(2 * _FIRST_BATCH, int(_SCOUTING * (allowance.earlier + tally.episodes))))
            return True


class _Payoff:
    """The rule that tells when a deployment has stopped paying.

    A deployment's *gain* is the width of the cost bounds that its episodes remove. Its *uncertainty* is the expected
    width that an episode of the guide still meets.
    """

    def __init__(
        self, deployment: Deployment, allowance: Allowance, uncertainty: float, step_work: float
    ) -> None:
        self._deployment, self._allowance, self._first_uncertainty = deployment, allowance, uncertainty
        transitions = len(deployment.plan.product.graph.targets)
        self._round_steps = _ROUND_SWEEPS * (transitions + _ROUND_OVERHEAD) / step_work
        self._is_small = transitions <= _SMALL_MODEL
        self._episodes = self._steps = self._gained_at = 0
        self._gain = self._wasted_steps = 0.0

    def next_batch(self, tally: Tally) -> int:
        """Return the episodes until the next look: a quarter more, or fewer where they take longer than a new plan."""
        half_round = self._round_steps / 2 * tally.episodes / max(tally.steps, 1)
        return max(_FIRST_BATCH, int(min(tally.episodes // 4, half_round)))

    def has_ended(self, tally: Tally, gain: float, uncertainty: float) -> bool:
        """Take note of a batch's gain and of the uncertainty after it. Return whether the deployment should end."""
        deployment, allowance = self._deployment, self._allowance
        rate = gain / (tally.episodes - self._episodes)
        self._gain += gain
        if gain:
            self._gained_at = tally.episodes
        if self._first_uncertainty:  # a new plan would go where something is still unknown
            self._wasted_steps += (tally.steps - self._steps) * (1 - uncertainty / self._first_uncertainty)
        self._episodes, self._steps = tally.episodes, tally.steps

        has_waited = tally.episodes - self._gained_at >= max(allowance.patience, self._gained_at)
        least_rate = max(_WORTH * deployment.tolerable, _STALE * self._gain / tally.episodes)
        if self._is_small or tally.steps >= self._round_steps:  # else a new plan is dearer than slow progress
            least_rate = max(least_rate, _SLOW * deployment.gap)
        is_long_enough = tally.episodes >= int(_WORTHWHILE * allowance.earlier) or not self._gain
        knows_guide = uncertainty <= max(deployment.tolerable, _UNCERTAINTY_LEFT * self._first_uncertainty)
        wants_new_plan = self._wasted_steps >= self._round_steps
        return has_waited or (rate <= least_rate and (wants_new_plan or (is_long_enough and knows_guide)))


def make_learner(estimate: CostEstimate, deployment: Deployment, seed: np.random.SeedSequence) -> Learner:
    """Return a learner for a deployment, whose Q-values start at the optimistic optimum inside the shield."""
    plan, allowed = deployment.plan, deployment.shield.allowed
    task, product, g = plan.task, plan.task.product, plan.task.graph
    steps = product.paying[g.sources].astype(np.float64)
    # Without a toll, the learner would loiter where costs are still taken to be 0.
    toll = _TOLL * deployment.gap / max(steps_of(plan), 1)
    step_cost = toll + STEP_COST * float(np.abs(estimate.high).min(initial=1e9, where=estimate.high != 0))
    costs = product.costs(estimate.optimistic()) + step_cost * steps
    optimum = cheapest(g, allowed, costs, plan.solution.policy, task.deadline)
    guide = optimum.policy
    if task.memoryless or len(g.ranges):
        # The optimum inside the shield has memory or ignores nature, and it is the plan's costs that are needed.
        guide = np.where(on_route(g, plan.solution.policy), plan.solution.policy, guide)
    if len(g.ranges):
        guide = proper_policy(g, allowed, chosen(g, guide))
    classes, assumed, unseen = estimate.cost_classes, estimate.low, estimate.low < estimate.high
    if estimate.by_outcome or estimate.is_random:  # one step does not tell what a choice costs
        classes, assumed = np.arange(len(estimate.paid)), estimate.expected(estimate.low, outwards=-1)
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
