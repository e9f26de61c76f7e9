"""A scheduler that has passed every check, and so may be returned or deployed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from prism_safe.certificates.certificate import Refusal, certify
from prism_safe.certificates.enclosure import upper_cost
from prism_safe.certificates.exact import exact_cost
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.numerics.tolerances import LOOSE_BOUND, LOOSE_BOUND_IF_LARGE, NOISE, OUTWARD_ROUNDING
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats
from prism_safe.synthesis.completion import ShieldCompleter

_SMALL = 300  # choices; rationals are cheap below this


@dataclass(frozen=True, eq=False, kw_only=True)
class CertifiedScheduler(PermissiveScheduler):
    """Definition 2: one choice for each node, as the task asks, with a proven upper bound on its cost."""

    task: SynthesisTask
    solution: PolicyValues
    upper: float

    @property
    def risk(self) -> float:
        """Its risk, rounded. The certificate's can be a little above that."""
        certified = float(self.certificate.risk)
        return certified if self.certificate.scale == 1 else min(self.solution.risk, certified)

    def at(self, model_costs: Floats) -> CertifiedScheduler:
        """The same scheduler, with other costs."""
        costs = self.task.product.costs(model_costs)
        solution = evaluate(self.task.graph, self.solution.policy, costs)
        return replace(self, solution=solution, upper=_upper(self.task, solution, costs))


def admit(task: SynthesisTask, solution: PolicyValues, costs: Floats) -> CertifiedScheduler | Refusal:
    """Check a policy: it arrives, is safe, belongs to the class, and some shield within the task allows it."""
    g = task.graph
    allowed = trimmed(g, chosen(g, solution.policy))
    if math.isinf(solution.cost) or (allowed & ~task.permitted).any():
        return Refusal.UNSAFE
    if task.memoryless and (trimmed(g, task.product.tied(allowed)) & ~allowed).any():
        return Refusal.UNSAFE
    proof = certify(task.product, allowed, solution.risks, task.deadline)
    if isinstance(proof, Refusal):
        return proof
    if task.required.any():
        shield = ShieldCompleter(task, solution.policy).complete(allowed, prove=True)
        if isinstance(shield, Refusal):
            return shield
    upper = _upper(task, solution, costs)
    return CertifiedScheduler(task.product, allowed, proof, task=task, solution=solution, upper=upper)


def _upper(task: SynthesisTask, solution: PolicyValues, costs: Floats) -> float:
    """A proven upper bound on a policy's cost. It is the double nearest to κ only if the cost meets κ."""
    upper = upper_cost(task.graph, solution, costs)
    objective = task.product.problem.objective
    kappa = None if objective is None else objective.bound
    tie = kappa is not None and not kappa.admits(upper) and solution.cost <= kappa.value * (1 + NOISE)
    loose = upper > solution.cost * (1 + (LOOSE_BOUND if len(costs) < _SMALL else LOOSE_BOUND_IF_LARGE))
    exact = None
    if (tie or loose) and math.isfinite(solution.cost):
        exact = exact_cost(task.product, solution.policy, costs, task.deadline)
    if exact is not None:
        upper = min(
            upper, float(exact) * (1 + OUTWARD_ROUNDING)
        )  # each cost was read to within half a double
    if kappa is None or kappa.admits(upper):
        return upper
    if exact is not None and kappa.admits(exact):
        return math.nextafter(float(kappa.value), 0) if kappa.strict else float(kappa.value)
    return math.nextafter(upper, math.inf)
