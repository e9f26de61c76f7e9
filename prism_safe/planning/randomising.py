"""The randomised optimum: a safe and an unsafe policy, mixed in the one state where they differ."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from prism_safe.mdp.arrays import Floats, Ints
from prism_safe.mdp.evaluation import Solution, evaluate
from prism_safe.mdp.mixing import WEIGHT_DECIMALS, with_mixes
from prism_safe.mdp.rules import Rules


def mixtures(rules: Rules, safe: Solution, unsafe: Ints) -> Iterator[tuple[Rules, Ints]]:
    """Policies that use up the risk budget, with their rules. Each keeps further from the bound than the last."""
    nodes = np.flatnonzero(safe.policy != unsafe)
    bold, careful = unsafe[nodes], safe.policy[nodes]
    weight = _root(rules, safe, bold, careful)
    for digits in _roundings(weight):
        if 0 < digits < 10**WEIGHT_DECIMALS:
            mixed = with_mixes(rules.product, bold, careful, Fraction(digits, 10**WEIGHT_DECIMALS))
            yield rules.with_mixes(mixed), mixed.policy(safe.policy)


def _roundings(weight: Floats) -> Iterator[int]:
    at_bound, *below = (float(w) for w in weight)
    if abs(round(at_bound, 4) - at_bound) < 1e-12:  # a round weight may meet the bound exactly
        yield round(at_bound * 10**4) * 10 ** (WEIGHT_DECIMALS - 4)
    yield from (math.floor(w * 10**WEIGHT_DECIMALS) for w in below)


def _root(rules: Rules, safe: Solution, bold: Ints, careful: Ints) -> Floats:
    """The weights of the bold choices at which the risk is the bound, and slightly less."""
    bound = float(rules.bound.value)
    goals = bound * (1 - np.array([0, 5e-11, 1e-8, 1e-6]))
    if len(bold) == 1:
        return _in_one_node(rules, safe, int(bold[0]), goals)
    mixed = with_mixes(rules.product, bold, careful, Fraction(1, 2))
    g, policy = mixed.product.graph, mixed.policy(safe.policy)
    g, first = g._replace(probabilities=g.probabilities.copy()), g.rows[mixed.mixes]
    low, high = 0.0, 1.0
    for _ in range(40):
        rules.deadline.check()
        middle = g.probabilities[first] = (low + high) / 2
        g.probabilities[first + 1] = 1 - middle
        safe_enough = evaluate(g, policy, np.zeros(len(g.sources))).risk <= bound
        low, high = (middle, high) if safe_enough else (low, middle)
    return np.array([high, low * (1 - 1e-9), low * (1 - 1e-6), low * (1 - 1e-3)])


def _in_one_node(rules: Rules, safe: Solution, bold: int, goals: Floats) -> Floats:
    """With one node, the mix has the convex combination of the two policies' expected visits."""
    g = rules.graph
    node, unsafe = g.sources[bold], safe.policy.copy()
    unsafe[node] = bold
    counted = (g.sources == node).astype(np.float64)
    ends = [evaluate(g, policy, counted, active=g.risky) for policy in (safe.policy, unsafe)]
    with np.errstate(all="ignore"):
        share = np.clip((goals - ends[0].risk) / (ends[1].risk - ends[0].risk), 0, 1 - 1e-12)
        return np.nan_to_num(share * ends[1].cost / (share * ends[1].cost + (1 - share) * ends[0].cost))
