"""A deterministic automaton for a safe or co-safe formula, by formula progression (Bacchus and Kabanza).

A state is what is left to satisfy: a disjunction of clauses, each a conjunction of *obligations*. An obligation is a
part of the formula in negation normal form, with a *strength*. Until and release differ from step to step only in the
steps that are left, and the strength orders those so that the stronger implies the weaker. So a clause keeps only the
nearest of several deadlines, and a clause that implies another is dropped.

Invariant: the rest of a run satisfies a state exactly if the whole run satisfies the formula.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from prism_safe.model.monitor import BROKEN, FIRST, KEPT
from prism_safe.model.rule import CONDITION, Formula
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.limits import Deadline

MOST_STATES = 10_000  # before minimisation. Each may be one more copy of the model in the product
MOST_WORK = 2_000_000  # operations on obligations, which take a few seconds

_Obligation = tuple[int, float]  # the number of a part, and a strength
_Clause = tuple[_Obligation, ...]  # sorted, with one obligation for a part at most
_State = frozenset[_Clause]
_TRUE: _State = frozenset({()})
_FALSE: _State = frozenset()


class TooLarge(Exception):
    """The automaton passes a limit. `part` is the part of the formula that has to remember most."""

    def __init__(self, part: Formula, *, has_too_many_states: bool) -> None:
        self.part, self.has_too_many_states = part, has_too_many_states


def progressed(formula: Formula, letters: Bools, deadline: Deadline) -> Ints:
    """Return the table of an automaton for a formula. A letter is a row that says which conditions hold."""
    return _Progression(formula, letters.tolist(), deadline).table()


class _Progression:
    """The parts of one formula, numbered so that equal ones are shared, and the states that they lead to.

    A part is ("is", condition, truth), ("&" or "|", *operands), ("X", operand) or ("U" or "R", left, right, wait).
    Its operands are obligations, and `wait` is the number of steps before it starts to look at `right`.
    """

    def __init__(self, formula: Formula, letters: Sequence[Sequence[bool]], deadline: Deadline) -> None:
        self._formula, self._letters, self._deadline = formula, letters, deadline
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._parts: list[tuple[Any, ...]] = []
        self._origins: list[Formula] = []  # for each part, what the user wrote
        self._normal: dict[tuple[Formula, bool], _Obligation] = {}
        self._steps: dict[tuple[_Obligation, int], _State] = {}
        self._states: list[_State] = []
        self._work = 0

    def table(self) -> Ints:
        self._states.append(frozenset({(self._normalised(self._formula, True, self._formula),)}))
        numbers, entries = {_TRUE: KEPT, _FALSE: BROKEN, self._states[0]: FIRST}, []
        for state in self._states:
            self._deadline.check()
            for letter in range(len(self._letters)):
                after = self._any(
                    [self._all([self._step(one, letter) for one in clause]) for clause in state]
                )
                if after not in numbers:
                    numbers[after] = len(numbers)
                    self._states.append(after)
                entries.append(numbers[after])
            if len(self._states) > MOST_STATES:
                raise TooLarge(self._culprit(), has_too_many_states=True)
        return np.array(entries, np.int32).reshape(len(self._states), -1)

    def _normalised(self, formula: Formula, holds: bool, origin: Formula) -> _Obligation:
        """Return the obligation that a formula holds, or that it does not."""
        if (known := self._normal.get((formula, holds))) is not None:
            return known
        operator, operands = formula.operator, formula.operands
        both, either = ("&", "|") if holds else ("|", "&")
        signs = {"!": [not holds], "=>": [not holds, holds]}.get(operator, [holds] * len(operands))
        own = []
        for operand, sign in zip(operands, signs, strict=True):  # a run of X counts as one part
            own.append(
                self._normalised(operand, sign, origin if operator == operand.operator == "X" else operand)
            )
        if operator == CONDITION:
            result = self._part(origin, "is", formula.condition, holds)
        elif operator == "!":
            result = own[0]
        elif operator == "<=>":
            opposite = [self._normalised(operand, not holds, operand) for operand in operands]
            halves = [self._part(origin, either, *pair) for pair in zip(opposite, own[::-1], strict=True)]
            result = self._part(origin, both, *halves)
        elif operator in ("&", "|", "=>", "X"):
            result = self._part(origin, {"&": both, "X": "X"}.get(operator, either), *own)
        else:
            is_until = (operator in ("F", "U")) == holds
            if operator == "W":  # a W b is b R (a | b)
                own = [own[1], self._part(origin, either, *own)]
            elif len(own) == 1:  # F a is true U a, and G a is false R a
                own.insert(0, self._part(origin, "&" if is_until else "|"))
            number, _ = self._part(origin, "U" if is_until else "R", *own, formula.first)
            steps = math.inf if formula.last is None else formula.last - formula.first
            result = number, -steps if is_until else steps
        self._normal[formula, holds] = result
        return result

    def _part(self, origin: Formula, *part: Any) -> _Obligation:
        if part not in self._numbers:
            self._numbers[part] = len(self._parts)
            self._parts.append(part)
            self._origins.append(origin)
        return self._numbers[part], 0

    def _step(self, obligation: _Obligation, letter: int) -> _State:
        """Return what is left of an obligation after a letter."""
        if (known := self._steps.get((obligation, letter))) is not None:
            return known
        number, strength = obligation
        kind, *rest = self._parts[number]
        if kind == "is":
            result = _TRUE if self._letters[letter][rest[0]] == rest[1] else _FALSE
        elif kind == "X":
            result = frozenset({(rest[0],)})
        elif kind in ("&", "|"):
            result = (self._all if kind == "&" else self._any)([self._step(one, letter) for one in rest])
        else:
            left, right, wait = rest
            inner, outer = (self._all, self._any) if kind == "U" else (self._any, self._all)
            if wait:
                later = self._part(self._origins[number], kind, left, right, wait - 1)[0], strength
            else:
                later = number, strength + (1 if kind == "U" else -1)
            choices = [] if wait else [self._step(right, letter)]
            if wait or strength:
                choices.append(inner([self._step(left, letter), frozenset({(later,)})]))
            result = outer(choices)
        self._steps[obligation, letter] = result
        return result

    def _all(self, states: Sequence[_State]) -> _State:
        """Return the conjunction of some states."""
        self._spend(len(states) + 1)
        if _FALSE in states:
            return _FALSE
        # Those with one clause are joined at once, since that is the usual case.
        single = (one for state in states if len(state) == 1 for clause in state for one in clause)
        result = frozenset({_joined(single)})
        for state in states:
            if len(state) > 1:
                self._spend(len(result) * sum(map(len, state)) + len(state) * sum(map(len, result)))
                result = self._weakest({_joined(one + other) for one in result for other in state})
        return result

    def _any(self, states: Sequence[_State]) -> _State:
        """Return the disjunction of some states."""
        return states[0] if len(states) == 1 else self._weakest(_FALSE.union(*states))

    def _weakest(self, clauses: Iterable[_Clause]) -> _State:
        """Return the clauses that imply no other."""
        # In this order, a clause can imply only earlier ones. Those are filed under their first part.
        kept: dict[int, list[_Clause]] = defaultdict(list)
        for clause in sorted(clauses, key=lambda clause: (len(clause), clause)):
            if not clause:
                return _TRUE
            own, others = dict(clause), [other for number, _ in clause for other in kept[number]]
            self._spend(len(clause) + len(others))
            if not any(all(n in own and own[n] >= strength for n, strength in other) for other in others):
                kept[clause[0][0]].append(clause)
        return frozenset(clause for some in kept.values() for clause in some)

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > MOST_WORK:
            raise TooLarge(self._culprit(), has_too_many_states=False)

    def _culprit(self) -> Formula:
        """Return the part whose obligations occur in the most combinations among the states so far."""
        combinations: dict[Formula, set[frozenset[_Obligation]]] = defaultdict(set)
        for state in self._states:
            pending: dict[Formula, set[_Obligation]] = defaultdict(set)
            for one in (one for clause in state for one in clause):
                pending[self._origins[one[0]]].add(one)
            for origin, obligations in pending.items():
                combinations[origin].add(frozenset(obligations))
        culprit = max(combinations, key=lambda origin: len(combinations[origin]))
        # If no part has more than "pending or not", it is their number that is to blame.
        return culprit if len(combinations[culprit]) > 1 else self._formula


def _joined(obligations: Iterable[_Obligation]) -> _Clause:
    """Return the clause of some obligations, which keeps the strongest for each part."""
    return tuple(dict(sorted(obligations)).items())
