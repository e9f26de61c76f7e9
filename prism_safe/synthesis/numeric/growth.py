"""Growing a shield until no choice can be added, in batches that double on success and halve on failure."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.graph import chosen, reached
from prism_safe.numerics.tolerances import LEAST_VISITS
from prism_safe.numerics.visits import visits
from prism_safe.support.arrays import Bools, Ints
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft

# Decides what floating point left open: a shield with the given choices, or why not.
Referee = Callable[[Bools], ShieldDraft | Refusal]

_PASSES = 3


class Growth:
    """`shield` is the largest one so far. It is locally maximal if `run` returns True."""

    def __init__(
        self, completer: ShieldCompleter, shield: ShieldDraft, referee: Referee | None, *, prove: bool
    ) -> None:
        self.shield = shield
        self._completer, self._referee, self._prove = completer, referee, prove
        self._refused = np.zeros_like(shield.allowed)  # a refusal is final, since the shield only grows
        self._certain, self.is_spent = True, False

    def run(self, wanted: Ints | None, work: float) -> bool:
        """Add choices, first the `wanted` ones in their order, until the completer has done `work` more."""
        with self._completer.effort.limited(work) as limit:
            is_maximal = self._add(self._completer.task.usable) or self._grow(wanted, limit - work / 4, limit)
        self.is_spent = self._completer.effort.work >= limit
        return is_maximal

    def _grow(self, wanted: Ints | None, limit_for_wanted: float, limit: float) -> bool:
        task, g = self._completer.task, self._completer.task.graph
        if wanted is not None:
            for _ in range(_PASSES):  # each pass reaches the nodes of further ones
                self._try(wanted, limit_for_wanted)
        while True:
            rises = task.rises(self.shield.risks)
            free = task.tied_within(task.usable & (rises <= 0))
            if (free & self._waiting()).any():
                self._add(free)
            waiting = np.flatnonzero(self._waiting())
            if not len(waiting) or self._completer.effort.work >= limit:
                return self._certain and not len(waiting)
            frequencies = visits(g, self.shield.policy)[g.sources[waiting]] + LEAST_VISITS
            self._try(waiting[np.argsort(np.maximum(rises[waiting], 0) * frequencies, kind="stable")], limit)

    def _waiting(self) -> Bools:
        task, g = self._completer.task, self._completer.task.graph
        return (
            task.usable & reached(g, self.shield.allowed)[g.sources] & ~self.shield.allowed & ~self._refused
        )

    def _try(self, choices: Ints, limit: float) -> None:
        completer, task = self._completer, self._completer.task
        choices = choices[(task.usable & ~self.shield.allowed & ~self._refused)[choices]]
        if not (self._prove or task.memoryless) and len(choices) and completer.effort.work < limit:
            self.shield, choices = completer.widen(
                self.shield, choices, self._refused, limit - completer.effort.work
            )
        self._add_in_batches(choices[self._waiting()[choices]], limit)

    def _add_in_batches(self, choices: Ints, limit: float) -> None:
        g = self._completer.task.graph
        done, size = 0, max(1, len(choices) // 64)
        while done < len(choices) and self._completer.effort.work < limit:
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
        self._completer.effort.work += len(forced) + 20_000  # what a trial costs before its first sweep
        answer = self._completer.complete(forced, self.shield, prove=self._prove)
        if alone and answer is Refusal.UNDECIDED and self._referee is not None:
            answer = self._referee(forced)
        if isinstance(answer, ShieldDraft):
            self.shield = answer
        elif alone:
            self._certain &= answer is Refusal.UNSAFE
        return isinstance(answer, ShieldDraft)
