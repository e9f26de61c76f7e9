"""Constraints 1, 3 and 4 and the way to the goal, as a theory: can the choices that z3 has fixed lead to a shield?

If not, it answers with a conflict set (Definition 7). More allowed choices never lower the worst risk, and fewer
usable ones never lower the least, so no shield allows all that the set allows and none of what it forbids.
The theory knows nothing of ties between phases. That only makes it refuse less, and z3 has the clauses.
"""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.graph import chosen
from prism_safe.support.arrays import Bools, Ints
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.z3_search.structure import Structure

_KEPT_STAGES = 16  # stages that are remembered. z3 seldom jumps back further, and then the work is done again
_SHRINKING_TRIALS = 24  # completions that may be spent on shrinking one conflict set
_CALL_WORK = 20_000  # what a call of the completer costs however small the model, in transitions
_FEW_CHOICES = 400  # up to this many choices, z3 can try all other picks at a tie with the bound


class Conflict(NamedTuple):
    """A conflict set: no shield has all the `allowed` choices and none of the `forbidden` ones."""

    allowed: Bools
    forbidden: Bools
    refusal: Refusal  # if it is undecided, the set may not be a conflict at all


class Screened(NamedTuple):
    """The result of a screening.

    With all the `passed` choices and none of the `forbidden`, each of the `refused` makes a conflict set.
    """

    passed: Bools
    forbidden: Bools
    refused: Bools
    undecided: Ints


class _Stage(NamedTuple):
    """A shield that agrees with the first `length` literals."""

    length: int
    draft: ShieldDraft | None  # None before the first literal
    completer: ShieldCompleter
    forbidden: Bools  # left out of the completer's task. Other false literals have not been in the way


class Arithmetic:
    """The theory that completes z3's literals on choices to a shield, or finds a conflict among them.

    The literals are `choices[:length]` with their `values`, in the order of their assignment.
    """

    def __init__(self, structure: Structure, hint: Ints | None) -> None:
        self._structure, self._hint = structure, hint
        self._task = structure.task.untied()
        self._always = self._task.closed(structure.completed(np.zeros_like(structure.choices)))
        self.choices, self.values = np.empty(len(self._always), np.int64), np.zeros_like(self._always)
        self.length, self.work, self.most_work = 0, 0.0, math.inf
        self._stages: list[_Stage] = []
        self._screened: ShieldDraft | None = None
        self._checked = False

    @property
    def is_spent(self) -> bool:
        return self.work > self.most_work

    def restart(self, forbidden: Bools, *, checked: bool) -> None:
        """Begin a search without some choices. With `checked`, refusals rest on checked values only."""
        self._checked, self._screened = checked, None
        self._stages = [_Stage(0, None, self._completer(forbidden), forbidden)]

    def assign(self, choice: int, value: bool) -> None:
        """Append a literal."""
        self.choices[self.length], self.values[self.length] = choice, value
        self.length += 1

    def retract(self, count: int) -> None:
        """Take back the last `count` literals."""
        self.length -= count
        self._screened = None
        while self._stages and self._stages[-1].length > self.length:
            self._stages.pop()

    def judge(self, *, prove: bool = False) -> ShieldDraft | Conflict:
        """Return a draft that agrees with the literals, or a conflict among as early ones as bisection finds.

        With `prove`, the draft has to be certified.
        """
        answer, high = self._judge(self.length, prove), self.length
        if isinstance(answer, ShieldDraft):
            return answer
        if prove:  # what floating point has let through may be at fault
            del self._stages[1:]
        while high - self._stages[-1].length > 1 and not self.is_spent:
            middle = (self._stages[-1].length + high) // 2
            if isinstance(earlier := self._judge(middle, prove), Conflict):
                answer, high = earlier, middle
        # Only a hard conflict is worth shrinking: z3 gets out of any other by dropping its last decision.
        is_hard = self._checked or (answer.forbidden != self._stages[0].forbidden).any()
        return self._shrunk(answer) if is_hard and answer.refusal is Refusal.UNSAFE else answer

    def screen(self, choices: Ints, work: float) -> Screened:
        """Return what sweeps alone say of adding the choices, in their order, to the draft of the last `judge`.

        This is the theory's propagation.
        """
        _, draft, completer, forbidden = self._stages[-1]
        refused = np.zeros_like(self._always)
        assert draft is not None
        self._limit(completer)
        self._screened, undecided = completer.widen(draft, choices, refused, work)
        self._count_work(completer)
        return Screened(self._screened.allowed & self._structure.choices, forbidden, refused, undecided)

    def _judge(self, length: int, prove: bool) -> ShieldDraft | Conflict:
        """Return a draft for the first `length` literals, and keep it as a stage; or return their conflict."""
        known, draft, completer, forbidden = self._stages[-1]
        allowed, false = self._literals(length, True), self._literals(length, False)
        new = slice(known, length)
        agrees = draft and not prove and (draft.allowed[self.choices[new]] == self.values[new]).all()
        forced = allowed | self._always
        if self._screened and not (self._screened.allowed & ~forced & self._structure.choices).any():
            draft = self._screened  # its risks are lower bounds once all its choices are forced
        while not (agrees and draft):
            self._limit(completer)
            found = completer.complete(forced, None if self._checked else draft, prove=prove)
            self._count_work(completer)
            if found is Refusal.UNDECIDED and draft and not self._checked:
                draft = None  # from other values the minimax may converge
            elif isinstance(found, Refusal):
                return Conflict(allowed, forbidden, found)
            elif (clashes := found.allowed & false).any():
                forbidden = forbidden | clashes
                completer = self._completer(forbidden)
                draft = self._screened = None
            else:
                draft, agrees = found, True
        self._stages[1:] = [*self._stages[1:][-_KEPT_STAGES:], _Stage(length, draft, completer, forbidden)]
        self._screened = None
        return draft

    def _shrunk(self, conflict: Conflict) -> Conflict:
        """Return a smaller conflict, by dropping ever shorter runs of allowed choices where the rest is refused."""
        completer, kept = self._completer(conflict.forbidden), np.flatnonzero(conflict.allowed)
        start, size = 0, len(kept)
        for _ in range(_SHRINKING_TRIALS):
            if start >= len(kept):
                start, size = 0, size // 2
            if not size or not len(kept):
                break
            self._limit(completer)
            fewer = np.delete(kept, slice(start, start + size))
            if completer.complete(chosen(self._task.graph, fewer) | self._always) is Refusal.UNSAFE:
                kept = fewer
            else:
                start += size
            self._count_work(completer)
        return conflict._replace(allowed=chosen(self._task.graph, kept))

    def _literals(self, length: int, value: bool) -> Bools:
        """Return the choices to which the first `length` literals give this value."""
        mask = np.zeros_like(self._always)
        mask[self.choices[:length]] = self.values[:length] == value
        return mask

    def _completer(self, forbidden: Bools) -> ShieldCompleter:
        task = replace(self._task, permitted=self._task.permitted & ~forbidden)
        is_small = int(self._structure.choices.sum()) <= _FEW_CHOICES
        return ShieldCompleter(task, self._hint, defers_ties=is_small, guesses=False)

    def _limit(self, completer: ShieldCompleter) -> None:
        """Limit a completer to the work that the search has left."""
        # With any finite limit, near ties get short rationals.
        ceiling = math.inf if self._checked else sys.float_info.max
        completer.effort.most_work = min(self.most_work - self.work, ceiling)

    def _count_work(self, completer: ShieldCompleter) -> None:
        self.work = self.work + completer.effort.work + _CALL_WORK
        completer.effort.work = 0.0
