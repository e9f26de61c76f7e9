"""Policy evaluation: the expected cost and the risk of one policy, in floating point, which proves nothing.

The policy's Markov chain is solved one strongly connected component at a time, successors first. So all values that a
component needs from outside are final when its turn comes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.numerics.bellman import backup
from prism_safe.numerics.equations.elimination import factor_quickly, substitute
from prism_safe.numerics.equations.solver import solve
from prism_safe.numerics.equations.system import extract
from prism_safe.numerics.graph import Graph, policy_components
from prism_safe.numerics.kernel import kernel, sub_kernel, sweeping
from prism_safe.support.arrays import Bools, Floats, Ints

HUGE = 1e100  # stands for a finite cost that doubles cannot resolve


class PolicyValues(NamedTuple):
    """A policy with its cost and risk from every node. Where it may never arrive, the cost is infinite."""

    policy: Ints
    costs: Floats
    risks: Floats

    @property
    def cost(self) -> float:
        """The expected cost from node 0, which is the initial node of a product."""
        return float(self.costs[0])

    @property
    def risk(self) -> float:
        """The risk from node 0."""
        return float(self.risks[0])


def evaluate(
    g: Graph, policy: Ints, costs: Floats, near: PolicyValues | None = None, active: Bools | None = None
) -> PolicyValues:
    """Return a policy's cost and risk from every node.

    The values of `near` are the first guess, and are kept as they are outside the `active` nodes.
    """
    values = np.zeros(len(policy)) if near is None else near.costs.copy()
    risks = g.violated.astype(np.float64) if near is None else near.risks.copy()
    followed = policy if active is None else np.where(active, policy, np.int32(-1))
    order, starts = policy_components(g, followed)
    part = PolicyValues(followed, values, risks)
    slots, done = np.zeros(len(policy), np.int32), 0
    while (done := _solve_components(g, part, costs, (order, starts), slots, done)) >= 0:
        _solve_large(g, part, costs, order[starts[done] : starts[done + 1]], slots)
        done += 1
    return PolicyValues(policy, values, risks)


def _solve_large(g: Graph, solution: PolicyValues, costs: Floats, nodes: Ints, slots: Ints) -> None:
    """Solve, in place, a component that is not quick to eliminate."""
    policy, values, risks = solution
    guess = np.array([np.where(values[nodes] < HUGE, values[nodes], 0), risks[nodes]])
    known = _known_terms(g, solution, costs, nodes)
    _store(g, solution, nodes, solve(extract(g, policy, nodes, slots), known, guess))


@sweeping
@kernel
def _solve_components(
    g: Graph, solution: PolicyValues, costs: Floats, parts: tuple[Ints, Ints], slots: Ints, first: int
) -> int:
    """Solve the components from `first` on, and return the first that is not quick to eliminate, or -1 at the end."""
    (policy, values, risks), (order, starts) = solution, parts
    for k in range(first, len(starts) - 1):
        if starts[k + 1] - starts[k] > 1:
            if not _solve_cycle(g, solution, costs, order[starts[k] : starts[k + 1]], slots):
                return k
            continue
        node = order[starts[k]]
        cost, risk, leaves = backup(g, policy[node], node, values, risks, costs[policy[node]])
        if leaves > 0:
            cost, risk = cost / leaves, risk / leaves
        else:
            cost = np.inf if g.before_goal[node] else 0.0
        values[node] = cost
        if g.safety_open[node]:
            risks[node] = risk
    return -1


@sub_kernel
def _solve_cycle(g: Graph, solution: PolicyValues, costs: Floats, nodes: Ints, slots: Ints) -> bool:
    """Solve a component of several nodes if that is quick. Otherwise return False, with nothing changed."""
    system, is_left = extract(g, solution.policy, nodes, slots), False
    for share in system.exits:
        is_left |= share > 0
    if not is_left:
        for node in nodes:
            solution.costs[node] = np.inf if g.before_goal[node] else 0.0
            solution.risks[node] = 0.0 if g.safety_open[node] else solution.risks[node]
        return True
    factors = factor_quickly(system)
    if factors.complete:
        terms = _known_terms(g, solution, costs, nodes)
        substitute(factors, terms[0])
        substitute(factors, terms[1])
        _store(g, solution, nodes, terms)
    return factors.complete


@kernel
def _known_terms(g: Graph, solution: PolicyValues, costs: Floats, nodes: Ints) -> Floats:
    """Return a row of costs and a row of risks: what one step from each node of a component meets outside it.

    This sets the values of the nodes to 0, or their costs to infinity if a run from there may never arrive.
    """
    (policy, values, risks), terms, is_endless = solution, np.empty((2, len(nodes))), False
    for node in nodes:
        values[node] = 0.0
        risks[node] = 0.0 if g.safety_open[node] else risks[node]
    for i in range(len(nodes)):
        choice = policy[nodes[i]]
        cost, risk, _ = backup(g, choice, -1, values, risks, costs[choice])
        terms[0, i], terms[1, i] = cost, risk * g.safety_open[nodes[i]]
        is_endless |= cost == np.inf
    for i in range(len(nodes) if is_endless else 0):
        terms[0, i], values[nodes[i]] = 0.0, np.inf if g.before_goal[nodes[i]] else 0.0
    return terms


@kernel
def _store(g: Graph, solution: PolicyValues, nodes: Ints, solved: Floats) -> None:
    """Write a component's solved costs and risks into the solution. Those that overflowed become `HUGE` and 1."""
    for i in range(len(nodes)):
        solution.costs[nodes[i]] += solved[0, i] if solved[0, i] < HUGE else HUGE
        if g.safety_open[nodes[i]]:
            solution.risks[nodes[i]] = solved[1, i] if solved[1, i] < HUGE else 1.0
