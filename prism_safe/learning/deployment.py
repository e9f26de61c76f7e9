"""One deployment: episodes inside a shield, until they stop bringing news."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from prism_safe.learning.environments import Environment, Tally
from prism_safe.learning.knowledge import Knowledge
from prism_safe.learning.qlearning import Learner
from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.evaluation import evaluate
from prism_safe.mdp.graph import chosen, next_values, reached
from prism_safe.mdp.iteration import cheapest
from prism_safe.mdp.visits import visits
from prism_safe.planning.candidate import Candidate

_LONGEST_EPISODE = 20_000_000
_FIRST_BATCH = 16
_DOUBT_LEFT = 0.25  # of the guide's, as a share of that at the start
_WORTH = 4.0  # news per episode that is too little in itself, as a multiple of the tolerable doubt
_STALE = 0.2  # news per episode, as a share of its average so far


@dataclass(frozen=True)
class Effort:
    """How long a deployment may go on."""

    tolerable: float  # an expected cost still in doubt that is small enough to stop at
    worthwhile: int  # episodes that it may take while they bring any news, since planning takes time too
    patience: int  # episodes without news
    episodes: int
    steps: int


def deploy(
    environment: Environment,
    knowledge: Knowledge,
    plan: Candidate,
    allowed: Bools,
    effort: Effort,
    seed: np.random.SeedSequence,
    tally: Tally,
) -> bool:
    """Run episodes in the shield `allowed`, around the optimistic plan. False if a limit cut them short."""
    product, g = plan.rules.product, plan.rules.graph
    q = make_learner(knowledge, plan, allowed, seed)
    nodes = np.flatnonzero((often := visits(g, q.guide)) * (q.guide >= 0) * g.pays)
    kinds, often = q.kinds[q.guide[nodes]], often[nodes]
    widths = np.append(knowledge.high - knowledge.low, 0)
    doubts = often * widths[kinds]  # the guide's expected cost that is still in doubt
    enough, all_news, last_news = max(effort.tolerable, _DOUBT_LEFT * doubts.sum()), 0.0, 0
    while True:
        batch = min(max(_FIRST_BATCH, tally.episodes // 4), effort.episodes - tally.episodes)
        if batch <= 0 or tally.steps >= effort.steps:
            return False
        known = len(tally.choices)
        environment.run(q, product, batch, effort.steps, tally, plan.rules.deadline)
        news = widths[knowledge.kinds[tally.choices[known:]]].sum()
        all_news, last_news = all_news + news, tally.episodes if news else last_news
        stale = news / batch <= max(_WORTH * effort.tolerable, _STALE * all_news / tally.episodes)
        if stale and (tally.episodes >= effort.worthwhile or not news) and doubts @ q.unseen[kinds] <= enough:
            return True
        if tally.episodes - last_news >= max(effort.patience, last_news):
            return True


def make_learner(
    knowledge: Knowledge, plan: Candidate, allowed: Bools, seed: np.random.SeedSequence
) -> Learner:
    rules, product, g = plan.rules, plan.rules.product, plan.rules.graph
    steps = g.pays[g.sources].astype(np.float64)
    step_cost = 1e-9 * float(knowledge.high.min(initial=1e9, where=knowledge.high > 0))
    costs = product.costs(knowledge.optimistic()) + step_cost * steps
    optimum = cheapest(g, allowed, costs, plan.solution.policy, rules.deadline)
    guide = optimum.policy
    if rules.memoryless:
        # The optimum inside the shield has memory, and it is the plan's costs that are needed.
        guide = np.where(reached(g, chosen(g, plan.solution.policy)), plan.solution.policy, guide)
    length = min(evaluate(g, guide, steps).cost, _LONGEST_EPISODE)
    return Learner(
        g.groups,
        np.where(allowed, step_cost + next_values(g, optimum.costs), np.inf),
        _kinds(knowledge, product.choice),
        np.append(knowledge.low, 0.0),
        np.append(knowledge.low < knowledge.high, False),
        guide,
        step_cost,
        int(4 * length) + 20,
        min(int(100 * length) + 1000, 100 * len(g.sources) + 100_000, _LONGEST_EPISODE),
        seed.generate_state(1, np.uint64),
    )


def _kinds(knowledge: Knowledge, choices: Ints) -> Ints:
    """Mixes get a kind of their own, which is free."""
    return np.where(choices >= 0, knowledge.kinds[choices], len(knowledge.low)).astype(np.int32)
