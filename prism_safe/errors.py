"""The exceptions. Everything that input can cause is an `Error`."""

from __future__ import annotations

from typing import Any

MORE_MEMORY = "use smaller constants, or give the process more memory"
OUT_OF_MEMORY = f"out of memory; {MORE_MEMORY}"


class Error(Exception):
    """Bad input or usage. The message names the place, the cause and the remedy."""

    result: Any = None  # if it ended `learn`, `solve` or `shield` under way: what was found by then


class LimitReached(Error):
    """A limit on time or work ended a step before it had an answer."""


class StormFailure(Error):
    """Storm refused a task, ran out of memory or crashed."""


class Infeasible(Error):
    """No shield exists. The message says why."""
