"""The expected cost and the risk of one policy, in floating point. These numbers guide; they prove nothing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from prism_safe.numerics.bellman import backup, worst_case
from prism_safe.numerics.graph import Graph, policy_components
from prism_safe.numerics.kernel import kernel, sub_kernel, sweeping
from prism_safe.numerics.sparse import leaving_steps, solve_inside
from prism_safe.numerics.tolerances import CONVERGED, LEAST_CHANGE
from prism_safe.support.arrays import Bools, Floats, Ints

# A component is solved by elimination if that takes few operations for each transition, else by
# Gauss-Seidel if that takes few sweeps, else by sparse LU.
_ELIMINATION_WORK = 60
_SWEEPS = 150
_PICKS = 50
_HUGE = 1e100  # stands for a finite cost that doubles cannot resolve


class PolicyValues(NamedTuple):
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
    g: Graph, policy: Ints, costs: Floats, near: PolicyValues | None = None, active: Bools | None = None
) -> PolicyValues:
    """Evaluate a policy, starting at the values of `near`. Those stay as they are outside `active`."""
    values = np.zeros(len(policy)) if near is None else near.costs.copy()
    risks = g.violated.astype(np.float64) if near is None else near.risks.copy()
    followed = policy if active is None else np.where(active, policy, np.int32(-1))
    (order, starts), part, done = policy_components(g, followed), PolicyValues(followed, values, risks), 0
    while (done := _solve_components(g, part, costs, order, starts, done)) >= 0:
        _solve_sparse(g, part, costs, order[starts[done] : starts[done + 1]])
        done += 1
    return PolicyValues(policy, values, risks)


def policy_risks(g: Graph, policy: Ints) -> Floats:
    """A policy's risks, or its totals of a budget. With ranges, policy iteration finds the worst probabilities."""

    def risks_in(graph: Graph) -> Floats:
        values = evaluate(graph, policy, g.violation_probability, active=g.safety_open)
        return np.minimum(values.costs, _HUGE) if len(g.charges) else values.risks

    risks = risks_in(g)
    for _ in range(_PICKS if len(g.ranges) else 0):
        risks, before = risks_in(worst_case(g, risks)), risks
        if (risks <= before * (1 + LEAST_CHANGE)).all():
            break
    return risks


def _solve_sparse(g: Graph, solution: PolicyValues, costs: Floats, nodes: Ints) -> None:
    policy, values, risks = solution
    step = leaving_steps(g, policy, nodes)
    values[nodes] = risks[nodes] = 0
    solved = solve_inside(step, nodes, np.column_stack([costs[policy[nodes]] + step @ values, step @ risks]))
    values[nodes] = np.where(solved[:, 0] >= 0, np.minimum(solved[:, 0], _HUGE), _HUGE)
    risks[nodes] = np.where(
        g.safety_open[nodes], np.clip(np.nan_to_num(solved[:, 1], nan=1), 0, 1), g.violated[nodes]
    )


@sweeping
@kernel
def _solve_components(
    g: Graph, solution: PolicyValues, costs: Floats, order: Ints, starts: Ints, first: int
) -> int:
    """Solve the components from `first` on. Returns one that needs sparse LU, or -1 when all are done."""
    policy, values, risks = solution
    place = np.zeros(len(policy), np.int32)  # in the current component, from 1
    for k in range(first, len(starts) - 1):
        low, high = starts[k], starts[k + 1]
        if high - low > 1 and _solve_cycle(g, solution, costs, order[low:high], place):
            continue
        moved = True
        for _ in range(1 if high - low == 1 else _SWEEPS):
            moved = False
            for i in range(low, high):
                node = order[i]
                cost, risk, leaves = backup(g, policy[node], node, values, risks, costs[policy[node]])
                if leaves > 0:
                    cost, risk = cost / leaves, risk / leaves
                else:
                    cost = np.inf if g.before_goal[node] else 0.0
                moved |= abs(cost - values[node]) > CONVERGED * cost
                values[node] = cost
                if g.safety_open[node]:
                    moved |= abs(risk - risks[node]) > CONVERGED * risk
                    risks[node] = risk
            if not moved:
                break
        if moved and high - low > 1:
            return k
    return -1


@sub_kernel
def _solve_cycle(g: Graph, solution: PolicyValues, costs: Floats, nodes: Ints, place: Ints) -> bool:
    """Solve a component if that is quick; else only make its values fit to start sweeps from."""
    policy, values, risks = solution
    for i in range(len(nodes)):
        place[nodes[i]] = i + 1
    entries: Any = np.int64(0)  # a literal 0 would compile `_eliminate` twice
    leaves, cost, risk = False, 0.0, 0.0
    for node in nodes:
        c = policy[node]
        entries, cost = entries + g.entry_offsets[c + 1] - g.entry_offsets[c], cost + costs[c]
        for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
            if not place[g.targets[e]]:
                leaves, cost, risk = True, cost + values[g.targets[e]], risk + risks[g.targets[e]]
    solved = not leaves or _eliminate(g, solution, costs, nodes, place, entries)
    for node in nodes:
        place[node] = 0
        if not leaves or cost == np.inf:
            values[node] = np.inf if g.before_goal[node] else 0.0
        elif cost == 0 or (not solved and values[node] >= _HUGE):
            values[node] = 0.0
        if g.safety_open[node] and risk == 0:
            risks[node] = 0.0
    return solved


@sub_kernel
def _eliminate(
    g: Graph, solution: PolicyValues, costs: Floats, nodes: Ints, place: Ints, entries: int
) -> bool:
    """Sparse state elimination. It never subtracts, so it stays precise even if a cycle is left only rarely.

    Gives up, having changed nothing, when the rows fill in too much.
    """
    (policy, values, risks), size = solution, len(nodes)
    work, room = _ELIMINATION_WORK * entries + 200_000, min(size * size // 2, 12 * entries + 20_000)
    # Row i ends up as a distribution over later nodes and leaving, with the cost and risk met on the way.
    starts = np.zeros(size + 1, np.int64)
    columns, shares = np.empty(room + size, np.int32), np.empty(room + size)
    ends, row, later = np.empty((size, 3)), np.zeros(size), np.empty(size, np.int32)
    for i in range(size):
        c, first, count = policy[nodes[i]], i, 0
        leaves, cost, risk = 0.0, costs[c], 0.0
        for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
            target, p = g.targets[e], g.probabilities[e]
            j = place[target] - 1
            if j < 0:
                leaves, cost, risk = leaves + p, cost + p * values[target], risk + p * risks[target]
            else:
                row[j], first, later[count] = p, min(first, j), j
                count += j > i
        for j in range(first, i):
            share = row[j]
            if share > 0:
                row[j] = 0.0
                leaves += share * ends[j, 0]
                cost, risk = cost + share * ends[j, 1], risk + share * ends[j, 2]
                work -= starts[j + 1] - starts[j] + 3
                for k in range(starts[j], starts[j + 1]):
                    column, gain = columns[k], share * shares[k]
                    if column > i and row[column] == 0 and gain > 0:
                        later[count] = column
                        count += 1
                    row[column] += gain
        row[i], total = 0.0, leaves
        for k in range(count):
            total += row[later[k]]
        work -= (i - first) // 4
        if work < 0 or starts[i] > room or not total > 0:
            return False
        for k in range(count):
            columns[starts[i] + k], shares[starts[i] + k] = later[k], row[later[k]] / total
            row[later[k]] = 0.0
        starts[i + 1] = starts[i] + count
        ends[i, 0], ends[i, 1], ends[i, 2] = leaves / total, cost / total, risk / total
    for i in range(size - 1, -1, -1):
        for k in range(starts[i], starts[i + 1]):
            ends[i, 1] += shares[k] * ends[columns[k], 1]
            ends[i, 2] += shares[k] * ends[columns[k], 2]
        values[nodes[i]] = min(ends[i, 1], _HUGE)
        if g.safety_open[nodes[i]]:
            risks[nodes[i]] = ends[i, 2]
    return True
