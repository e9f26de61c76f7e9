"""Randomised shields: a choice that is too risky on its own may still be allowed with a small probability."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import best_choices, chosen, reached
from prism_safe.product.mixing import with_mixes
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Ints
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft

# The probabilities that a mix may give its riskier choice, largest first.
_WEIGHTS = (
    *(Fraction(tenths, 10) for tenths in range(9, 1, -1)),
    *(Fraction(digit, 10**power) for power in range(1, 13) for digit in (10, 5, 2) if digit < 10**power / 5),
)


def with_mixed_choices(
    task: SynthesisTask, found: PermissiveScheduler, work: float = math.inf
) -> tuple[SynthesisTask, PermissiveScheduler]:
    """Return a task and a shield that also allow each forbidden choice in a mix with the safest allowed one.

    All mixes get the largest common weight that is safe, which is found by bisection. A weight that is not decided
    within its share of the `work` counts as unsafe. If no weight is safe, the task and the shield come back as they
    are.
    """
    g, allowed = task.graph, found.allowed
    share = work / (1 + len(_WEIGHTS).bit_length())
    shield = ShieldCompleter(task, most_work=share).complete(allowed)
    if not isinstance(shield, ShieldDraft):
        return task, found
    seen = reached(g, allowed)
    riskier = np.flatnonzero(task.usable & ~allowed & (seen & g.safety_open)[g.sources])
    safer = best_choices(g, allowed, task.rises(shield.risks))[g.sources[riskier]]
    if task.memoryless:
        riskier, safer = _in_every_phase(task, riskier, safer)
    best = task, found
    low, high = 0, len(_WEIGHTS)
    while len(riskier) and low < high:
        middle = (low + high) // 2
        mixed = with_mixes(task.product, riskier, safer, _WEIGHTS[middle])
        wider = task.with_mixes(mixed)
        forced = mixed.mask(allowed) & wider.usable
        larger = ShieldCompleter(wider, most_work=share).complete(forced, prove=True)
        if isinstance(larger, ShieldDraft):
            # Where the mixes lead to new nodes, those get a single choice.
            nodes = reached(wider.graph, larger.allowed)[: len(g.before_goal)].sum()
            maximal = found.locally_maximal and bool(nodes == seen.sum())
            mixing = larger.certified(wider.product, locally_maximal=maximal, engine=found.engine)
            best = wider, replace(mixing, most_permissive=found.most_permissive)
            high = middle
        else:
            low = middle + 1
    return best


def _in_every_phase(task: SynthesisTask, riskier: Ints, safer: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of a riskier and a safer choice with their copies in all phases, for a memoryless shield."""
    units = task.product.units
    distance = np.zeros(len(units), np.int64)
    distance[units[riskier]] = safer - riskier
    riskier = np.flatnonzero(task.tied(chosen(task.graph, riskier)))
    return riskier, riskier + distance[units[riskier]]
