"""From a solver's answers to shields: cut off what breaks the graph conditions, and check the rest exactly."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from prism_safe.limits import Deadline
from prism_safe.mdp.arrays import Bools
from prism_safe.mdp.certificate import Refusal
from prism_safe.mdp.completion import Completed, Game
from prism_safe.mdp.graph import reached, trimmed
from prism_safe.synthesis.structure import Clause, Structure


class Answer(NamedTuple):
    allowed: Bools | None
    final: bool  # no limit cut the search short


class Solver(Protocol):
    structure: Structure

    def add(self, clauses: Iterable[Clause]) -> None: ...

    def solve(self, assumed: Bools, deadline: Deadline) -> Answer: ...


def any_shield(solver: Solver, game: Game, assumed: Bools, deadline: Deadline) -> Completed | Refusal:
    """A certified shield with the assumed choices."""
    structure, g = solver.structure, game.rules.graph
    if (assumed & ~game.rules.usable).any():
        return Refusal(certain=True)
    while deadline.remaining:
        answer = solver.solve(assumed, deadline)
        if answer.allowed is None:
            return Refusal(answer.final)
        cuts = structure.cuts(answer.allowed, counting=False)
        if not cuts:
            shield = game.complete(trimmed(g, structure.completed(answer.allowed)), prove=True)
            return shield if isinstance(shield, Completed) else Refusal(certain=False)
        solver.add(cuts)
    return Refusal(certain=False)


def one_at_a_time(
    solver: Solver, game: Game, shield: Completed, deadline: Deadline
) -> tuple[Completed, bool]:
    """The paper's growth: assume one more choice, and keep it if a model is left. Also: is it locally maximal?"""
    g, refused, certain = game.rules.graph, np.zeros_like(shield.allowed), True
    while deadline.remaining:
        waiting = (
            solver.structure.choices & reached(g, shield.allowed)[g.sources] & ~shield.allowed & ~refused
        )
        if not waiting.any():
            return shield, certain
        assumed, choice = shield.allowed.copy(), int(np.argmax(waiting))
        assumed[choice] = True
        larger = any_shield(solver, game, assumed, deadline)
        if isinstance(larger, Completed):
            shield = larger
        else:
            refused[choice], certain = True, certain and larger.certain
    return shield, False


def most_permissive(
    solver: Solver, game: Game, assumed: Bools, best: Completed, deadline: Deadline
) -> tuple[Completed, bool]:
    """The shield with the most choices in phase 0, or at a limit the best so far. Also: is it proven so?"""
    structure, g, counted = solver.structure, game.rules.graph, game.rules.product.counted
    while deadline.remaining:
        answer = solver.solve(assumed, deadline)
        if answer.allowed is None:
            break
        allowed = trimmed(g, structure.completed(answer.allowed))
        shield = game.complete(allowed | assumed, prove=True)
        if (
            isinstance(shield, Completed)
            and (shield.allowed & counted).sum() > (best.allowed & counted).sum()
        ):
            best = shield
        if not answer.final:
            break
        if (best.allowed & counted).sum() >= (answer.allowed & counted).sum():
            return best, True
        cuts = structure.cuts(answer.allowed, counting=True)
        if shield == Refusal(certain=True):  # a solver's tolerance let it through
            cuts.append(structure.exclusion(allowed))
        if not cuts:
            break
        solver.add(cuts)
    return best, False
