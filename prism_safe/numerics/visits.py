"""How often a policy visits each node."""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.bellman import backup
from prism_safe.numerics.graph import Graph, on_route, policy_components
from prism_safe.numerics.kernel import kernel, sweeping
from prism_safe.numerics.sparse import leaving_steps, solve_inside
from prism_safe.numerics.tolerances import VISITS_CONVERGED, VISITS_EXACT
from prism_safe.support.arrays import Floats, Ints


def visits(g: Graph, policy: Ints) -> Floats:
    """Roughly how often a run under the policy is in each node. It errs low where runs are very long."""
    return _visits(g, policy, _route_components(g, policy), VISITS_CONVERGED, 2000)[0]


def exact_visits(g: Graph, policy: Ints) -> Floats:
    """The same to the last digits, for a policy under which each run ends in a node that has no choice."""
    often, converged = _visits(g, policy, _route_components(g, policy), VISITS_EXACT, 400)
    if converged:
        return often
    nodes = np.flatnonzero(on_route(g, policy) & (policy >= 0))
    solved = solve_inside(leaving_steps(g, policy, nodes), nodes, 1.0 * (nodes == g.initial), forwards=True)
    often[nodes] = np.fmax(solved, often[nodes])
    return often


def _route_components(g: Graph, policy: Ints) -> tuple[Ints, Ints]:
    return policy_components(g, np.where(on_route(g, policy), policy, np.int32(-1)))


@sweeping
@kernel
def _visits(
    g: Graph, policy: Ints, parts: tuple[Ints, Ints], rest: float, sweeps: int
) -> tuple[Floats, bool]:
    (order, starts), converged = parts, True
    total, arriving = np.zeros(len(policy)), np.zeros(len(policy))
    arriving[g.initial] = 1.0
    for k in range(len(starts) - 2, -1, -1):
        entered = 0.0
        for sweep in range(sweeps):
            moved = 0.0
            for i in range(starts[k + 1] - 1, starts[k] - 1, -1):
                node = order[i]
                mass, arriving[node], c = arriving[node], 0.0, policy[node]
                if mass == 0:
                    continue
                leaves = backup(g, c, node, total, total)[2]
                mass = mass / leaves if leaves > 0 else mass
                total[node] += mass
                moved += mass
                for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
                    arriving[g.targets[e]] += mass * g.probabilities[e] * (g.targets[e] != node)
            entered = max(entered, moved)
            if moved <= rest * entered or starts[k + 1] - starts[k] == 1:
                break
            converged &= sweep + 1 < sweeps
    for node in range(len(policy)):
        total[node] += arriving[node] if policy[node] < 0 else 0.0
    return total, converged
