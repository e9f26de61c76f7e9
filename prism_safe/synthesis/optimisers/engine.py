"""The engines `maxsmt` and `milp`, which look for the shield that allows the most choices.

A solver works on the whole model, which alone can prove that a shield is the most permissive, and on windows of nodes
(large neighbourhood search). Invariant: a solver's answer replaces the best shield only after the exact check.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.graph import trimmed
from prism_safe.numerics.reachability import initial_has_choice
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice
from prism_safe.synthesis.numeric.engine import grow_from_seed, grow_further
from prism_safe.synthesis.optimisers.improvement import BestShield
from prism_safe.synthesis.optimisers.program import NewSolver, Program, Solver
from prism_safe.synthesis.optimisers.window_search import WindowSearch
from prism_safe.synthesis.synthesiser import Engine, Request, Synthesiser

_MOST_SHARE = 0.8  # the solver's share of the run's time left. The rest is for the last growth and the check
_FIRST_SHARE = 0.1  # the whole model's share of the solver's time. It also gets what the windows leave
_CHOICES_PER_SECOND = 2500  # with more choices for each second left, writing the whole program takes too long
_MOST_CHOICES = 200_000  # with more choices, the whole program takes too much memory


class Maximising(Engine):
    """An engine that grows a first shield as `numeric` does, and has a solver exchange its choices for more."""

    maximises = is_patient = True

    def __init__(self, name: str, new_solver: NewSolver) -> None:
        self.name, self._new_solver = name, new_solver

    def grow(self, request: Request, synthesiser: Synthesiser) -> None:
        task, seed = request.task, request.seed
        start = grow_from_seed(request, synthesiser)
        if start is None or not initial_has_choice(task.graph, task.usable):
            return
        completer = synthesiser.completer(task, request.hint)
        best = BestShield(completer, seed, start, lambda better: synthesiser.offer(task, better, self.name))
        if request.rival:
            best.offer(completer.complete(request.rival().allowed | seed, prove=True))
        deadline = Deadline(min(synthesiser.seconds, _MOST_SHARE * task.deadline.remaining))
        is_proven = _maximise(best, self._new_solver, deadline)
        grow_further(best.shield, request, synthesiser)
        # With a seed, a shield that forbids it might allow more.
        verdict = None if seed.any() else is_proven
        if synthesiser.found:
            synthesiser.found = replace(synthesiser.found, engine=self.name, most_permissive=verdict)
        if not is_proven:
            notice("%s reached its limit: this shield is the most permissive so far", self.name)


def new_milp(program: Program, seed: Bools, start: Bools) -> Solver:
    """Return HiGHS as a solver. It is imported only now, because that takes time."""
    from prism_safe.synthesis.optimisers.milp import Milp

    return Milp(program, seed, start)


def _maximise(best: BestShield, new_solver: NewSolver, deadline: Deadline) -> bool:
    """Improve the best shield until the deadline. Return whether it is proven to have the most choices in phase 0."""
    task = best.task
    if best.size == best.count(trimmed(task.graph, task.usable)):
        return True
    whole = Program(task)
    is_proven = _solve_whole(whole, new_solver, best, Deadline(_FIRST_SHARE * deadline.remaining))
    if is_proven or not deadline.remaining:
        return is_proven
    WindowSearch(whole, new_solver, best).run(deadline)
    return _solve_whole(whole, new_solver, best, deadline)


def _solve_whole(whole: Program, new_solver: NewSolver, best: BestShield, deadline: Deadline) -> bool:
    """Solve the whole program, adding cuts as needed. Return whether the best shield is proven most permissive."""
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
