"""Where branch and bound splits a set of schedulers."""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import chosen, reached, trimmed
from prism_safe.numerics.visits import visits
from prism_safe.planning.lagrangian.relaxation import Pivot
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints


def branching_choice(
    task: SynthesisTask, mask: Bools, safe: PolicyValues, pivot: Pivot | None, admitted: bool
) -> int | None:
    """Return a choice that keeps the relaxation's answer from being a scheduler of the class, or None.

    That is one with which the `safe` policy breaks a tie between phases, or else the pivot's unsafe choice. Failing
    those, it is the policy's most frequent choice that has an alternative, unless the policy was `admitted`.
    """
    g = task.graph
    taken = trimmed(g, chosen(g, safe.policy))
    if task.breaks_ties(taken):
        missing = task.tied(taken) & ~taken & reached(g, taken)[g.sources]
        return _most_taken(task, safe, taken & task.tied(missing))
    if pivot:
        return int(pivot.unsafe[pivot.node])
    has_alternative = np.bincount(g.sources[mask], minlength=len(g.before_goal)) > 1
    free = taken & has_alternative[g.sources]
    return _most_taken(task, safe, free) if free.any() and not admitted else None


def split(task: SynthesisTask, choice: int) -> tuple[Ints, Ints]:
    """Return the choices to remove for the schedulers that take a choice, and those for the ones that do not."""
    g = task.graph
    this = np.arange(len(g.sources)) == choice
    others = (g.sources == g.sources[choice]) & ~this
    return np.flatnonzero(task.tied(others)), np.flatnonzero(task.tied(this))


def _most_taken(task: SynthesisTask, solution: PolicyValues, choices: Bools) -> int:
    frequencies = visits(task.graph, solution.policy)[task.graph.sources]
    return int(np.argmax(np.where(choices, frequencies, -1)))
