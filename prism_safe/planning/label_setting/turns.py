"""When branch and bound has stalled, so that other means get a turn. It counts subproblems, not seconds."""

from __future__ import annotations

_FIRST_LOOK = 100  # most problems close sooner
_PATIENCE = 1000  # from here on, progress puts off no turn
_DOUBLINGS = 3  # of the subproblems. Branching has stalled if, at its pace, it needs more
_BACKING_OFF = 4


class Turns:
    def __init__(self, limit: int, *, at_once: bool) -> None:
        """`limit` is the default number of subproblems. A turn comes `at_once` where turns have helped before."""
        self.patience = min(_PATIENCE, limit // 2)
        self._first_look = min(_FIRST_LOOK, limit // 4)
        self._stalled, self._next = at_once, 1 if at_once else self._first_look
        self._gap: float | None = None  # at the last look

    def is_due(self, subproblems: int, gap: float, missing: float) -> bool:
        """`missing` is the part of the gap between the bounds that has yet to be closed."""
        if subproblems < self._next:
            return False
        slow = self._gap is not None and missing > _DOUBLINGS * (self._gap - gap)
        self._stalled |= slow or subproblems >= self.patience
        if not self._stalled:
            self._gap, self._next = gap, 2 * subproblems
        return self._stalled

    def failed(self, subproblems: int) -> None:
        self._next = max(_BACKING_OFF * subproblems, self._first_look)
