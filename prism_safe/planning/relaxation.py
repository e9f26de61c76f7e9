"""The Lagrangian relaxation: put a price on risk, and find the price at which the safety bound is met.

Each policy is a line `cost + price * (risk - λ)`. The least of them is a lower bound at every price, and its
peak is the optimum over randomised schedulers. The peak lies under the crossing of a safe and an unsafe line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.arrival import attractor
from prism_safe.mdp.certificate import Certificate, Refusal, certify
from prism_safe.mdp.enclosure import lower_risks
from prism_safe.mdp.evaluation import Solution, evaluate
from prism_safe.mdp.exact import exact_risks
from prism_safe.mdp.graph import chosen, reached, trimmed
from prism_safe.mdp.iteration import Optimiser
from prism_safe.mdp.rules import Rules

_STEPS = 80
_RAISES = (1.1, 1.5, 2.0, 4.0, 4.0, 8.0, 8.0, 16.0, 64.0, 1024.0, math.inf)
_CUTS = (0.9, 0.6, 0.25, 0.0)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The best price found, its optimum, and the nearest policies on either side of the safety bound."""

    price: float
    optimum: Solution
    value: float  # of the optimum's line, in floating point
    safe: Solution | None = None
    unsafe: Solution | None = None
    infeasible: bool = False  # proven: no policy is safe


def looks_safe(rules: Rules, solution: Solution) -> bool:
    """Floating point's verdict, except near the bound. A yes still needs a certificate to count."""
    bound = float(rules.bound.value)
    if not bound * (1 - 1e-10) <= solution.risk <= bound * (1 + 1e-12):
        return solution.risk < bound
    allowed = trimmed(rules.graph, chosen(rules.graph, solution.policy))
    return isinstance(certify(rules.product, allowed, solution.risks, rules.deadline), Certificate)


def relax(
    rules: Rules, optimiser: Optimiser, price: float, hint: Ints | None, cutoff: float, gap: float
) -> Relaxation:
    """Search from a price and a policy, until the value is within `gap` of the peak or has passed `cutoff`."""
    bound = float(rules.bound.value)
    raises, cuts = iter(_RAISES if price else _RAISES[3:]), iter(_CUTS)
    current = optimiser.solve(price, hint)
    found = Relaxation(price, current, -math.inf)
    for _ in range(_STEPS):
        value = current.cost + price * (current.risk - bound) if math.isfinite(price) else -math.inf
        if value >= found.value:
            found = replace(found, price=price, optimum=current, value=value)
        found = replace(found, safe=current) if looks_safe(rules, current) else replace(found, unsafe=current)
        if found.value >= cutoff:
            break
        if found.safe is None and math.isinf(price):
            safer = safer_policy(rules, optimiser.mask, current)
            if isinstance(safer, Refusal):
                return replace(found, infeasible=safer.certain)
            found = replace(found, safe=evaluate(optimiser.g, safer, optimiser.costs))
        if found.safe is None:
            scale = current.cost or float(optimiser.costs.max(initial=0)) or 1.0
            price = price * next(raises) if price else scale / max(current.risk, 1e-30) / 16
            peak = math.inf
        elif found.unsafe is None:
            price, peak = price * next(cuts, 0.0), found.safe.cost
        elif found.unsafe.risk > found.safe.risk:
            price = max(0.0, (found.safe.cost - found.unsafe.cost) / (found.unsafe.risk - found.safe.risk))
            peak = found.safe.cost + price * (found.safe.risk - bound)
        else:
            break
        if found.safe and peak - found.value <= gap * peak + 1e-14 * found.price * bound:
            break
        current = optimiser.reprice(found.optimum, price)
    return found


def safer_policy(rules: Rules, mask: Bools, safest: Solution) -> Ints | Refusal:
    """Even the safest policy of a mask looks unsafe: prove that all are, or find a safe one in exact arithmetic."""
    g = rules.graph
    if not rules.bound.admits(float(lower_risks(g, mask, safest)[g.initial])):
        return Refusal(certain=True)
    exact = exact_risks(rules.product, mask, safest.policy, worst=False, deadline=rules.deadline)
    if exact is not None and rules.bound.admits(exact[0][g.initial]):
        return exact[1]
    return Refusal(certain=exact is not None)


@dataclass(frozen=True, eq=False)
class Pivot:
    """A safe policy, and an unsafe one that differs from it in one node."""

    safe: Solution
    unsafe: Ints
    node: int


def find_pivot(rules: Rules, optimiser: Optimiser, relaxed: Relaxation) -> Pivot | None:
    """Walk from the safe policy to the unsafe one, and find the step that crosses the bound by bisection."""
    optimum, safe, unsafe = relaxed.optimum, relaxed.safe, relaxed.unsafe
    if safe is None or unsafe is None:
        return None
    g, priced = optimiser.g, optimiser.g.pays & optimiser.g.risky
    # Where a policy does not go, it may be poor at this price, and the policies in between may go there.
    start = np.where(reached(g, chosen(g, safe.policy)) | ~priced, safe.policy, optimum.policy)
    end = np.where(reached(g, chosen(g, unsafe.policy)), unsafe.policy, optimum.policy)
    end = np.where(priced, end, start)
    # Switching the nodes nearest to the goal first keeps every policy on the way arriving.
    _, order = attractor(g, chosen(g, end), chosen(g, end))
    switches = order[((start != end) & reached(g, chosen(g, start) | chosen(g, end)))[order]]
    if not len(switches):
        return None

    def switched(count: int) -> Ints:
        policy = start.copy()
        policy[switches[:count]] = end[switches[:count]]
        return policy

    low, high, last_safe = 0, len(switches), None
    while high - low > 1:
        rules.deadline.check()
        middle = (low + high) // 2
        solution = evaluate(g, switched(middle), optimiser.costs, last_safe or safe, priced)
        if looks_safe(rules, solution):
            low, last_safe = middle, solution
        else:
            high = middle
    last_safe = last_safe or evaluate(g, start, optimiser.costs, safe, priced)
    return Pivot(last_safe, switched(high), int(switches[low]))
