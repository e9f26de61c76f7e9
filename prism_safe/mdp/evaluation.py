"""The expected cost and the risk of one policy, in floating point. These numbers guide; they prove nothing."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from prism_safe.mdp.arrays import Bools, Floats, Ints, spans
from prism_safe.mdp.graph import Graph, chosen, components
from prism_safe.mdp.kernel import kernel

_DENSE_NODES = 40  # components up to this size are solved by elimination
_SWEEPS = 150  # larger ones by Gauss-Seidel, or by sparse LU if that many sweeps are not enough
_SETTLED = 4e-15
_HUGE = 1e100  # stands for a finite cost that doubles cannot resolve


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy with its cost and risk from every node. Where it may never arrive, the cost is infinite."""

    policy: Ints
    costs: Floats
    risks: Floats

    # The initial node of a product is 0.
    @property
    def cost(self) -> float:
        return float(self.costs[0])

    @property
    def risk(self) -> float:
        return float(self.risks[0])


def evaluate(
    g: Graph, policy: Ints, costs: Floats, near: Solution | None = None, active: Bools | None = None
) -> Solution:
    """Evaluate a policy, starting at the values of `near`. Those stay as they are outside `active`."""
    values = np.zeros(len(policy)) if near is None else near.costs.copy()
    risks = g.violated.astype(np.float64) if near is None else near.risks.copy()
    followed = policy if active is None else np.where(active, policy, np.int32(-1))
    order, starts = components(g, chosen(g, followed))
    done = 0
    while (done := _solve_components(g, followed, costs, values, risks, order, starts, done)) >= 0:
        _solve_sparse(g, policy, costs, values, risks, order[starts[done] : starts[done + 1]])
        done += 1
    return Solution(policy, values, risks)


def visits(g: Graph, policy: Ints) -> Floats:
    """Roughly how often a run under the policy is in each node. It errs low where runs are very long."""
    return _visits(g, policy, *components(g, chosen(g, policy)))


def _solve_sparse(g: Graph, policy: Ints, costs: Floats, values: Floats, risks: Floats, nodes: Ints) -> None:
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import spsolve

    entries, rows = spans(g.rows, policy[nodes])
    moves = g.probabilities[entries] * (g.targets[entries] != np.repeat(nodes, np.diff(rows)))
    step = csr_array((moves, g.targets[entries], rows), shape=(len(nodes), len(policy)))
    values[nodes] = risks[nodes] = 0
    known = np.column_stack([costs[policy[nodes]] + step @ values, step @ risks])
    with warnings.catch_warnings(action="ignore"):  # a singular matrix gives NaN, which is handled below
        solved = spsolve((diags_array(step.sum(axis=1)) - step[:, nodes]).tocsc(), known)
    values[nodes] = np.where(solved[:, 0] >= 0, np.minimum(solved[:, 0], _HUGE), _HUGE)
    risks[nodes] = np.where(g.risky[nodes], np.clip(np.nan_to_num(solved[:, 1], nan=1), 0, 1), g.violated[nodes])


@kernel
def _solve_components(
    g: Graph, policy: Ints, costs: Floats, values: Floats, risks: Floats, order: Ints, starts: Ints, first: int
) -> int:
    """Solve the components from `first` on. Returns one that needs sparse LU, or -1 when all are done."""
    rows, targets, probabilities, risky = g.rows, g.targets, g.probabilities, g.risky
    place = np.zeros(len(policy), np.int32)  # in the current component, from 1
    for k in range(first, len(starts) - 1):
        low, high = starts[k], starts[k + 1]
        if policy[order[low]] < 0:
            continue
        if high - low > 1 and _solve_cycle(g, policy, costs, values, risks, order[low:high], place):
            continue
        moved = True
        for _ in range(1 if high - low == 1 else _SWEEPS):
            moved = False
            for i in range(low, high):
                node = order[i]
                c = policy[node]
                cost, risk, leaves = costs[c], 0.0, 0.0
                for e in range(rows[c], rows[c + 1]):
                    if targets[e] != node:
                        cost += probabilities[e] * values[targets[e]]
                        risk += probabilities[e] * risks[targets[e]]
                        leaves += probabilities[e]
                if leaves > 0:
                    cost, risk = cost / leaves, risk / leaves
                else:
                    cost = np.inf if g.pays[node] else 0.0
                moved |= abs(cost - values[node]) > _SETTLED * cost
                values[node] = cost
                if risky[node]:
                    moved |= abs(risk - risks[node]) > _SETTLED * risk
                    risks[node] = risk
            if not moved:
                break
        if moved and high - low > 1:
            return k
    return -1


@kernel
def _solve_cycle(
    g: Graph, policy: Ints, costs: Floats, values: Floats, risks: Floats, nodes: Ints, place: Ints
) -> bool:
    """Solve a component if it is small or a trap; else only make its values fit to start sweeps from."""
    size = len(nodes)
    dense = size if size <= _DENSE_NODES else 0
    for i in range(size):
        place[nodes[i]] = i + 1
    # Columns: the nodes, then the probability of leaving, the cost and the risk.
    matrix = np.zeros((max(dense, 1), dense + 3))
    leaves = cost = risk = 0.0
    for i in range(size):
        c, row = policy[nodes[i]], i if dense else 0
        matrix[row, dense + 1] += costs[c]
        for e in range(g.rows[c], g.rows[c + 1]):
            target, p = g.targets[e], g.probabilities[e]
            if not place[target]:
                matrix[row, dense] += p
                matrix[row, dense + 1] += p * values[target]
                matrix[row, dense + 2] += p * risks[target]
            elif dense:
                matrix[row, place[target] - 1] += p
        leaves, cost, risk = leaves + matrix[row, dense], cost + matrix[row, dense + 1], risk + matrix[row, dense + 2]
    if dense and leaves > 0:
        _eliminate(matrix)
    for i in range(size):
        node = nodes[i]
        place[node] = 0
        if leaves == 0 or cost == np.inf:
            values[node] = np.inf if g.pays[node] else 0.0
        elif dense:
            values[node] = matrix[i, dense + 1]
        elif cost == 0 or values[node] >= _HUGE:
            values[node] = 0.0
        if g.risky[node] and (dense or risk == 0):
            risks[node] = matrix[i, dense + 2] if risk > 0 else 0.0
    return dense > 0 or leaves == 0


@kernel
def _eliminate(matrix: Floats) -> None:
    """State elimination with no subtraction, which keeps its precision even if a cycle is left only rarely."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] = total = 0.0
        for j in range(size + 1):
            total += matrix[i, j]
        for j in range(size + 3):
            matrix[i, j] /= total
        for other in range(size):
            share = matrix[other, i]
            if share > 0:
                matrix[other, i] = 0.0
                for j in range(i + 1, size + 3):
                    matrix[other, j] += share * matrix[i, j]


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
