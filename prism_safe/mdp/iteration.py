"""Policy iteration for a weighted sum of cost and risk, over the policies that arrive almost surely.

It starts from such a policy and switches only for a strict gain, so it never settles in a cycle of zero cost.
Between evaluations it runs Gauss-Seidel sweeps, component by component in topological order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from prism_safe.limits import NEVER, Deadline
from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.arrival import proper_policy
from prism_safe.mdp.evaluation import Solution, evaluate
from prism_safe.mdp.graph import Graph, chosen
from prism_safe.mdp.kernel import kernel, sweeping

_GAIN = 1e-13  # a smaller relative gain may be rounding noise
_SWEEPS = 3
_EVALUATIONS = 300


@dataclass(frozen=True, eq=False)
class Optimiser:
    """Minimises `cost + price * risk` inside a viable mask. An infinite price asks for the least risk."""

    g: Graph
    mask: Bools
    costs: Floats
    deadline: Deadline = NEVER

    def solve(self, price: float, hint: Ints | None = None) -> Solution:
        """Start afresh, from as much of the policy `hint` as fits the mask."""
        preferred = self.mask if hint is None else chosen(self.g, hint)
        start = evaluate(self.g, proper_policy(self.g, self.mask, preferred), self.costs)
        return self._iterate(start, price, np.ones(len(start.policy), np.bool_))

    def solve_part(self, price: float, hint: Ints, near: Solution, active: Bools) -> Solution:
        """Solve for some nodes only; the others keep the values of `near`."""
        policy = proper_policy(self.g, self.mask, chosen(self.g, hint))
        return self._iterate(evaluate(self.g, policy, self.costs, near, active), price, active)

    def reprice(self, solution: Solution, price: float) -> Solution:
        """Go on from a solution of this optimiser. The price matters only where both cost and risk do."""
        return self._iterate(solution, price, self.g.pays & self.g.risky)

    def _iterate(self, current: Solution, price: float, active: Bools) -> Solution:
        g, weights = self.g, (0.0, 1.0) if math.isinf(price) else (1.0, float(price))
        for _ in range(_EVALUATIONS):
            self.deadline.check()
            swept = Solution(current.policy.copy(), current.costs.copy(), current.risks.copy())
            if _improve(g, self.mask, self.costs, active, swept.policy, swept.costs, swept.risks, *weights):
                return swept
            better = evaluate(g, swept.policy, self.costs, swept, active)
            if np.isinf(better.costs).any():  # rounding noise closed a cycle
                return evaluate(g, proper_policy(g, self.mask, chosen(g, swept.policy)), self.costs)
            current = better
        return current


def cheapest(g: Graph, mask: Bools, costs: Floats, hint: Ints | None, deadline: Deadline) -> Solution:
    """The cheapest policy in a viable mask, whatever its risk."""
    return Optimiser(g, mask, costs, deadline).solve(0.0, hint)


def safest(g: Graph, mask: Bools, hint: Ints | None, deadline: Deadline) -> Solution:
    """The policy of least risk in a viable mask. Its costs count steps."""
    return Optimiser(g, mask, g.pays[g.sources].astype(np.float64), deadline).solve(math.inf, hint)


@sweeping
@kernel
def _improve(
    g: Graph,
    mask: Bools,
    costs: Floats,
    active: Bools,
    policy: Ints,
    values: Floats,
    risks: Floats,
    cost_weight: float,
    risk_weight: float,
) -> bool:
    """Improve a policy and its values in place. True if they are final: no cycle has felt a switch."""
    groups, rows, targets, probabilities = g.groups, g.rows, g.targets, g.probabilities
    order, starts, pays, risky = g.order, g.starts, g.pays, g.risky
    switches, final = 0, True
    for k in range(len(starts) - 1):
        cyclic = starts[k + 1] - starts[k] > 1
        touched = False
        for _ in range(_SWEEPS if cyclic else 1):
            before = switches
            for i in range(starts[k], starts[k + 1]):
                node = order[i]
                current = policy[node]
                if current < 0 or not active[node]:
                    continue
                touched = True
                per_cost = cost_weight if risky[node] else 1.0
                per_risk = (risk_weight if pays[node] else 1.0) if risky[node] else 0.0
                best, least, best_cost, best_risk = current, np.inf, values[node], risks[node]
                for c in range(groups[node], groups[node + 1]):
                    if not mask[c]:
                        continue
                    cost, risk, leaves = costs[c], 0.0, 0.0
                    for e in range(rows[c], rows[c + 1]):
                        if targets[e] != node:
                            cost += probabilities[e] * values[targets[e]]
                            risk += probabilities[e] * risks[targets[e]]
                            leaves += probabilities[e]
                    if leaves > 0:
                        cost, risk = cost / leaves, risk / leaves
                    elif pays[node]:
                        continue
                    score = (per_cost * cost + per_risk * risk) * (1 - _GAIN if c == current else 1.0)
                    if score < least or (score == least and c == current):
                        best, least, best_cost, best_risk = c, score, cost, risk
                switches += best != current
                policy[node], values[node] = best, best_cost
                if risky[node]:
                    risks[node] = best_risk
            if switches == before:
                break
        if cyclic and switches and touched:
            final = False
    return final
