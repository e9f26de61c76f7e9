"""How often a policy visits each node."""

from __future__ import annotations

import numpy as np

from prism_safe.mdp.arrays import Floats, Ints
from prism_safe.mdp.graph import Graph, chosen, components
from prism_safe.mdp.kernel import kernel, sweeping


def visits(g: Graph, policy: Ints) -> Floats:
    """Roughly how often a run under the policy is in each node. It errs low where runs are very long."""
    return _visits(g, policy, *components(g, chosen(g, policy)))


@sweeping
@kernel
def _visits(g: Graph, policy: Ints, order: Ints, starts: Ints) -> Floats:
    rows, targets, probabilities = g.rows, g.targets, g.probabilities
    total, arriving = np.zeros(len(policy)), np.zeros(len(policy))
    arriving[g.initial] = 1.0
    for k in range(len(starts) - 2, -1, -1):
        entered = 0.0
        for _ in range(2000):
            moved = 0.0
            for i in range(starts[k + 1] - 1, starts[k] - 1, -1):
                node = order[i]
                mass, arriving[node], c = arriving[node], 0.0, policy[node]
                if mass == 0 or c < 0:
                    total[node] += mass
                    continue
                leaves = 0.0
                for e in range(rows[c], rows[c + 1]):
                    leaves += probabilities[e] * (targets[e] != node)
                mass = mass / leaves if leaves > 0 else mass
                total[node] += mass
                moved += mass
                for e in range(rows[c], rows[c + 1]):
                    arriving[targets[e]] += mass * probabilities[e] * (targets[e] != node)
            entered = max(entered, moved)
            if moved <= 1e-7 * entered or starts[k + 1] - starts[k] == 1:
                break
    return total
