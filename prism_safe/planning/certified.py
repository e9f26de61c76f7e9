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

_SMALL = 300  # choices; rationals are cheap below this


@dataclass(frozen=True, eq=False, kw_only=True)
class CertifiedScheduler(PermissiveScheduler):
    """Definition 2: one choice for each node, as the task asks, with a proven upper bound on its cost."""

    task: SynthesisTask
    solution: PolicyValues
    risks: Floats  # from each node, in a row for each constraint
    upper: float

    @property
    def values(self) -> list[float]:
        """Its risk for each constraint, rounded. A certificate's can be a little above that."""
        pairs = zip(self.certificates, self.risks[:, 0].tolist(), strict=True)
        return [
            float(proof.risk) if proof.scale == 1 else min(risk, float(proof.risk)) for proof, risk in pairs
        ]

    def at(self, model_costs: Floats, toll: float = 0.0) -> CertifiedScheduler:
        """Return the same scheduler with other costs, and a toll on each step."""
        costs = self.task.product.costs(model_costs, toll)
        solution = evaluate(self.task.graph, self.solution.policy, costs)
        return replace(self, solution=solution, upper=_upper(self.task, solution, costs))

    def cost_at(self, model_costs: Floats) -> float:
        """Its cost in floating point, from the nodes on its route alone."""
        g, costs = self.task.graph, self.task.product.costs(model_costs)
        return evaluate(g, self.solution.policy, costs, active=reached(g, self.allowed)).cost


def admit(
    task: SynthesisTask, solution: PolicyValues, costs: Floats, *, exactly: bool = False, work: int = WORK
) -> CertifiedScheduler | Refusal:
    """Check a policy: it arrives, is safe, belongs to the class, and some shield within the task allows it.

    Only `exactly` is a refusal worth its proof. `work` limits the rationals.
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
    """The best scheduler in a shield, if it costs less than `below` and belongs to the task's class."""
    costs = task.product.costs(model_costs)
    solution = cheapest(task.graph, allowed, costs, hint, task.deadline)
    candidate = admit(task, solution, costs) if solution.cost < below else None
    return candidate if isinstance(candidate, CertifiedScheduler) else None


def _upper(task: SynthesisTask, solution: PolicyValues, costs: Floats) -> float:
    """A proven upper bound on a policy's cost. It is the double nearest to κ only if the cost meets κ."""
    reduction = task.product.reduction
    costs, kappa = reduction.rounded_up(costs), reduction.kappa
    upper = upper_cost(task.graph, solution, costs)
    tie = kappa is not None and not kappa.admits(upper) and solution.cost <= kappa.value * (1 + NOISE)
    loose = upper > solution.cost * (1 + (LOOSE_BOUND if len(costs) < _SMALL else LOOSE_BOUND_IF_LARGE))
    exact = None
    if (tie or loose) and math.isfinite(solution.cost):
        work = WORK if tie or len(costs) < _SMALL else BRIEF_WORK
        exact = exact_cost(task.product, solution.policy, costs, task.deadline, work)
    if exact is not None:
        # Each cost was read to within half a double.
        upper = min(upper, float(exact) * (1 + OUTWARD_ROUNDING))
    if kappa is None or kappa.admits(upper):
        return upper
    if exact is not None and kappa.admits(exact):
        return math.nextafter(float(kappa.value), 0) if kappa.strict else float(kappa.value)
    return math.nextafter(upper, math.inf)
