"""Randomised shields: a choice that is too risky on its own may still be allowed with a small probability."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.mdp.arrays import Ints
from prism_safe.mdp.completion import Completed, Game
from prism_safe.mdp.graph import best_choices, chosen, next_values, reached
from prism_safe.mdp.mixing import with_mixes
from prism_safe.mdp.rules import Rules
from prism_safe.synthesis.shield import Synthesised, certified

_WEIGHTS = (
    *(Fraction(tenths, 10) for tenths in range(9, 1, -1)),
    *(Fraction(digit, 10**power) for power in range(1, 13) for digit in (10, 5, 2) if digit < 10**power / 5),
)


def with_distributions(rules: Rules, found: Synthesised) -> tuple[Rules, Synthesised]:
    """Allow each forbidden choice in a mix with the safest allowed one, all at the largest weight that is safe."""
    g, allowed = rules.graph, found.scheduler.allowed
    shield = Game(rules).complete(allowed)
    if not isinstance(shield, Completed):
        return rules, found
    bold = np.flatnonzero(rules.usable & reached(g, allowed)[g.sources] & g.risky[g.sources] & ~allowed)
    careful = best_choices(g, allowed, next_values(g, shield.risks))[g.sources[bold]]
    if rules.memoryless:
        bold, careful = _in_every_phase(rules, bold, careful)
    best, low, high = (rules, found), 0, len(_WEIGHTS) if len(bold) else 0
    while low < high:
        middle = (low + high) // 2
        mixed = with_mixes(rules.product, bold, careful, _WEIGHTS[middle])
        wider = rules.with_mixes(mixed)
        larger = Game(wider).complete(mixed.mask(allowed) & wider.usable, prove=True)
        if isinstance(larger, Completed):
            # Where the mixes lead to new states, those get a single choice.
            same_states = (
                reached(wider.graph, larger.allowed)[: len(g.pays)].sum() == reached(g, allowed).sum()
            )
            maximal = found.locally_maximal and bool(same_states)
            best, high = (
                (wider, replace(found, scheduler=certified(wider, larger), locally_maximal=maximal)),
                middle,
            )
        else:
            low = middle + 1
    return best


def _in_every_phase(rules: Rules, bold: Ints, careful: Ints) -> tuple[Ints, Ints]:
    units = rules.product.units
    distance = np.zeros(len(units), np.int64)
    distance[units[bold]] = careful - bold
    bold = np.flatnonzero(rules.product.tied(chosen(rules.graph, bold)))
    return bold, bold + distance[units[bold]]
