"""The wall-clock limit that long steps look at."""

from __future__ import annotations

import math
import time

from prism_safe.errors import LimitReached


class Deadline:
    """A point in time, `seconds` from now. With None it never comes."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        """Seconds left: at least 0, and infinite without a limit."""
        return max(0.0, self._end - time.monotonic())

    def check(self) -> None:
        """Raise `LimitReached` once the time is up."""
        if self.remaining == 0:
            raise LimitReached("the time limit was reached; raise --timeout to go further")


NEVER = Deadline()
