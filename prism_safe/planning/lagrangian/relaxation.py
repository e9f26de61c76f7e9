"""The Lagrangian relaxation: weigh risk by a multiplier μ, and find the μ at which the safety bound is met.

Each policy is a line `cost + multiplier * (risk - λ)`. The least of them is a lower bound at every multiplier, and its
peak is the optimum over randomised schedulers. The peak lies under the crossing of a safe and an unsafe line.
`find_pivot` then narrows those two policies down to a single node in which they differ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.certificates.policies import looks_safe, safer_policy
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, on_route, reached
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.reachability import attractor
from prism_safe.numerics.tolerances import DUAL_NOISE, LEAST_RISK
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints

_STEPS = 80  # the most multipliers that one relaxation tries
# The factors by which the multiplier rises, in turn, until a policy is safe.
_RAISES = (1.1, 1.5, 2.0, 4.0, 4.0, 8.0, 8.0, 16.0, 64.0, 1024.0, math.inf)
# The first multiplier above 0, in multiples of the cost per risk. It errs high, since a safe policy has to be found
# anyway and each try takes long.
_FIRST_GUESS = 2
_CUTS = (0.9, 0.6, 0.25, 0.0)  # the factors by which the multiplier falls, in turn, until a policy is unsafe


class Column(NamedTuple):
    """A policy with its totals: the choices that it reaches, how often it takes each, its risks and its cost.

    Choices from which nothing more can be paid or risked have a frequency of 0.
    """

    policy: Ints
    choices: Ints
    frequencies: Floats
    risks: Floats
    cost: float = 0.0

    def at(self, costs: Floats) -> Column:
        """Return the column with its cost computed for other costs of the choices."""
        return self._replace(cost=float(costs[self.choices] @ self.frequencies))


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A solved relaxation: the best multipliers found, the optimal policy for them, and the policies to mix."""

    multipliers: Floats
    optimum: PolicyValues
    value: float  # of the optimum's line, in floating point
    safe: PolicyValues | None = None  # for one risk, the nearest policies on either side of its bound
    unsafe: PolicyValues | None = None
    columns: tuple[Column, ...] = ()  # with column generation, the master's; `safe` is then the heaviest
    weights: Floats = field(default_factory=lambda: np.zeros(0))  # of the columns in the best mix
    infeasible: bool = False  # proven: no policy is safe


def weighted_costs(task: SynthesisTask, costs: Floats, multipliers: Floats) -> Floats:
    """Return `cost + Σ μ·risk` for each choice, where a risk is what the choice adds to it in one step."""
    pairs = zip(task.views, multipliers, strict=True)
    return sum((multiplier * view.graph.violation_probability for view, multiplier in pairs), costs)


def relax(
    task: SynthesisTask,
    optimiser: PolicyIteration,
    multipliers: Floats,
    hint: Ints | None,
    cutoff: float,
    gap: float,
    *,
    on_safe: Callable[[PolicyValues], object] = lambda policy: None,
) -> Relaxation:
    """Return the relaxation for one risk, searching from a multiplier and the policy `hint`.

    The search ends when the value is within the relative `gap` of the peak, or has reached `cutoff`.
    `on_safe` is called with each policy on the way that looks safe.
    """
    bound, multiplier = float(task.bound.value), float(multipliers[0])
    # A first guess is rough, so it skips the fine steps that suit a multiplier from an earlier search.
    raises, cuts = iter(_RAISES if multiplier else _RAISES[3:]), iter(_CUTS)
    current = optimiser.solve(multiplier, hint)
    found = Relaxation(multipliers, current, -math.inf)
    for _ in range(_STEPS):
        value = current.cost + multiplier * (current.risk - bound) if math.isfinite(multiplier) else -math.inf
        if value >= found.value:
            found = replace(found, multipliers=np.array([multiplier]), optimum=current, value=value)
        found = replace(found, safe=current) if looks_safe(task, current) else replace(found, unsafe=current)
        if found.safe is current:
            on_safe(current)
        if found.value >= cutoff:
            break
        if found.safe is None and math.isinf(multiplier):
            safer = safer_policy(task, optimiser.mask, current)
            if isinstance(safer, Refusal):
                return replace(found, infeasible=safer is Refusal.UNSAFE)
            found = replace(found, safe=evaluate(optimiser.g, safer, optimiser.costs))
        if found.safe is None:
            scale = current.cost or float(optimiser.costs.max(initial=0)) or 1.0
            first_guess = scale / max(current.risk, LEAST_RISK) * _FIRST_GUESS
            multiplier = multiplier * next(raises) if multiplier else first_guess
            peak = math.inf
        elif found.unsafe is None:
            multiplier, peak = multiplier * next(cuts, 0.0), found.safe.cost
        elif found.unsafe.risk > found.safe.risk:
            crossing = (found.safe.cost - found.unsafe.cost) / (found.unsafe.risk - found.safe.risk)
            multiplier = max(0.0, crossing)
            peak = found.safe.cost + multiplier * (found.safe.risk - bound)
        else:
            break
        if found.safe and peak - found.value <= gap * peak + DUAL_NOISE * found.multipliers[0] * bound:
            break
        current = optimiser.with_multiplier(found.optimum, multiplier)
    return found


@dataclass(frozen=True, eq=False)
class Pivot:
    """A safe policy, and an unsafe one that differs from it in one node."""

    safe: PolicyValues
    unsafe: Ints
    node: int


def find_pivot(task: SynthesisTask, optimiser: PolicyIteration, relaxed: Relaxation) -> Pivot | None:
    """Return the step that crosses the bound on a walk from the safe policy to the unsafe one, found by bisection.

    Return None if the relaxation lacks one of the two, or if they agree wherever it matters.
    """
    optimum, safe, unsafe = relaxed.optimum, relaxed.safe, relaxed.unsafe
    if safe is None or unsafe is None:
        return None
    g, both_count = optimiser.g, optimiser.g.before_goal & optimiser.g.safety_open
    # Where a policy does not go, it may be poor at this multiplier, and the policies in between may go there.
    start = np.where(on_route(g, safe.policy) | ~both_count, safe.policy, optimum.policy)
    end = np.where(on_route(g, unsafe.policy), unsafe.policy, optimum.policy)
    end = np.where(both_count, end, start)
    # Switching the nodes nearest to the goal first keeps every policy on the way arriving.
    _, order = attractor(g, chosen(g, end), chosen(g, end))
    between = reached(g, chosen(g, start) | chosen(g, end))
    switches = order[((start != end) & between)[order]]
    if not len(switches):
        return None

    def switched(count: int) -> Ints:
        policy = start.copy()
        policy[switches[:count]] = end[switches[:count]]
        return policy

    low, high = 0, len(switches)
    while high - low > 1:
        task.deadline.check()
        middle = (low + high) // 2
        if looks_safe(task, evaluate(g, switched(middle), optimiser.costs, safe, both_count & between)):
            low = middle
        else:
            high = middle
    last_safe = evaluate(g, switched(low), optimiser.costs, safe, both_count)
    return Pivot(last_safe, switched(high), int(switches[low]))
