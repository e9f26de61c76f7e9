"""The shield with a risk budget, from a safe plan. It needs no growth, only three vectors for each constraint.

They are the certificate of a safest policy, that of the plan, and an estimate of the worst risk.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from prism_safe.certificates.certificate import SCALE, Certificate, certify_everywhere
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.model.problem import CostConstraint, Threshold
from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.graph import best_choices, chosen, reached
from prism_safe.numerics.policy_iteration import safest
from prism_safe.numerics.reachability import attractor, proper_policy
from prism_safe.numerics.tolerances import LEAST_IMPROVEMENT, NOISE
from prism_safe.product.task import SynthesisTask
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.tabulation import tabulate
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.wording import option
from prism_safe.synthesis.completion.minimax import Effort, Minimax

_IMPROVEMENTS = 60
_LEAST_WORK, _SWEEPS = 5e7, 8  # for the worst risks, in transitions visited and in sweeps over them all
_AMPLE = 16  # an agent could run up a total for ever. So many times its bound stands for that


def budget_shield(task: SynthesisTask, plan: PermissiveScheduler, hint: Ints) -> BudgetTable:
    """`plan` has one choice in each node that it reaches. `hint` says how it would go on from others."""
    task = task.giving_up_only_at(plan.allowed)
    g, on_plan = task.graph, reached(task.graph, plan.allowed)
    nodes = reached(g, task.usable)
    start = proper_policy(g, task.usable, chosen(g, hint))
    planned = np.where(on_plan, best_choices(g, plan.allowed, np.zeros(len(g.sources))), start)
    plan_risks = task.risks(planned)
    plans = _certificates(task, planned, plan_risks, nodes, plan)
    if plans is None:
        raise LimitReached(
            f"runs off the best scheduler can be so long that their risks could not be bounded; leave out "
            f"{option('budget', True)}, or keep runs away from there with {option('forbid')}"
        )
    safe, safe_risks = _safest(
        task, start if task.is_joint else safest(g, task.usable, start, task.deadline).policy
    )
    if (floors := _certificates(task, safe, safe_risks, nodes)) is None:
        safe, floors = planned, plans
    if task.is_joint:
        # Rounding may have put the safer policy's bounds above the plan's, and only all constraints can change places.
        least = np.maximum(plan_risks, [one.doubles(len(nodes)) for one in floors])
        lifted = _certificates(task, planned, least, nodes)
        if lifted and _fit(task, floors, lifted, np.flatnonzero(nodes)):
            plans = lifted
        else:
            safe, floors = planned, plans
    return _table(task, nodes, (safe, planned), (floors, plans))


def _safest(task: SynthesisTask, policy: Ints) -> tuple[Ints, Floats]:
    """Switch wherever that lowers some risk and raises none. With one constraint, this ends in the safest policy."""
    g, risks = task.graph, task.risks(policy)
    for _ in task.deadline.during(range(_IMPROVEMENTS)):
        graphs = [view.graph for view in task.views]
        own = np.array(
            [row[g.sources] * one.safety_open[g.sources] for one, row in zip(graphs, risks, strict=True)]
        )
        ahead = np.array(
            [
                next_risks(one, row) * one.safety_open[g.sources]
                for one, row in zip(graphs, risks, strict=True)
            ]
        )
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
) -> list[Certificate] | None:
    """For a policy in all the nodes. Where it is a plan that has certificates, they are no higher than those."""
    mask, found = chosen(task.graph, policy) & nodes[task.graph.sources], []
    for i, view in enumerate(task.product.views):
        known = (plan.certificates[i], reached(task.graph, plan.allowed)) if plan else None
        if (one := certify_everywhere(view, mask, nodes, risks[i], task.deadline, known)) is None:
            return None
        found.append(one)
    return found


def _fit(
    task: SynthesisTask, floors: Sequence[Certificate], plans: Sequence[Certificate], nodes: Ints
) -> bool:
    for view, floor, plan in zip(task.views, floors, plans, strict=True):
        scale = math.lcm(floor.denominator, plan.denominator)
        if not view.bound.admits(plan.risk) or (floor.whole(nodes, scale) > plan.whole(nodes, scale)).any():
            return False
    return True


def _table(
    task: SynthesisTask,
    reachable: Bools,
    policies: Sequence[Ints],
    certificates: Sequence[Sequence[Certificate]],
) -> BudgetTable:
    g = task.graph
    everything = PermissiveScheduler(task.product, task.usable & reachable[g.sources], ())
    nodes, (safe, planned) = np.flatnonzero(everything.covered), policies
    levels, scales = [], []
    for view, floor, plan in zip(task.views, *certificates, strict=True):
        worst = _worst(view, reachable)
        scale = math.lcm(floor.denominator, plan.denominator, worst.denominator, view.bound.value.denominator)
        scales.append(scale := scale << max(0, SCALE.bit_length() - scale.bit_length()))
        levels.append([one.whole(nodes, scale) for one in (floor, plan, worst)])
    rows = np.array(levels, object).reshape(len(scales), 3, len(nodes))
    # The least of two certificates is one, for the choices that attain it. A tie goes to the plan, so these arrive.
    keeps_plan = (rows[:, 1] <= rows[:, 0]).all(axis=0)
    rows[:, 0], rows[:, 2] = np.minimum(rows[:, 0], rows[:, 1]), np.maximum(rows[:, 1], rows[:, 2])
    certain = chosen(g, np.where(keeps_plan, planned[nodes], safe[nodes]))
    options = everything.allowed & everything.covered[g.sources]
    starting = [_whole_budget(view.bound, scale) for view, scale in zip(task.views, scales, strict=True)]
    return BudgetTable.over(tabulate(everything, permissive=False), certain[options], rows, scales, starting)


def _worst(view: SynthesisTask, nodes: Bools) -> Certificate:
    """More than this is of no use to a successor. Safety does not depend on it, so it need not be proven."""
    g, usable = view.graph, view.usable & nodes[view.graph.sources]
    effort = Effort(most_work=max(_LEAST_WORK, _SWEEPS * len(g.targets)))
    risks = Minimax(view, None, effort).values(usable, view.usable, with_goal=False)
    is_total = isinstance(view.product.constraint, CostConstraint)
    exact = (
        None
        if is_total
        else certify_everywhere(view.product, usable, nodes, risks, view.deadline, only_exact=True)
    )
    most = min(_AMPLE * float(view.bound.value), SCALE) if is_total else 1.0
    scale = max(1, SCALE >> max(0, math.frexp(most)[1]))
    return exact or Certificate((np.minimum(risks * (1 + NOISE), most) * scale).astype(np.int64), scale)


def _whole_budget(bound: Threshold, scale: int) -> int:
    return int(bound.value * scale) - bound.strict
