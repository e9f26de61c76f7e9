"""Growth: add choices to a shield until no further one fits.

The method is greedy. It tries the choices that add least risk first, in batches that double on success and halve on
failure. Invariant: the shield is a complete draft and only grows, so a choice that is refused once stays refused.
"""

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

_PASSES = 3  # passes over the wanted choices


class Growth:
    """The growth of one draft. `shield` is the largest draft so far, and with `prove` each step is certified."""

    def __init__(
        self, completer: ShieldCompleter, shield: ShieldDraft, referee: Referee | None, *, prove: bool
    ) -> None:
        self.shield = shield
        self._completer, self._referee, self._prove = completer, referee, prove
        self._refused = np.zeros_like(shield.allowed)  # a refusal is final, since the shield only grows
        self._certain = True  # whether each refusal so far was `UNSAFE`
        self.is_spent = False  # whether the latest run used up its work

    def run(self, wanted: Ints | None, work: float) -> bool:
        """Add choices within some more `work`, and return whether the shield is then locally maximal.

        The `wanted` choices are tried first, in their order.
        """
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
            added_risks = np.maximum(rises[waiting], 0) * frequencies
            self._try(waiting[np.argsort(added_risks, kind="stable")], limit)

    def _waiting(self) -> Bools:
        """Return the usable choices of reached nodes that are neither allowed nor refused yet."""
        task, allowed = self._completer.task, self.shield.allowed
        return task.usable & reached(task.graph, allowed)[task.graph.sources] & ~allowed & ~self._refused

    def _try(self, choices: Ints, limit: float) -> None:
        """Add those of the choices that fit: by sweeps alone where that is possible, and then by completion."""
        completer, task = self._completer, self._completer.task
        choices = choices[(task.usable & ~self.shield.allowed & ~self._refused)[choices]]
        work = limit - completer.effort.work
        if not (self._prove or task.memoryless) and len(choices) and work > 0:
            self.shield, choices = completer.widen(self.shield, choices, self._refused, work)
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
        """Add all of the choices or none, and return whether they were added. `alone` says that there is just one."""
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


def grown(completer: ShieldCompleter, shield: ShieldDraft, wanted: Ints | None, work: float) -> ShieldDraft:
    """Return the draft to which a shield grows within some work. It may lack certificates."""
    growth = Growth(completer, shield, None, prove=False)
    growth.run(wanted, work)
    return growth.shield
