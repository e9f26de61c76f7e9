"""Heuristics that turn the relaxation's policies into good deterministic ones."""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, on_route
from prism_safe.numerics.kernel import kernel
from prism_safe.numerics.policy_iteration import Optimiser
from prism_safe.numerics.tolerances import BOUND_RESERVE, NOISE
from prism_safe.numerics.visits import visits
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints, spans

_EVALUATIONS = 12


def in_class(task: SynthesisTask, solution: PolicyValues, costs: Floats) -> PolicyValues:
    """Return the policy, or for a memoryless task one that keeps in each state the choice of the main phase."""
    if not task.memoryless:
        return solution
    product, g, policy = task.product, task.graph, solution.policy
    matters = 1 + g.safety_open + (g.safety_open & g.before_goal)
    matters = np.where(on_route(g, policy), matters + 3, 4 - matters)
    nodes = np.flatnonzero(policy >= 0)
    nodes = nodes[np.argsort(-matters[nodes], kind="stable")]
    _, leaders = np.unique(product.sites[nodes], return_index=True)
    return evaluate(g, with_choices(task, np.full_like(policy, -1), policy[nodes[leaders]]), costs, solution)


def with_choices(task: SynthesisTask, policy: Ints, choices: Ints) -> Ints:
    """The policy changed to some choices; for a memoryless one, in every phase."""
    choices = np.flatnonzero(task.tied(chosen(task.graph, choices)))
    changed = policy.copy()
    changed[task.graph.sources[choices]] = choices
    return changed


def greedy_rounding(
    task: SynthesisTask, optimiser: Optimiser, solution: PolicyValues, enough: float
) -> PolicyValues:
    """Spend what a safe policy leaves of the risk budget on the switches that save most for their risk."""
    g, budget = optimiser.g, float(task.bound.value) * (1 - BOUND_RESERVE)
    active = (g.before_goal & g.safety_open) | task.memoryless
    switches = None
    for _ in range(_EVALUATIONS):
        if solution.cost <= enough:
            break
        task.deadline.check()
        switches = _improving_switches(task, optimiser, solution, budget) if switches is None else switches
        if not len(switches):
            break
        policy = with_choices(task, solution.policy, switches)
        trial = evaluate(g, policy, optimiser.costs, solution, active & on_route(g, policy))
        if trial.cost < solution.cost and trial.risk <= max(budget, solution.risk):
            solution, switches = evaluate(g, policy, optimiser.costs, trial, active), None
        else:
            switches = switches[: len(switches) // 2]
    return solution


def _improving_switches(
    task: SynthesisTask, optimiser: Optimiser, solution: PolicyValues, budget: float
) -> Ints:
    """Switches that fit the budget together, by their effects to first order; the best first."""
    g = optimiser.g
    visited = visits(g, solution.policy)
    choices = spans(g.choice_offsets, np.flatnonzero(visited))[0]
    nodes, (entries, rows) = g.sources[choices], spans(g.entry_offsets, choices)
    if not len(choices):
        return choices

    def rises(values: Floats) -> Floats:
        return (
            np.add.reduceat(g.probabilities[entries] * values[g.targets[entries]], rows[:-1]) - values[nodes]
        )

    with np.errstate(invalid="ignore"):  # a memoryless policy may not arrive from nodes that it avoids
        savings = -visited[nodes] * (optimiser.costs[choices] + rises(solution.costs))
    savings, risks = (
        np.where(optimiser.mask[choices], savings, -np.inf),
        visited[nodes] * rises(solution.risks),
    )
    if task.memoryless:
        units, nodes = task.product.units[choices], task.product.sites[nodes]
        savings[:], risks[:] = np.bincount(units, savings)[units], np.bincount(units, risks)[units]
    slack = max(0.0, budget - solution.risk)
    offers = np.flatnonzero((savings > NOISE * solution.cost) & (risks <= slack))
    offers = offers[np.argsort(np.maximum(risks[offers], 0) / savings[offers], kind="stable")]
    return choices[_pack(offers, risks, nodes.astype(np.int64), int(nodes.max()), slack)]


@kernel
def _pack(offers: Ints, risks: Floats, places: Ints, most: int, slack: float) -> Ints:
    taken = np.zeros(most + 1, np.bool_)
    count = 0
    for offer in offers:
        if risks[offer] <= slack and not taken[places[offer]]:
            taken[places[offer]] = True
            slack -= risks[offer]
            offers[count] = offer
            count += 1
    return offers[:count]
