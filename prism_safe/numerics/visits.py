"""How often a policy visits each node."""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.bellman import backup
from prism_safe.numerics.graph import Graph, chosen, components
from prism_safe.numerics.kernel import kernel, sweeping
from prism_safe.numerics.tolerances import VISITS_CONVERGED
from prism_safe.support.arrays import Floats, Ints


def visits(g: Graph, policy: Ints) -> Floats:
    """Roughly how often a run under the policy is in each node. It errs low where runs are very long."""
    return _visits(g, policy, *components(g, chosen(g, policy)))


@sweeping
@kernel
def _visits(g: Graph, policy: Ints, order: Ints, starts: Ints) -> Floats:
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
                leaves = backup(g, c, node, total, total)[2]
                mass = mass / leaves if leaves > 0 else mass
                total[node] += mass
                moved += mass
                for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
                    arriving[g.targets[e]] += mass * g.probabilities[e] * (g.targets[e] != node)
            entered = max(entered, moved)
            if moved <= VISITS_CONVERGED * entered or starts[k + 1] - starts[k] == 1:
                break
    return total
