"""What ends long work early: a wall-clock limit, and Ctrl-C."""

from __future__ import annotations

import math
import numbers
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from prism_safe.errors import Error, LimitReached

_CTRL_C = threading.Event()


class Deadline:
    """A point in time, `seconds` from now. With None it never comes, unless Ctrl-C brings it forward."""

    def __init__(self, seconds: float | None = None, *, heeds_ctrl_c: bool = True) -> None:
        if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
            raise Error(f"timeout has to be a number of seconds, not {seconds!r}")
        self._end = math.inf if seconds is None else time.monotonic() + seconds
        self._heeds_ctrl_c = heeds_ctrl_c

    @property
    def remaining(self) -> float:
        """Seconds left: at least 0, and infinite without a limit."""
        return 0.0 if self._heeds_ctrl_c and _CTRL_C.is_set() else max(0.0, self._end - time.monotonic())

    def check(self) -> None:
        """Raise `LimitReached` once the time is up."""
        if self.remaining == 0:
            raise LimitReached("the time limit was reached; raise --timeout to go further")


NEVER = Deadline(heeds_ctrl_c=False)


@contextmanager
def orderly_interrupts() -> Iterator[None]:
    """In the block, Ctrl-C makes every deadline come, and is raised when the block has wound down.

    Raised at a random place, it could be garbled by numba, swallowed by z3, or leave bounds half updated.
    A second Ctrl-C is raised at once.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(number: int, frame: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _CTRL_C.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _CTRL_C.is_set():
            _CTRL_C.clear()
            raise KeyboardInterrupt
