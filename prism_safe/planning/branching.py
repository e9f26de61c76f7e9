"""Where branch and bound splits a set of schedulers."""

from __future__ import annotations

import numpy as np

from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.evaluation import Solution
from prism_safe.mdp.graph import chosen, reached, trimmed
from prism_safe.mdp.rules import Rules
from prism_safe.mdp.visits import visits
from prism_safe.planning.relaxation import Pivot


def branching_choice(
    rules: Rules, mask: Bools, safe: Solution, pivot: Pivot | None, admitted: bool
) -> int | None:
    """A choice that keeps the relaxation's answer from being a scheduler of the class, if there is one."""
    g = rules.graph
    taken = trimmed(g, chosen(g, safe.policy))
    if rules.memoryless:
        tied = rules.product.tied
        clashes = taken & tied(tied(taken) & ~taken & reached(g, taken)[g.sources])
        if clashes.any():
            return _most_taken(rules, safe, clashes)
    if pivot:
        return int(pivot.unsafe[pivot.node])
    free = taken & (np.bincount(g.sources[mask], minlength=len(g.pays)) > 1)[g.sources]
    return _most_taken(rules, safe, free) if free.any() and not admitted else None


def split(rules: Rules, choice: int) -> tuple[Ints, Ints]:
    """What to remove for the schedulers that take a choice, and for those that do not."""
    g = rules.graph
    this = np.arange(len(g.sources)) == choice
    others = (g.sources == g.sources[choice]) & ~this
    if rules.memoryless:
        this, others = rules.product.tied(this), rules.product.tied(others)
    return np.flatnonzero(others), np.flatnonzero(this)


def _most_taken(rules: Rules, solution: Solution, choices: Bools) -> int:
    often = visits(rules.graph, solution.policy)[rules.graph.sources]
    return int(np.argmax(np.where(choices, often, -1)))
