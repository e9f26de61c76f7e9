"""Growing a shield until no choice can be added, in batches that double on success and halve on failure."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.certificate import Refusal
from prism_safe.mdp.completion import Completed, Game
from prism_safe.mdp.graph import chosen, next_values, reached
from prism_safe.mdp.visits import visits

# Decides what floating point left open: a shield with the given choices, or why not.
Referee = Callable[[Bools], Completed | Refusal]

_PASSES = 3


class Growth:
    """`shield` is the largest one so far. It is locally maximal if `run` returns True."""

    def __init__(self, game: Game, shield: Completed, referee: Referee | None, *, prove: bool) -> None:
        self.shield = shield
        self._game, self._referee, self._prove = game, referee, prove
        self._refused = np.zeros_like(shield.allowed)  # a refusal is final, since the shield only grows
        self._certain = True

    def run(self, wanted: Ints | None, work: float) -> bool:
        """Add choices, first the `wanted` ones in their order, until the game has done `work` more."""
        limit = self._game.most_work = self._game.work + work
        try:
            return self._add(self._game.rules.usable) or self._grow(wanted, limit - work / 4, limit)
        finally:
            self._game.most_work = math.inf

    def _grow(self, wanted: Ints | None, limit_for_wanted: float, limit: float) -> bool:
        rules, g = self._game.rules, self._game.rules.graph
        if wanted is not None:
            for _ in range(_PASSES):  # each pass reaches the nodes of further ones
                self._try(wanted, limit_for_wanted)
        while True:
            rises = next_values(g, self.shield.risks) - self.shield.risks[g.sources]
            free = rules.usable & ((rises <= 0) | ~g.risky[g.sources])
            free = ~rules.product.tied(~free) if rules.memoryless else free
            if (free & self._waiting()).any():
                self._add(free)
            waiting = np.flatnonzero(self._waiting())
            if not len(waiting) or self._game.work >= limit:
                return self._certain and not len(waiting)
            often = visits(g, self.shield.policy)[g.sources[waiting]] + 1e-6
            self._try(waiting[np.argsort(np.maximum(rises[waiting], 0) * often, kind="stable")], limit)

    def _waiting(self) -> Bools:
        rules, g = self._game.rules, self._game.rules.graph
        return (
            rules.usable & reached(g, self.shield.allowed)[g.sources] & ~self.shield.allowed & ~self._refused
        )

    def _try(self, choices: Ints, limit: float) -> None:
        game, rules = self._game, self._game.rules
        choices = choices[(rules.usable & ~self.shield.allowed & ~self._refused)[choices]]
        if (
            not (self._prove or rules.memoryless or rules.required.any())
            and len(choices)
            and game.work < limit
        ):
            self.shield, choices = game.widen(self.shield, choices, self._refused, limit - game.work)
        self._add_in_batches(choices[self._waiting()[choices]], limit)

    def _add_in_batches(self, choices: Ints, limit: float) -> None:
        g = self._game.rules.graph
        done, size = 0, max(1, len(choices) // 64)
        while done < len(choices) and self._game.work < limit:
            batch = choices[done : done + size]
            if self.shield.allowed[batch].all() or self._add(chosen(g, batch), alone=len(batch) == 1):
                done, size = done + len(batch), size * 2
            elif len(batch) == 1:
                self._refused[batch] = True
                done += 1
            else:
                size = len(batch) // 2

    def _add(self, choices: Bools, *, alone: bool = False) -> bool:
        forced = self.shield.allowed | choices
        self._game.work += len(forced) + 20_000  # what a trial costs before its first sweep
        answer = self._game.complete(forced, self.shield, prove=self._prove)
        if alone and answer == Refusal(certain=False) and self._referee is not None:
            answer = self._referee(forced)
        if isinstance(answer, Completed):
            self.shield = answer
        elif alone:
            self._certain &= answer.certain
        return isinstance(answer, Completed)
