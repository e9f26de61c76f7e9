"""Steps a second of the compiled Q-learning and of the same loop in plain Python, in one shield on the janitor."""

from __future__ import annotations

import random
import sys
import time
from pathlib import Path

import numpy as np

from prism_safe.synthesis.numeric.engine import Numeric

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import prism_safe
from prism_safe.api import options
from prism_safe.learning.costs.bounds import cost_bounds
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.episodes.deployment import Deployment, make_learner
from prism_safe.learning.episodes.qlearning import NO_OUTCOMES, RATE, simulate
from prism_safe.planning.search import Search
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.synthesis.synthesiser import Synthesiser


def plain_python(q, g, true_costs, steps):
    """Written for speed too: lists only, and each node's allowed choices and each row's outcomes ready made."""
    future, costs, unseen = (
        q.future.tolist(),
        q.costs[q.cost_classes].tolist(),
        q.unseen[q.cost_classes].tolist(),
    )
    before_goal, guide, true_costs = g.before_goal.tolist(), q.guide.tolist(), true_costs.tolist()
    allowed = [
        [c for c in range(*g.choice_offsets[n : n + 2]) if future[c] < np.inf]
        for n in range(len(before_goal))
    ]
    rows = [slice(*g.entry_offsets[c : c + 2]) for c in range(len(future))]
    outcomes = [
        list(zip(g.targets[row].tolist(), g.probabilities[row].tolist(), strict=True)) for row in rows
    ]
    taken, episode, uniform, start = 0, 0, random.Random(0).random, time.perf_counter()
    while taken < steps:
        node, best, episode = g.initial, guide[g.initial], episode + 1
        while before_goal[node]:
            c, left = guide[node] if episode % 2 else best, uniform()
            for node, probability in outcomes[c]:  # noqa: B007
                left -= probability
                if left < 0:
                    break
            if unseen[c]:
                unseen[c], costs[c] = False, true_costs[c]
            value = np.inf if before_goal[node] else 0.0
            for other in allowed[node] if before_goal[node] else ():
                if costs[other] + future[other] < value:
                    best, value = other, costs[other] + future[other]
            future[c] += RATE * (value - future[c])
            taken += 1
    return taken / (time.perf_counter() - start)


def measure() -> tuple[float, float]:
    problem = prism_safe.load(Path(__file__).resolve().parents[1] / "models" / "janitor.prism")
    task = options.task_for(problem)
    paid = np.ones(problem.model.mdp.choices, np.bool_)
    estimate = CostEstimate(problem.model, cost_bounds(problem, None, None, paid), None, paid)
    search = Search(task, estimate.optimistic())
    search.run(StoppingCriterion(0.1), 1)
    shield = Synthesiser(Numeric(), 1e8).synthesise(task, search.best.allowed)
    q = make_learner(estimate, Deployment(shield, search.best, 0.0), np.random.SeedSequence(0))
    costs, newly_observed = task.product.costs(problem.costs()), np.empty(len(q.unseen), np.int32)
    python = plain_python(q, task.graph, costs, 2_000_000)
    records = newly_observed, np.zeros(0, np.int64)
    simulate(q, task.graph, (costs, NO_OUTCOMES), (0, 1), 1, records)
    start = time.perf_counter()
    episodes, _, steps, _ = simulate(q, task.graph, (costs, NO_OUTCOMES), (0, 10**9), 40_000_000, records)
    return (steps - episodes) / (time.perf_counter() - start), python


if __name__ == "__main__":
    compiled, python = measure()
    print(
        f"compiled {compiled:,.0f} steps/s, plain Python {python:,.0f} steps/s, ratio {compiled / python:.1f}"
    )
