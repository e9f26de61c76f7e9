"""Methods that take turns at one query, since each of them is hopeless on some models.

Storm's iterations crawl where a cycle is rarely left, and its rationals where a cycle is large. So each gets a limited
time, four times as much in every round. Our own solver always ends, and gets one turn after the first.
"""

from __future__ import annotations

from collections.abc import Callable

from prism_safe.language.semantics.evaluation import Array
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline

_FIRST_TURN = 2.0  # seconds for each method in the first round
_TRANSITIONS_PER_SECOND = 10_000  # the first round gives one more second for so many transitions


def first_to_end(
    by_storm: Callable[[Deadline, bool], Array],
    by_us: Callable[[], Array | None],
    transitions: int,
    deadline: Deadline,
    *,
    only_exact: bool,
) -> tuple[Array, bool]:
    """Return the values of the first method that gives any, and whether they are exact.

    `by_storm` takes a deadline and whether to use rationals. With `only_exact`, it is never asked for doubles.
    """
    seconds = _FIRST_TURN + transitions / _TRANSITIONS_PER_SECOND
    turn = 0
    while True:
        is_exact = only_exact or turn % 2 == 1
        own = Deadline(min(seconds * 4 ** (turn // 2), deadline.remaining))
        try:
            return by_storm(own, is_exact), is_exact
        except LimitReached:
            if own.remaining:  # the limit was on size, so no other method would help
                raise
        deadline.check()
        if turn == 0 and (values := by_us()) is not None:
            return values, False
        turn += 1
