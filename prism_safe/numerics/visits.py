"""The expected number of visits to each node under a policy, also called its occupation measure.

Components are solved from the start of a run onwards, so all flow into one is known when its turn comes.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.bellman import backup
from prism_safe.numerics.equations.elimination import factor_quickly, substitute_forwards
from prism_safe.numerics.equations.solver import solve
from prism_safe.numerics.equations.system import extract
from prism_safe.numerics.evaluation import HUGE
from prism_safe.numerics.graph import Graph, on_route, policy_components
from prism_safe.numerics.kernel import kernel, sweeping
from prism_safe.support.arrays import Floats, Ints


def visits(g: Graph, policy: Ints) -> Floats:
    """Return how often a run under the policy is expected to be in each node.

    Where a run stays for good, each node that it visits counts as often as that part of the graph is entered.
    """
    order, starts = policy_components(g, np.where(on_route(g, policy), policy, np.int32(-1)))
    counts, slots = np.zeros(len(policy)), np.zeros(len(policy), np.int32)
    counts[g.initial] = 1.0
    left = len(starts) - 1
    while (left := _visit_components(g, policy, (order, starts), counts, slots, left)) >= 0:
        nodes = order[starts[left] : starts[left + 1]]
        entering = counts[None, nodes]
        (solved,) = solve(extract(g, policy, nodes, slots), entering, entering, forwards=True)
        _pass_on(g, policy, nodes, solved, counts)
    return counts


@sweeping
@kernel
def _visit_components(
    g: Graph, policy: Ints, parts: tuple[Ints, Ints], counts: Floats, slots: Ints, left: int
) -> int:
    """Turn the inflow of the components before `left` into visits, from the start of a run onwards.

    Return the first component that is not quick to eliminate, or -1 at the end.
    """
    order, starts = parts
    for k in range(left - 1, -1, -1):
        if starts[k + 1] - starts[k] == 1:
            node = order[starts[k]]
            choice = policy[node]
            leaves = backup(g, choice, node, counts, counts)[2]
            counts[node] /= leaves if leaves > 0 else 1.0
            for e in range(g.entry_offsets[choice], g.entry_offsets[choice + 1]):
                counts[g.targets[e]] += counts[node] * g.probabilities[e] * (g.targets[e] != node)
            continue
        nodes = order[starts[k] : starts[k + 1]]
        system, solved, entered, is_left = extract(g, policy, nodes, slots), np.empty(len(nodes)), 0.0, False
        for i in range(len(nodes)):
            solved[i], entered = counts[nodes[i]], entered + counts[nodes[i]]
            is_left |= system.exits[i] > 0
        if not is_left:
            for node in nodes:
                counts[node] = entered
            continue
        factors = factor_quickly(system)
        if not factors.complete:
            return k
        substitute_forwards(factors, solved)
        _pass_on(g, policy, nodes, solved, counts)
    return -1


@kernel
def _pass_on(g: Graph, policy: Ints, nodes: Ints, solved: Floats, counts: Floats) -> None:
    """Record the visits to a component's nodes, and add the flow that leaves it to the inflow of later nodes."""
    for i in range(len(nodes)):
        solved[i], choice = solved[i] if solved[i] < HUGE else HUGE, policy[nodes[i]]
        for e in range(g.entry_offsets[choice], g.entry_offsets[choice + 1]):
            counts[g.targets[e]] += solved[i] * g.probabilities[e]
    for i in range(len(nodes)):
        counts[nodes[i]] = solved[i]
