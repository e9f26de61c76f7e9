"""A scheduler that has passed every check, and so may be returned or deployed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from prism_safe.certificates.certificate import Refusal, certify
from prism_safe.certificates.enclosure import upper_cost
from prism_safe.certificates.exact import BRIEF_WORK, WORK, exact_cost
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, reached, trimmed
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.numerics.tolerances import (
    CLEARLY_UNSAFE,
    LOOSE_BOUND,
    LOOSE_BOUND_IF_LARGE,
    NOISE,
    OUTWARD_ROUNDING,
)
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.synthesis.completion.completer import ShieldCompleter

_SMALL = 300  # below this number of choices, rationals are cheap


@dataclass(frozen=True, eq=False, kw_only=True)
class CertifiedScheduler(PermissiveScheduler):
    """A scheduler of the task (the paper's Definition 2), with its certificates and a proven bound on its cost."""

    task: SynthesisTask
    solution: PolicyValues
    risks: Floats  # from each node, in a row for each constraint
    upper: float

    @property
    def values(self) -> list[float]:
        """The scheduler's risk for each constraint, rounded. A certificate's risk can be a little above that."""
        pairs = zip(self.certificates, self.risks[:, 0].tolist(), strict=True)
        return [float(one.risk) if one.scale == 1 else min(risk, float(one.risk)) for one, risk in pairs]

    def at(self, model_costs: Floats, toll: float = 0.0) -> CertifiedScheduler:
        """Return the same scheduler with other costs, and a toll on each step."""
        costs = self.task.product.costs(model_costs, toll)
        solution = evaluate(self.task.graph, self.solution.policy, costs)
        return replace(self, solution=solution, upper=_upper(self.task, solution, costs))

    def cost_at(self, model_costs: Floats) -> float:
        """Return the scheduler's cost in floating point for other costs. Only the nodes on its route are evaluated."""
        g, costs = self.task.graph, self.task.product.costs(model_costs)
        return evaluate(g, self.solution.policy, costs, active=reached(g, self.allowed)).cost


def admit(
    task: SynthesisTask, solution: PolicyValues, costs: Floats, *, exactly: bool = False, work: int = WORK
) -> CertifiedScheduler | Refusal:
    """Return a policy as a certified scheduler, or a refusal if it fails a check.

    It has to arrive, be safe, belong to the class, and be allowed by some shield within the task. A clearly unsafe
    policy is refused as `UNDECIDED`, unless `exactly` asks for the proof. `work` limits the arithmetic in rationals.
    """
    g = task.graph
    allowed = trimmed(g, chosen(g, solution.policy))
    if math.isinf(solution.cost) or (allowed & ~task.permitted).any() or task.breaks_ties(allowed):
        return Refusal.UNSAFE
    is_known = task.has_one_risk and not len(g.ranges)
    risks = solution.risks[None] if is_known else task.risks(solution.policy)
    if (risks[:, 0] > task.scales * (1 + CLEARLY_UNSAFE)).any() and not exactly:
        return Refusal.UNDECIDED
    proof = certify(task.product, allowed, risks, task.deadline, work)
    if isinstance(proof, Refusal):
        return proof
    if task.required.any():
        shield = ShieldCompleter(task, solution.policy).complete(allowed, prove=True)
        if isinstance(shield, Refusal):
            return shield
    upper = _upper(task, solution, costs)
    return CertifiedScheduler(
        task.product, allowed, proof, task=task, solution=solution, risks=risks, upper=upper
    )


def cheapest_inside(
    task: SynthesisTask, allowed: Bools, model_costs: Floats, hint: Ints | None, below: float = math.inf
) -> CertifiedScheduler | None:
    """Return the best scheduler in a shield, or None unless it costs less than `below` and passes the checks."""
    costs = task.product.costs(model_costs)
    solution = cheapest(task.graph, allowed, costs, hint, task.deadline)
    candidate = admit(task, solution, costs) if solution.cost < below else None
    return candidate if isinstance(candidate, CertifiedScheduler) else None


def _upper(task: SynthesisTask, solution: PolicyValues, costs: Floats) -> float:
    """Return a proven upper bound on a policy's cost. It is the double nearest to κ only if the cost meets κ."""
    reduction = task.product.reduction
    costs, kappa = reduction.rounded_up(costs), reduction.kappa
    upper = upper_cost(task.graph, solution, costs)
    tie = kappa is not None and not kappa.admits(upper) and solution.cost <= kappa.value * (1 + NOISE)
    is_small = len(costs) < _SMALL
    loose = upper > solution.cost * (1 + (LOOSE_BOUND if is_small else LOOSE_BOUND_IF_LARGE))
    exact = None
    if (tie or loose) and math.isfinite(solution.cost):
        work = WORK if tie or is_small else BRIEF_WORK
        exact = exact_cost(task.product, solution.policy, costs, task.deadline, work)
    if exact is not None:
        # Each cost was read to within half a double.
        upper = min(upper, float(exact) * (1 + OUTWARD_ROUNDING))
    if kappa is None or kappa.admits(upper):
        return upper
    if exact is not None and kappa.admits(exact):
        return math.nextafter(float(kappa.value), 0) if kappa.strict else float(kappa.value)
    return math.nextafter(upper, math.inf)
