"""Heuristics that turn the relaxation's policies into good deterministic ones."""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, reached
from prism_safe.numerics.kernel import kernel
from prism_safe.numerics.policy_iteration import Optimiser
from prism_safe.numerics.tolerances import BUDGET_RESERVE, NOISE
from prism_safe.numerics.visits import visits
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints

_EVALUATIONS = 12


def without_memory(task: SynthesisTask, policy: Ints) -> Ints:
    """A memoryless policy that keeps, in each state, the choice of the phase that matters most."""
    product, g = task.product, task.graph
    matters = 1 + g.safety_open + (g.safety_open & g.before_goal)
    matters = np.where(reached(g, chosen(g, policy)), matters + 3, 4 - matters)
    nodes = np.flatnonzero(policy >= 0)
    nodes = nodes[np.argsort(-matters[nodes], kind="stable")]
    _, leaders = np.unique(product.sites[nodes], return_index=True)
    return with_choices(task, np.full_like(policy, -1), policy[nodes[leaders]])


def with_choices(task: SynthesisTask, policy: Ints, choices: Ints) -> Ints:
    """The policy changed to some choices; for a memoryless one, in every phase."""
    if task.memoryless:
        choices = np.flatnonzero(task.product.tied(chosen(task.graph, choices)))
    changed = policy.copy()
    changed[task.graph.sources[choices]] = choices
    return changed


def greedy_rounding(
    task: SynthesisTask, optimiser: Optimiser, solution: PolicyValues, enough: float
) -> PolicyValues:
    """Spend what a safe policy leaves of the risk budget on the switches that save most for their risk."""
    g, budget = optimiser.g, float(task.bound.value) * (1 - BUDGET_RESERVE)
    active = None if task.memoryless else g.before_goal & g.safety_open
    switches = None
    for _ in range(_EVALUATIONS):
        if solution.cost <= enough:
            break
        task.deadline.check()
        switches = _improving_switches(task, optimiser, solution, budget) if switches is None else switches
        if not len(switches):
            break
        trial = evaluate(g, with_choices(task, solution.policy, switches), optimiser.costs, solution, active)
        if trial.cost < solution.cost and trial.risk <= max(budget, solution.risk):
            solution, switches = trial, None
        else:
            switches = switches[: len(switches) // 2]
    return solution


def _improving_switches(
    task: SynthesisTask, optimiser: Optimiser, solution: PolicyValues, budget: float
) -> Ints:
    """Switches that fit the budget together, by their effects to first order; the best first."""
    g = optimiser.g
    often = visits(g, solution.policy)[g.sources]
    with np.errstate(invalid="ignore"):  # a memoryless policy may not arrive from nodes that it avoids
        savings = often * (solution.costs[g.sources] - optimiser.costs - next_values(g, solution.costs))
    savings = np.where(often > 0, np.where(optimiser.mask, savings, -np.inf), 0.0)
    risks = often * (next_values(g, solution.risks) - solution.risks[g.sources])
    places = g.sources
    if task.memoryless:
        units, places = task.product.units, task.product.sites[g.sources]
        savings[:], risks[:] = np.bincount(units, savings)[units], np.bincount(units, risks)[units]
    slack = max(0.0, budget - solution.risk)
    offers = np.flatnonzero((savings > NOISE * solution.cost) & (risks <= slack) & (often > 0))
    offers = offers[np.argsort(np.maximum(risks[offers], 0) / savings[offers], kind="stable")]
    return _pack(offers, risks, places.astype(np.int64), int(places.max(initial=0)), slack)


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
