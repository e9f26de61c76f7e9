"""Towards the most permissive shield: a solver on the whole model, which can prove it, and on windows of nodes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.graph import trimmed
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.optimisers.improvement import BestShield
from prism_safe.synthesis.optimisers.maxsmt import MaxSmt
from prism_safe.synthesis.optimisers.program import NewSolver, Program
from prism_safe.synthesis.optimisers.window_search import WindowSearch

OPTIMISERS = ("maxsmt", "milp")
_FIRST_SHARE = 0.1  # of the time, for the whole model. It also gets what the windows leave
# With more choices, writing the whole program takes too much of the time, or of the memory.
_CHOICES_PER_SECOND, _MOST_CHOICES = 2500, 200_000


def most_permissive(
    engine: str,
    completer: ShieldCompleter,
    seed: Bools,
    shield: ShieldDraft,
    *,
    deadline: Deadline,
    on_better: Callable[[ShieldDraft], object],
) -> tuple[ShieldDraft, bool]:
    """The shield with the most choices in phase 0, or at a limit the best so far. Also: is it proven so?

    It allows the `seed`, as the certified `shield` has to. `on_better` gets each certified shield on the way.
    """
    task, best = completer.task, BestShield(completer, seed, shield, on_better)
    if best.size == best.count(trimmed(task.graph, task.usable)):
        return shield, True
    whole, new_solver = Program(task), _solver_for(engine)
    proven = _solve_whole(whole, new_solver, best, Deadline(_FIRST_SHARE * deadline.remaining))
    if not proven and deadline.remaining:
        WindowSearch(whole, new_solver, best).run(deadline)
        proven = _solve_whole(whole, new_solver, best, deadline)
    return best.shield, proven


def _solver_for(engine: str) -> NewSolver:
    if engine == "maxsmt":
        return MaxSmt
    from prism_safe.synthesis.optimisers.milp import Milp

    return Milp


def _solve_whole(whole: Program, new_solver: NewSolver, best: BestShield, deadline: Deadline) -> bool:
    """Whether the best shield is then proven to be the most permissive."""
    if np.count_nonzero(whole.choices) >= min(_MOST_CHOICES, _CHOICES_PER_SECOND * deadline.remaining):
        return False
    solver = new_solver(whole, best.seed, best.shield.allowed)
    while deadline.remaining:
        answer = solver.solve(deadline)
        if answer.allowed is None:
            break
        allowed = trimmed(whole.task.graph, whole.completed(answer.allowed))
        shield = best.completer.complete(allowed | best.seed, prove=True)
        best.offer(shield)
        if not answer.final:
            break
        if best.size >= best.count(answer.allowed):
            return True
        cuts = whole.cuts(answer.allowed)
        if shield is Refusal.UNSAFE:  # a solver's tolerance let it through
            cuts.append(whole.exclusion(allowed))
        if not cuts:
            break
        solver.add(cuts)
    return False
