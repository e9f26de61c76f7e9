"""A scheduler that has passed every check, and so may be returned or deployed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from prism_safe.mdp.arrays import Floats
from prism_safe.mdp.certificate import Refusal, certify
from prism_safe.mdp.completion import Game
from prism_safe.mdp.enclosure import upper_cost
from prism_safe.mdp.evaluation import Solution, evaluate
from prism_safe.mdp.exact import exact_cost
from prism_safe.mdp.graph import chosen, trimmed
from prism_safe.mdp.permissive import PermissiveScheduler
from prism_safe.mdp.rules import Rules

_SMALL = 300  # choices; rationals are cheap below this


@dataclass(frozen=True, eq=False)
class Candidate:
    """A certified scheduler of the class that the rules ask for, with a proven upper bound on its cost."""

    rules: Rules
    solution: Solution
    scheduler: PermissiveScheduler
    upper: float

    @property
    def risk(self) -> float:
        """Its risk, rounded. The certificate's can be a little above that."""
        certificate = self.scheduler.certificate
        return (
            float(certificate.risk)
            if certificate.scale == 1
            else min(self.solution.risk, float(certificate.risk))
        )

    def at(self, model_costs: Floats) -> Candidate:
        """The same scheduler, with other costs."""
        costs = self.rules.product.costs(model_costs)
        solution = evaluate(self.rules.graph, self.solution.policy, costs)
        return replace(self, solution=solution, upper=_upper(self.rules, solution, costs))


def admit(rules: Rules, solution: Solution, costs: Floats) -> Candidate | Refusal:
    """Check a policy: it arrives, is safe, belongs to the class, and some shield within the rules allows it."""
    g = rules.graph
    allowed = trimmed(g, chosen(g, solution.policy))
    if math.isinf(solution.cost) or (allowed & ~rules.permitted).any():
        return Refusal(certain=True)
    if rules.memoryless and (trimmed(g, rules.product.tied(allowed)) & ~allowed).any():
        return Refusal(certain=True)
    proof = certify(rules.product, allowed, solution.risks, rules.deadline)
    if isinstance(proof, Refusal):
        return proof
    if rules.required.any():
        shield = Game(rules, solution.policy).complete(allowed, prove=True)
        if isinstance(shield, Refusal):
            return shield
    return Candidate(
        rules, solution, PermissiveScheduler(rules.product, allowed, proof), _upper(rules, solution, costs)
    )


def _upper(rules: Rules, solution: Solution, costs: Floats) -> float:
    """A proven upper bound on a policy's cost. It is the double nearest to κ only if the cost meets κ."""
    upper = upper_cost(rules.graph, solution, costs)
    performance = rules.product.problem.performance
    kappa = None if performance is None else performance.bound
    tie = kappa is not None and not kappa.admits(upper) and solution.cost <= kappa.value * (1 + 1e-12)
    loose = upper > solution.cost * (1 + (1e-10 if len(costs) < _SMALL else 1e-7))
    exact = None
    if (tie or loose) and math.isfinite(solution.cost):
        exact = exact_cost(rules.product, solution.policy, costs, rules.deadline)
    if exact is not None:
        upper = min(upper, float(exact) * (1 + 1e-15))  # each cost was read to within half a double
    if kappa is None or kappa.admits(upper):
        return upper
    if exact is not None and kappa.admits(exact):
        return math.nextafter(float(kappa.value), 0) if kappa.strict else float(kappa.value)
    return math.nextafter(upper, math.inf)
