"""From a solver's answers to shields: cut off what breaks the graph conditions, and check the rest exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.graph import reached, trimmed
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline, interruptible
from prism_safe.synthesis.completion import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.structure import Clause, Structure

Result = TypeVar("Result")
_OWN_LIMIT = 0.2  # seconds for the solver to heed its own time limit, which leaves it in better order
_CANCELLING = 0.5  # seconds past the run's deadline after which a solver is left to itself


def watched(solve: Callable[[], Result], cancel: Callable[[], object], deadline: Deadline) -> Result:
    late = Deadline(deadline.remaining + _OWN_LIMIT)
    try:
        # A solver that is just starting may miss a single request.
        return interruptible(solve, meanwhile=lambda: late.remaining or cancel(), patience=_CANCELLING)
    except BaseException:
        cancel()
        raise


class Answer(NamedTuple):
    allowed: Bools | None
    final: bool  # no limit cut the search short


class Solver(Protocol):
    structure: Structure

    def add(self, clauses: Iterable[Clause]) -> None: ...

    def solve(self, assumed: Bools, deadline: Deadline) -> Answer: ...


def any_shield(
    solver: Solver, completer: ShieldCompleter, assumed: Bools, deadline: Deadline
) -> ShieldDraft | Refusal:
    """A certified shield with the assumed choices."""
    structure, g = solver.structure, completer.task.graph
    if (assumed & ~completer.task.usable).any():
        return Refusal.UNSAFE
    while deadline.remaining:
        answer = solver.solve(assumed, deadline)
        if answer.allowed is None:
            return Refusal.given(proven=answer.final)
        cuts = structure.cuts(answer.allowed, counting=False)
        if not cuts:
            shield = completer.complete(trimmed(g, structure.completed(answer.allowed)), prove=True)
            return shield if isinstance(shield, ShieldDraft) else Refusal.UNDECIDED
        solver.add(cuts)
    return Refusal.UNDECIDED


def one_at_a_time(
    solver: Solver, completer: ShieldCompleter, shield: ShieldDraft, deadline: Deadline
) -> tuple[ShieldDraft, bool]:
    """The paper's growth: assume one more choice, and keep it if a model is left. Also: is it locally maximal?"""
    g, refused, certain = completer.task.graph, np.zeros_like(shield.allowed), True
    while deadline.remaining:
        waiting = (
            solver.structure.choices & reached(g, shield.allowed)[g.sources] & ~shield.allowed & ~refused
        )
        if not waiting.any():
            return shield, certain
        assumed, choice = shield.allowed.copy(), int(np.argmax(waiting))
        assumed[choice] = True
        larger = any_shield(solver, completer, assumed, deadline)
        if isinstance(larger, ShieldDraft):
            shield = larger
        else:
            refused[choice], certain = True, certain and larger is Refusal.UNSAFE
    return shield, False


def most_permissive(
    solver: Solver, completer: ShieldCompleter, assumed: Bools, best: ShieldDraft, deadline: Deadline
) -> tuple[ShieldDraft, bool]:
    """The shield with the most choices in phase 0, or at a limit the best so far. Also: is it proven so?"""
    structure, g, counted = solver.structure, completer.task.graph, completer.task.product.counted
    while deadline.remaining:
        answer = solver.solve(assumed, deadline)
        if answer.allowed is None:
            break
        allowed = trimmed(g, structure.completed(answer.allowed))
        shield = completer.complete(allowed | assumed, prove=True)
        if (
            isinstance(shield, ShieldDraft)
            and (shield.allowed & counted).sum() > (best.allowed & counted).sum()
        ):
            best = shield
        if not answer.final:
            break
        if (best.allowed & counted).sum() >= (answer.allowed & counted).sum():
            return best, True
        cuts = structure.cuts(answer.allowed, counting=True)
        if shield is Refusal.UNSAFE:  # a solver's tolerance let it through
            cuts.append(structure.exclusion(allowed))
        if not cuts:
            break
        solver.add(cuts)
    return best, False
