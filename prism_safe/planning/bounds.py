"""Sound lower bounds on the cost of safe schedulers, from a price of risk."""

from __future__ import annotations

import numpy as np

from prism_safe.mdp.arrays import Floats, spans
from prism_safe.mdp.enclosure import lower_values
from prism_safe.mdp.iteration import Optimiser
from prism_safe.mdp.rules import Rules
from prism_safe.planning.relaxation import Relaxation
from prism_safe.storm.bounds import least_reward


def storm_bound(rules: Rules, optimiser: Optimiser, relaxed: Relaxation, gap: float) -> float:
    """`Rmin(cost + price * risk) - price * λ` by Storm; 0 if it finds no sound answer."""
    g, mask = optimiser.g, optimiser.mask
    rewards, values = _priced(optimiser, relaxed)
    if relaxed.value <= 0 or values[g.initial] == 0:
        return 0.0
    # A run ends, for Storm, where it can go on for ever at no cost and no risk.
    ended = ~g.pays & (values == 0)
    kept = mask & ~ended[g.sources]
    entries, rows = spans(g.rows, np.flatnonzero(kept))
    sizes = np.bincount(g.sources[kept], minlength=len(ended))
    # Storm wants a choice in every state, so the nodes without one get a loop.
    empty = np.flatnonzero(sizes == 0)
    at_row = np.cumsum(sizes)[empty]
    least = least_reward(
        np.cumsum(np.concatenate([[0], np.maximum(sizes, 1)])),
        np.cumsum(np.concatenate([[0], np.insert(np.diff(rows), at_row, 1)])),
        np.insert(g.targets[entries], rows[at_row], empty),
        np.insert(g.probabilities[entries], rows[at_row], 1.0),
        np.insert(rewards[kept], at_row, 0.0),
        ended,
        max(1e-12, min(1e-6, gap / 20 * relaxed.value / values[g.initial])),
        rules.deadline,
    )
    # Storm's bounds allow for stopping early, but not for rounding.
    return 0.0 if least is None else _less_budget(rules, relaxed, min(least, values[g.initial]) * (1 - 1e-11))


def own_bound(rules: Rules, optimiser: Optimiser, relaxed: Relaxation) -> float:
    """The same bound from a checked vector, cheap enough for each node of branch and bound."""
    g = optimiser.g
    least = lower_values(g, optimiser.mask, *_priced(optimiser, relaxed))[g.initial]
    return _less_budget(rules, relaxed, least * (1 - 1e-14))


def _priced(optimiser: Optimiser, relaxed: Relaxation) -> tuple[Floats, Floats]:
    """Each choice's cost plus the price of its immediate risk, and the optimum's values for those."""
    g, optimum = optimiser.g, relaxed.optimum
    return optimiser.costs + relaxed.price * g.hits, optimum.costs + relaxed.price * optimum.risks * g.risky


def _less_budget(rules: Rules, relaxed: Relaxation, least: float) -> float:
    budget = float(rules.bound.value - int(rules.graph.violated[rules.graph.initial]))
    return max(0.0, float(least - relaxed.price * (budget + abs(budget) * 1e-15)) * (1 - 1e-15))
