"""Runs a solver in a thread, so that this one stays free to notice Ctrl-C and the time."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from prism_safe.limits import Deadline

Result = TypeVar("Result")
_GRACE = 1.0  # seconds for the solver to heed its own time limit, which leaves it in better order
_GLANCE = 0.05


def watched(solve: Callable[[], Result], cancel: Callable[[], object], deadline: Deadline) -> Result:
    patience = Deadline(deadline.remaining + _GRACE)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(solve)
        try:
            while not future.done() and patience.remaining:
                wait([future], _GLANCE)
        finally:
            while not future.done():  # a solver that is just starting may miss a single request
                cancel()
                wait([future], _GLANCE)
    return future.result()
