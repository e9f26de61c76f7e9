"""Heuristics that turn the relaxation's policies into good deterministic ones."""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, on_route
from prism_safe.numerics.kernel import kernel
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.tolerances import BOUND_RESERVE, NOISE
from prism_safe.numerics.visits import visits
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints, spans

_EVALUATIONS = 12  # the most sets of switches that one rounding tries


def in_class(task: SynthesisTask, policy: Ints) -> Ints:
    """Return the policy, or for a memoryless task one that keeps in each state the choice of the main phase."""
    if not task.memoryless:
        return policy
    product, g = task.product, task.graph
    # In each state, the node that matters most leads. Those on the route come before all others.
    matters = 1 + g.safety_open + (g.safety_open & g.before_goal)
    matters = np.where(on_route(g, policy), matters + 3, 4 - matters)
    nodes = np.flatnonzero(policy >= 0)
    nodes = nodes[np.argsort(-matters[nodes], kind="stable")]
    _, leaders = np.unique(product.sites[nodes], return_index=True)
    return with_choices(task, np.full_like(policy, -1), policy[nodes[leaders]])


def with_choices(task: SynthesisTask, policy: Ints, choices: Ints) -> Ints:
    """Return a copy of the policy that takes these choices; for a memoryless task, in every phase."""
    choices = np.flatnonzero(task.tied(chosen(task.graph, choices)))
    changed = policy.copy()
    changed[task.graph.sources[choices]] = choices
    return changed


def greedy_rounding(
    task: SynthesisTask, optimiser: PolicyIteration, solution: PolicyValues, enough: float
) -> PolicyValues:
    """Return a safe policy after spending its spare risk on the switches that save most for their risk.

    It stops once the cost is no more than `enough`.
    """
    g, most_risk = optimiser.g, float(task.bound.value) * (1 - BOUND_RESERVE)
    active = (g.before_goal & g.safety_open) | task.memoryless
    switches = None
    for _ in range(_EVALUATIONS):
        if solution.cost <= enough:
            break
        task.deadline.check()
        if switches is None:
            switches = _improving_switches(task, optimiser, solution, most_risk)
        if not len(switches):
            break
        policy = with_choices(task, solution.policy, switches)
        trial = evaluate(g, policy, optimiser.costs, solution, active & on_route(g, policy))
        if trial.cost < solution.cost and trial.risk <= max(most_risk, solution.risk):
            solution, switches = evaluate(g, policy, optimiser.costs, trial, active), None
        else:
            switches = switches[: len(switches) // 2]
    return solution


def _improving_switches(
    task: SynthesisTask, optimiser: PolicyIteration, solution: PolicyValues, most_risk: float
) -> Ints:
    """Return cheaper choices that together keep the risk within `most_risk` to first order, the best first."""
    g = optimiser.g
    visited = visits(g, solution.policy)
    choices = spans(g.choice_offsets, np.flatnonzero(visited))[0]
    nodes, (entries, rows) = g.sources[choices], spans(g.entry_offsets, choices)
    if not len(choices):
        return choices

    def rises(values: Floats) -> Floats:
        ahead = np.add.reduceat(g.probabilities[entries] * values[g.targets[entries]], rows[:-1])
        return ahead - values[nodes]

    with np.errstate(invalid="ignore"):  # a memoryless policy may not arrive from nodes that it avoids
        savings = -visited[nodes] * (optimiser.costs[choices] + rises(solution.costs))
    savings = np.where(optimiser.mask[choices], savings, -np.inf)
    risks = visited[nodes] * rises(solution.risks)
    if task.memoryless:
        units, nodes = task.product.units[choices], task.product.sites[nodes]
        savings[:], risks[:] = np.bincount(units, savings)[units], np.bincount(units, risks)[units]
    slack = max(0.0, most_risk - solution.risk)
    offers = np.flatnonzero((savings > NOISE * solution.cost) & (risks <= slack))
    offers = offers[np.argsort(np.maximum(risks[offers], 0) / savings[offers], kind="stable")]
    return choices[pack(offers, risks, nodes.astype(np.int64), int(nodes.max()), slack)]


@kernel
def pack(offers: Ints, risks: Floats, groups: Ints, most: int, slack: float) -> Ints:
    """Return the offers that fit into the slack when taken in order, at most one from each group.

    The groups are numbered up to `most`. This overwrites `offers`.
    """
    taken = np.zeros(most + 1, np.bool_)
    count = 0
    for offer in offers:
        if risks[offer] <= slack and not taken[groups[offer]]:
            taken[groups[offer]] = True
            slack -= risks[offer]
            offers[count] = offer
            count += 1
    return offers[:count]
