"""Which choices a shield should take in first: those that a slightly different plan would use."""

from __future__ import annotations

import numpy as np

from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import Graph
from prism_safe.numerics.kernel import kernel
from prism_safe.numerics.tolerances import LEAST_FLOW, NOISE, TINY
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.support.arrays import Floats, Ints

_TEMPERATURE = 0.3  # of the softmax, as a share of the mean distance between the bounds of an unseen cost


def ranked_choices(estimate: CostEstimate, plan: CertifiedScheduler, multipliers: Floats) -> Ints:
    """Return the choices that a softened version of the optimistic plan takes, the most frequent first."""
    product, g, solution = plan.task.product, plan.task.graph, plan.solution
    widths = product.payments(estimate.pessimistic() - estimate.optimistic())
    if not widths.any():
        return np.empty(0, np.int64)
    values = np.minimum(solution.costs, 1e100) + multipliers @ plan.risks
    rises = next_values(g, values) - values[g.sources]
    regrets = product.costs(estimate.optimistic()) + rises
    weights = np.exp(-np.maximum(regrets, 0) / (_TEMPERATURE * widths[widths > 0].mean()))
    # Choices that lead away from the goal would let a scheduler circle, and collect risk on every lap.
    forward = plan.task.usable & (rises <= NOISE * values[g.sources])
    flows = _flows(g, weights * forward) * (g.safety_open & g.before_goal)[g.sources]
    choices = np.flatnonzero(flows > 0)
    return choices[np.argsort(-flows[choices], kind="stable")]


@kernel
def _flows(g: Graph, weights: Floats) -> Floats:
    """Return roughly how often each choice is taken, if a node's choices are taken in proportion to their weights."""
    flows, arriving = np.zeros(len(weights)), np.zeros(len(g.before_goal))
    arriving += LEAST_FLOW
    arriving[g.initial] = 1.0
    for _ in range(4):
        for i in range(len(g.order) - 1, -1, -1):
            node, total = g.order[i], TINY
            mass, arriving[node] = arriving[node], 0.0
            for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                total += weights[c]
            for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                flow = mass * weights[c] / total
                flows[c] += flow
                for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
                    arriving[g.targets[e]] += flow * g.probabilities[e]
    return flows
