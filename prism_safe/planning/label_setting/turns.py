"""When branch and bound has stalled, so that other means get a turn. It counts subproblems, not seconds."""

from __future__ import annotations

_FIRST_LOOK = 100  # subproblems before the first look at the gap. Most problems close sooner
_PATIENCE = 1000  # subproblems after which a turn is due, whatever the progress
_DOUBLINGS = 3  # branching has stalled if, at its pace, the subproblems have to double more often than this
_BACKING_OFF = 4  # after a failed turn, the subproblems grow by this factor before the next


class Turns:
    """The schedule of turns. It looks at the gap each time that the number of subproblems has doubled."""

    def __init__(self, limit: int, *, at_once: bool) -> None:
        """Set the schedule for a default `limit` on subproblems. A turn comes `at_once` where turns have helped."""
        self.patience = min(_PATIENCE, limit // 2)
        self._first_look = min(_FIRST_LOOK, limit // 4)
        self._stalled, self._next = at_once, 1 if at_once else self._first_look
        self._gap: float | None = None  # at the last look

    def is_due(self, subproblems: int, gap: float, missing: float) -> bool:
        """Return whether a turn is due. `missing` is the part of the gap between the bounds that has yet to close."""
        if subproblems < self._next:
            return False
        slow = self._gap is not None and missing > _DOUBLINGS * (self._gap - gap)
        self._stalled |= slow or subproblems >= self.patience
        if not self._stalled:
            self._gap, self._next = gap, 2 * subproblems
        return self._stalled

    def failed(self, subproblems: int) -> None:
        """Put off the next turn, after one that did not close the gap."""
        self._next = max(_BACKING_OFF * subproblems, self._first_look)
