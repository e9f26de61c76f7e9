"""A scheduler that has passed every check, and so may be returned or deployed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from prism_safe.certificates.certificate import Refusal, certify
from prism_safe.certificates.enclosure import EveryPick, upper_cost, upper_values
from prism_safe.certificates.exact import BRIEF_WORK, WORK, exact_cost
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, reached, row_sums, trimmed
from prism_safe.numerics.nature import worsened
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.numerics.reachability import arrives
from prism_safe.numerics.strategy_iteration import Play, StrategyIteration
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
        solution = valued(self.task, self.solution.policy, model_costs, toll)
        return replace(self, solution=solution, upper=_upper(self.task, solution, model_costs, toll))

    def within(self, task: SynthesisTask, model_costs: Floats) -> CertifiedScheduler:
        """Return the same scheduler for a task whose ranges are narrower, so that its certificates still hold."""
        if self.product.mdp.states != task.product.mdp.states:  # only this one has the mixes
            task = self.task.restated(task.product.problem)
        risks = np.minimum(task.risks(self.solution.policy), self.risks)
        return replace(self, product=task.product, task=task, risks=risks).at(model_costs)

    def cost_at(self, model_costs: Floats) -> float:
        """Return the scheduler's cost in floating point for other costs. Only the nodes on its route are evaluated."""
        policy = np.where(reached(self.task.graph, self.allowed), self.solution.policy, np.int32(-1))
        return valued(self.task, policy, model_costs).cost


def valued(task: SynthesisTask, policy: Ints, model_costs: Floats, toll: float = 0.0) -> PolicyValues:
    """Return a policy with its reduced cost from each node. With ranges, that is at the worst probabilities."""
    if not task.product.mdp.ranges:
        return evaluate(task.graph, policy, task.product.costs(model_costs, toll))
    return values_of(_against_nature(task, model_costs).respond(policy))


def values_of(play: Play) -> PolicyValues:
    """Return a play whose first total is the cost as a policy with values. Its risks are left at 0."""
    return PolicyValues(play.policy, play.values[0], np.zeros(len(play.policy)))


def _against_nature(task: SynthesisTask, model_costs: Floats) -> StrategyIteration:
    return StrategyIteration(task.graph, task.product.entry_costs(model_costs, 1)[None], task.deadline)


def admit(
    task: SynthesisTask,
    solution: PolicyValues,
    model_costs: Floats,
    toll: float = 0.0,
    *,
    exactly: bool = False,
    work: int = WORK,
) -> CertifiedScheduler | Refusal:
    """Return a policy, with its values for these costs, as a certified scheduler; or a refusal if it fails a check.

    It has to arrive, be safe, belong to the class, and be allowed by some shield within the task. A clearly unsafe
    policy is refused as `UNDECIDED`, unless `exactly` asks for the proof. `work` limits the arithmetic in rationals.
    """
    g = task.graph
    allowed = trimmed(g, chosen(g, solution.policy))
    if math.isinf(solution.cost) or (allowed & ~task.permitted).any() or task.breaks_ties(allowed):
        return Refusal.UNSAFE
    if g.may_cut and not arrives(g, allowed):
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
    upper = _upper(task, solution, model_costs, toll)
    return CertifiedScheduler(
        task.product, allowed, proof, task=task, solution=solution, risks=risks, upper=upper
    )


def cheapest_inside(
    task: SynthesisTask, allowed: Bools, model_costs: Floats, hint: Ints | None, below: float = math.inf
) -> CertifiedScheduler | None:
    """Return the best scheduler in a shield, or None unless it costs less than `below` and passes the checks."""
    if task.product.mdp.ranges:
        solution = values_of(_against_nature(task, model_costs).solve(allowed, hint))
    else:
        solution = cheapest(task.graph, allowed, task.product.costs(model_costs), hint, task.deadline)
    candidate = admit(task, solution, model_costs) if solution.cost < below else None
    return candidate if isinstance(candidate, CertifiedScheduler) else None


def _upper(task: SynthesisTask, solution: PolicyValues, model_costs: Floats, toll: float) -> float:
    """Return a proven upper bound on a policy's cost. It is the double nearest to κ only if the cost meets κ."""
    product, kappa = task.product, task.product.reduction.kappa
    if product.mdp.ranges:
        costs = product.entry_costs(model_costs, 1)
        upper = _upper_at_worst(task, solution, costs)
    else:
        costs = product.reduction.rounded_up(product.costs(model_costs, toll))
        upper = upper_cost(task.graph, solution, costs)
    tie = kappa is not None and not kappa.admits(upper) and solution.cost <= kappa.value * (1 + NOISE)
    is_small = product.mdp.choices < _SMALL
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


def _upper_at_worst(task: SynthesisTask, solution: PolicyValues, rewards: Floats) -> float:
    """Return a proven upper bound on a policy's total of the entries' rewards for all picks of nature, or infinity."""
    if not math.isfinite(solution.cost):
        return math.inf
    g, values = task.graph, np.where(np.isfinite(solution.costs), solution.costs, 0)
    # Cut transitions stay in the graph, since nature may pick anew when the values get slack.
    worst = g._replace(probabilities=worsened(g, g.probabilities, rewards + values[g.targets], 0.0))
    costs = np.maximum(row_sums(g, worst.probabilities * rewards), 0)
    bounds = upper_values(worst, trimmed(g, chosen(g, solution.policy)), costs, values, EveryPick(g, rewards))
    return math.inf if bounds is None else float(bounds[g.initial]) * (1 + OUTWARD_ROUNDING)
