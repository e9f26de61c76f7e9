"""Which choices a shield should take in first: those that a slightly different plan would use."""

from __future__ import annotations

import numpy as np

from prism_safe.learning.knowledge import Knowledge
from prism_safe.mdp.arrays import Floats, Ints
from prism_safe.mdp.graph import Graph, next_values
from prism_safe.mdp.kernel import kernel
from prism_safe.planning.candidate import Candidate

_TEMPERATURE = 0.3  # as a share of the mean distance between the bounds of an unseen cost


def promising_choices(knowledge: Knowledge, plan: Candidate, price: float) -> Ints:
    """Choices by how often a softened version of the optimistic plan takes them, the most frequent first."""
    product, g, solution = plan.rules.product, plan.rules.graph, plan.solution
    widths = product.costs(knowledge.pessimistic() - knowledge.optimistic())
    if not widths.any():
        return np.empty(0, np.int64)
    values = np.minimum(solution.costs, 1e100) + price * solution.risks
    rises = next_values(g, values) - values[g.sources]
    behind = product.costs(knowledge.optimistic()) + rises
    weights = np.exp(-np.maximum(behind, 0) / (_TEMPERATURE * widths[widths > 0].mean()))
    # Choices that lead away from the goal would let a scheduler circle, and collect risk on every lap.
    flows = (
        _flows(g, weights * (plan.rules.usable & (rises <= 1e-12 * values[g.sources])))
        * (g.risky & g.pays)[g.sources]
    )
    choices = np.flatnonzero(flows > 0)
    return choices[np.argsort(-flows[choices], kind="stable")]


@kernel
def _flows(g: Graph, weights: Floats) -> Floats:
    """Roughly how often each choice is taken, if a node's choices are taken in proportion to their weights."""
    flows, arriving = np.zeros(len(weights)), np.zeros(len(g.pays))
    arriving += 1e-12  # so that the choices far from the plan have an order too
    arriving[g.initial] = 1.0
    for _ in range(4):
        for i in range(len(g.order) - 1, -1, -1):
            node, total = g.order[i], 1e-300
            mass, arriving[node] = arriving[node], 0.0
            for c in range(g.groups[node], g.groups[node + 1]):
                total += weights[c]
            for c in range(g.groups[node], g.groups[node + 1]):
                flow = mass * weights[c] / total
                flows[c] += flow
                for e in range(g.rows[c], g.rows[c + 1]):
                    arriving[g.targets[e]] += flow * g.probabilities[e]
    return flows
