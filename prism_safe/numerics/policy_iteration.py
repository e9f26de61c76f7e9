"""Policy iteration for a weighted sum of cost and risk, over the policies that arrive almost surely.

It starts from such a policy and switches only for a strict gain, so it never settles in a cycle of zero cost.
Between evaluations it runs Gauss-Seidel sweeps, component by component in topological order. Those carry a
gain far, but favour the choices that lead to nodes already swept. So each third step compares choices without them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prism_safe.numerics.bellman import backup
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import Graph, chosen
from prism_safe.numerics.kernel import kernel, sweeping
from prism_safe.numerics.reachability import direct_policy, proper_policy
from prism_safe.numerics.tolerances import LEAST_CHANGE
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import NEVER, Deadline

Weights = tuple[float, float]  # the weight of cost, and that of risk

_SWEEPS = 3  # the most sweeps over a cyclic component between two evaluations
_EVALUATIONS = 300  # the most evaluations in one run of policy iteration


@dataclass(frozen=True, eq=False)
class PolicyIteration:
    """A solver for the least `cost + multiplier * risk` inside a Prob1E mask.

    An infinite multiplier asks for the least risk.
    """

    g: Graph
    mask: Bools
    costs: Floats
    deadline: Deadline = NEVER
    on_step: Callable[[], object] = lambda: None  # for a caller that counts work, and may raise

    def solve(self, multiplier: float, hint: Ints | None = None) -> PolicyValues:
        """Return the best policy for a multiplier, starting from as much of the policy `hint` as fits the mask."""
        g, mask = self.g, self.mask
        policy = direct_policy(g, mask) if hint is None else proper_policy(g, mask, chosen(g, hint))
        start = evaluate(g, policy, self.costs)
        return self._iterate(start, multiplier, np.ones(len(start.policy), np.bool_))

    def resume(self, solution: PolicyValues) -> PolicyValues:
        """Return the cheapest policy, starting from the solution of an optimiser with this mask and other costs."""
        start = evaluate(self.g, solution.policy, self.costs, solution)
        return self._iterate(start, 0.0, np.ones(len(start.policy), np.bool_))

    def solve_part(self, multiplier: float, hint: Ints, near: PolicyValues, active: Bools) -> PolicyValues:
        """Return the best policy for the `active` nodes only. The other nodes keep the values of `near`."""
        policy = proper_policy(self.g, self.mask, chosen(self.g, hint))
        return self._iterate(evaluate(self.g, policy, self.costs, near, active), multiplier, active)

    def with_multiplier(self, solution: PolicyValues, multiplier: float) -> PolicyValues:
        """Return the best policy for another multiplier, starting from a solution of this optimiser.

        Only the nodes in which both cost and risk still count are solved again.
        """
        return self._iterate(solution, multiplier, self.g.before_goal & self.g.safety_open)

    def _iterate(self, current: PolicyValues, multiplier: float, active: Bools) -> PolicyValues:
        g = self.g
        weights = (0.0, 1.0) if math.isinf(multiplier) else (1.0, float(multiplier))
        for number in range(_EVALUATIONS):
            self.deadline.check()
            self.on_step()
            swept = PolicyValues(current.policy.copy(), current.costs.copy(), current.risks.copy())
            sweeps = 0 if number % 3 == 2 else _SWEEPS
            if _improve(g, self.mask, self.costs, active, swept, weights, sweeps=sweeps):
                return swept
            better = evaluate(g, swept.policy, self.costs, swept, active)
            if np.isinf(better.costs).any():  # rounding noise closed a cycle
                return evaluate(g, proper_policy(g, self.mask, chosen(g, swept.policy)), self.costs)
            current = better
        return current


def cheapest(g: Graph, mask: Bools, costs: Floats, hint: Ints | None, deadline: Deadline) -> PolicyValues:
    """Return the cheapest policy in a Prob1E mask, whatever its risk."""
    return PolicyIteration(g, mask, costs, deadline).solve(0.0, hint)


def safest(g: Graph, mask: Bools, hint: Ints | None, deadline: Deadline) -> PolicyValues:
    """Return the policy of least risk in a Prob1E mask. Its costs count steps, or a cost constraint's charges."""
    if len(g.charges):
        policy, totals, _ = cheapest(g, mask, g.charges, hint, deadline)
        return PolicyValues(policy, totals, totals)
    return PolicyIteration(g, mask, g.before_goal[g.sources].astype(np.float64), deadline).solve(
        math.inf, hint
    )


@sweeping
@kernel
def _improve(
    g: Graph, mask: Bools, costs: Floats, active: Bools, solution: PolicyValues, weights: Weights, sweeps: int
) -> bool:
    """Improve a policy and its values in place. Return whether they are final: no switch can have affected a cycle.

    With 0 `sweeps`, the values in cycles stay as they are, which makes it a step of Howard's method.
    """
    (policy, values, risks), (cost_weight, risk_weight) = solution, weights
    order, starts, switches, final = g.order, g.starts, 0, True
    for k in range(len(starts) - 1):
        cyclic = starts[k + 1] - starts[k] > 1
        touched = False
        for _ in range(max(sweeps, 1) if cyclic else 1):
            before = switches
            for i in range(starts[k], starts[k + 1]):
                node = order[i]
                current = policy[node]
                if current < 0 or not active[node]:
                    continue
                touched = True
                per_cost = cost_weight if g.safety_open[node] else 1.0
                per_risk = (risk_weight if g.before_goal[node] else 1.0) if g.safety_open[node] else 0.0
                best, least, best_cost, best_risk = current, np.inf, values[node], risks[node]
                for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                    if not mask[c]:
                        continue
                    cost, risk, leaves = backup(g, c, node, values, risks, costs[c])
                    if leaves > 0:
                        cost, risk = cost / leaves, risk / leaves
                    elif g.before_goal[node]:
                        continue
                    score = (per_cost * cost + per_risk * risk) * (1 - LEAST_CHANGE if c == current else 1.0)
                    if score < least or (score == least and c == current):
                        best, least, best_cost, best_risk = c, score, cost, risk
                switches += best != current
                policy[node] = best
                if sweeps or not cyclic:
                    values[node], risks[node] = best_cost, best_risk if g.safety_open[node] else risks[node]
            if switches == before:
                break
        if cyclic and switches and touched:
            final = False
    return final
