"""Runs z3 or HiGHS so that Ctrl-C and the time limit hold, whatever the solver is doing."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from prism_safe.limits import Deadline, interruptible

Result = TypeVar("Result")
_OWN_LIMIT = 0.2  # seconds for the solver to heed its own time limit, which leaves it in better order
_CANCELLING = 0.5  # seconds past the run's deadline after which a solver is left to itself


def watched(solve: Callable[[], Result], cancel: Callable[[], object], deadline: Deadline) -> Result:
    late = Deadline(deadline.remaining + _OWN_LIMIT)
    try:
        # A solver that is just starting may miss a single request.
        return interruptible(solve, meanwhile=lambda: late.remaining or cancel(), patience=_CANCELLING)
    except BaseException:
        cancel()
        raise
