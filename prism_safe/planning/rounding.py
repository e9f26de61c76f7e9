"""Heuristics that turn the relaxation's policies into good deterministic ones."""

from __future__ import annotations

import numpy as np

from prism_safe.mdp.arrays import Floats, Ints
from prism_safe.mdp.evaluation import Solution, evaluate
from prism_safe.mdp.graph import chosen, next_values, reached
from prism_safe.mdp.iteration import Optimiser
from prism_safe.mdp.kernel import kernel
from prism_safe.mdp.product import ARRIVED, START
from prism_safe.mdp.rules import Rules
from prism_safe.mdp.visits import visits

_EVALUATIONS = 12


def without_memory(rules: Rules, policy: Ints) -> Ints:
    """A memoryless policy that keeps, in each state, the choice of the phase that matters most."""
    product, g = rules.product, rules.graph
    matters = np.select([product.phase == START, product.phase == ARRIVED], [3, 2], 1)
    matters = np.where(reached(g, chosen(g, policy)), matters + 3, 4 - matters)
    nodes = np.flatnonzero(policy >= 0)
    nodes = nodes[np.argsort(-matters[nodes], kind="stable")]
    _, leaders = np.unique(product.sites[nodes], return_index=True)
    return with_choices(rules, np.full_like(policy, -1), policy[nodes[leaders]])


def with_choices(rules: Rules, policy: Ints, choices: Ints) -> Ints:
    """The policy changed to some choices; for a memoryless one, in every phase."""
    if rules.memoryless:
        choices = np.flatnonzero(rules.product.tied(chosen(rules.graph, choices)))
    changed = policy.copy()
    changed[rules.graph.sources[choices]] = choices
    return changed


def spend(rules: Rules, optimiser: Optimiser, solution: Solution, enough: float) -> Solution:
    """Spend what a safe policy leaves of the risk budget on the switches that save most for their risk."""
    g, budget = optimiser.g, float(rules.bound.value) * (1 - 1e-9)
    active = None if rules.memoryless else g.pays & g.risky
    switches = None
    for _ in range(_EVALUATIONS):
        if solution.cost <= enough:
            break
        rules.deadline.check()
        switches = _bargains(rules, optimiser, solution, budget) if switches is None else switches
        if not len(switches):
            break
        trial = evaluate(g, with_choices(rules, solution.policy, switches), optimiser.costs, solution, active)
        if trial.cost < solution.cost and trial.risk <= max(budget, solution.risk):
            solution, switches = trial, None
        else:
            switches = switches[: len(switches) // 2]
    return solution


def _bargains(rules: Rules, optimiser: Optimiser, solution: Solution, budget: float) -> Ints:
    """Switches that fit the budget together, by their effects to first order; the best first."""
    g = optimiser.g
    often = visits(g, solution.policy)[g.sources]
    with np.errstate(invalid="ignore"):  # a memoryless policy may not arrive from nodes that it avoids
        savings = often * (solution.costs[g.sources] - optimiser.costs - next_values(g, solution.costs))
    savings = np.where(often > 0, np.where(optimiser.mask, savings, -np.inf), 0.0)
    risks = often * (next_values(g, solution.risks) - solution.risks[g.sources])
    places = g.sources
    if rules.memoryless:
        units, places = rules.product.units, rules.product.sites[g.sources]
        savings[:], risks[:] = np.bincount(units, savings)[units], np.bincount(units, risks)[units]
    slack = max(0.0, budget - solution.risk)
    offers = np.flatnonzero((savings > 1e-12 * solution.cost) & (risks <= slack) & (often > 0))
    offers = offers[np.argsort(np.maximum(risks[offers], 0) / savings[offers], kind="stable")]
    return _pack(offers, risks, places.astype(np.int64), slack)


@kernel
def _pack(offers: Ints, risks: Floats, places: Ints, slack: float) -> Ints:
    taken = np.zeros(len(places) + places.max() + 1, np.bool_)
    count = 0
    for offer in offers:
        if risks[offer] <= slack and not taken[places[offer]]:
            taken[places[offer]] = True
            slack -= risks[offer]
            offers[count] = offer
            count += 1
    return offers[:count]
