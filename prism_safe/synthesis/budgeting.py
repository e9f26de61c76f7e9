"""A shield whose memory is a budget, made from a safe plan with no growth.

Each node gets three levels for each constraint: the certificate of a safest policy (the floor), that of the plan, and
an estimate of the worst risk. Invariant: the levels rise in this order, and the first two are proven.
"""

from __future__ import annotations

import math

import numpy as np

from prism_safe.certificates.certificate import SCALE, Certificate, certify_everywhere
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.model.problem import CostConstraint
from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.graph import best_choices, chosen, reached
from prism_safe.numerics.policy_iteration import safest
from prism_safe.numerics.reachability import attractor, proper_policy
from prism_safe.numerics.strategy_iteration import StrategyIteration, harms
from prism_safe.numerics.tolerances import LEAST_IMPROVEMENT, NOISE
from prism_safe.product.task import SynthesisTask
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.tabulation import tabulate
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.wording import option
from prism_safe.synthesis.completion.minimax import Effort, Minimax

_IMPROVEMENTS = 60  # the most rounds of switches towards a safer policy
_LEAST_WORK = 5e7  # transitions that the estimate of the worst risks may visit on any model
_SWEEPS = 8  # sweeps over all transitions that the estimate may take, if that is more
# The multiple of a cost constraint's bound that stands for a total that an agent runs up for ever.
_AMPLE = 16

_Bounds = list[Certificate]  # the certificate of one policy for each constraint


def budget_shield(task: SynthesisTask, plan: PermissiveScheduler, hint: Ints) -> BudgetTable:
    """Return a shield with a budget that never blocks the plan.

    `plan` has one choice in each node that it reaches, and `hint` says how it would go on from the others.
    """
    task = task.giving_up_only_at(plan.allowed)
    g = task.graph
    nodes, on_plan = reached(g, task.usable), reached(g, plan.allowed)
    start = proper_policy(g, task.usable, chosen(g, hint))
    planned = np.where(on_plan, best_choices(g, plan.allowed, np.zeros(len(g.sources))), start)
    plan_risks = task.risks(planned)
    plans = _certificates(task, planned, plan_risks, nodes, plan)
    if plans is None:
        raise LimitReached(
            f"runs off the best scheduler can be so long that their risks could not be bounded; leave out "
            f"{option('budget', True)}, or keep runs away from there with {option('forbid')}"
        )
    safe = start if task.is_joint else _least_risky(task, start)
    safe, safe_risks = _safest(task, safe)
    if (floors := _certificates(task, safe, safe_risks, nodes)) is None:
        safe, floors = planned, plans
    if task.is_joint:
        # Rounding may have put the safer policy's bounds above the plan's. A node can swap the two policies only for
        # all constraints at once, so the plan's bounds are lifted instead.
        least = np.maximum(plan_risks, [one.doubles(len(nodes)) for one in floors])
        lifted = _certificates(task, planned, least, nodes)
        if lifted and _fit(task, floors, lifted, np.flatnonzero(nodes)):
            plans = lifted
        else:
            safe, floors = planned, plans
    return _table(task, nodes, safe, planned, floors, plans)


def _least_risky(task: SynthesisTask, start: Ints) -> Ints:
    """Return the policy of least risk for the task's only constraint, against nature if there is one."""
    g = task.graph
    if len(g.ranges):
        return StrategyIteration(g, harms(g)[None], task.deadline).solve(task.usable, start).policy
    return safest(g, task.usable, start, task.deadline).policy


def _safest(task: SynthesisTask, policy: Ints) -> tuple[Ints, Floats]:
    """Return an improved policy and its risks, by switching wherever that lowers some risk and raises none.

    With one constraint, this ends in the safest policy.
    """
    g, risks = task.graph, task.risks(policy)
    graphs = [view.graph for view in task.views]
    is_open = np.array([one.safety_open[g.sources] for one in graphs])
    for _ in task.deadline.during(range(_IMPROVEMENTS)):
        own = risks[:, g.sources] * is_open
        ahead = np.array([next_risks(one, row) for one, row in zip(graphs, risks, strict=True)]) * is_open
        helps = (ahead <= own * (1 + NOISE)).all(axis=0) & (ahead < own * (1 - LEAST_IMPROVEMENT)).any(axis=0)
        switches = best_choices(g, helps & task.usable, (1 / task.scales) @ ahead)
        better = np.where(switches >= 0, switches, policy)
        if (better == policy).all() or not _arrives(task, better):
            break
        policy, risks = better, task.risks(better)
    return policy, risks


def _arrives(task: SynthesisTask, policy: Ints) -> bool:
    g, mask = task.graph, chosen(task.graph, policy)
    return not (g.before_goal & (policy >= 0) & (attractor(g, mask, mask)[0] < 0)).any()


def _certificates(
    task: SynthesisTask, policy: Ints, risks: Floats, nodes: Bools, plan: PermissiveScheduler | None = None
) -> _Bounds | None:
    """Return certificates for a policy from all the nodes, or None if one cannot be found.

    In the nodes that `plan` reaches, they are no higher than the plan's own.
    """
    mask = chosen(task.graph, policy) & nodes[task.graph.sources]
    found = []
    for i, view in enumerate(task.product.views):
        known = (plan.certificates[i], reached(task.graph, plan.allowed)) if plan else None
        if (one := certify_everywhere(view, mask, nodes, risks[i], task.deadline, known)) is None:
            return None
        found.append(one)
    return found


def _fit(task: SynthesisTask, floors: _Bounds, plans: _Bounds, nodes: Ints) -> bool:
    """Return whether the plan's certificates keep their bounds, and are in none of the nodes below the floors."""
    for view, floor, plan in zip(task.views, floors, plans, strict=True):
        scale = math.lcm(floor.denominator, plan.denominator)
        if not view.bound.admits(plan.risk) or (floor.whole(nodes, scale) > plan.whole(nodes, scale)).any():
            return False
    return True


def _table(
    task: SynthesisTask, reachable: Bools, safe: Ints, planned: Ints, floors: _Bounds, plans: _Bounds
) -> BudgetTable:
    """Return the table for the safest policy and the plan, with their levels as whole multiples of a common unit."""
    g = task.graph
    everything = PermissiveScheduler(task.product, task.usable & reachable[g.sources], ())
    nodes = np.flatnonzero(everything.covered)
    levels, scales, starting = [], [], []
    for view, floor, plan in zip(task.views, floors, plans, strict=True):
        worst = _worst(view, reachable)
        scale = math.lcm(floor.denominator, plan.denominator, worst.denominator, view.bound.value.denominator)
        scale <<= max(0, SCALE.bit_length() - scale.bit_length())
        scales.append(scale)
        starting.append(int(view.bound.value * scale) - view.bound.strict)
        levels.append([one.whole(nodes, scale) for one in (floor, plan, worst)])
    rows = np.array(levels, object).reshape(len(scales), 3, len(nodes))
    # The minimum of two certificates is a certificate for the choices that attain it. Ties go to the plan, so that
    # those choices arrive.
    keeps_plan = (rows[:, 1] <= rows[:, 0]).all(axis=0)
    rows[:, 0], rows[:, 2] = np.minimum(rows[:, 0], rows[:, 1]), np.maximum(rows[:, 1], rows[:, 2])
    certain = chosen(g, np.where(keeps_plan, planned[nodes], safe[nodes]))
    table = tabulate(everything, permissive=False)
    is_certain = table.opposed[table.owners]  # no budget rations the choices of another player
    is_certain[~is_certain] = certain[
        everything.allowed & (everything.covered & ~task.product.opposed)[g.sources]
    ]
    return BudgetTable.over(table, is_certain, rows, scales, starting)


def _worst(view: SynthesisTask, nodes: Bools) -> Certificate:
    """Return the top level: an estimate of each node's worst risk, beyond which a budget is of no use.

    Safety does not depend on this level, so it need not be proven.
    """
    g, usable = view.graph, view.usable & nodes[view.graph.sources]
    effort = Effort(most_work=max(_LEAST_WORK, _SWEEPS * len(g.targets)))
    risks = Minimax(view, None, effort).values(usable, view.usable, with_goal=False)
    if isinstance(view.product.constraint, CostConstraint):
        most = min(_AMPLE * float(view.bound.value), SCALE)
    elif exact := certify_everywhere(view.product, usable, nodes, risks, view.deadline, only_exact=True):
        return exact
    else:
        most = 1.0
    scale = max(1, SCALE >> max(0, math.frexp(most)[1]))
    return Certificate((np.minimum(risks * (1 + NOISE), most) * scale).astype(np.int64), scale)
