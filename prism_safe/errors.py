"""The exceptions. Everything that input can cause is an `Error`."""

from __future__ import annotations


class Error(Exception):
    """Bad input or usage. The message names the place, the cause and the remedy."""


class LimitReached(Error):
    """A limit on time or work ended a step before it had an answer."""


class StormFailure(Error):
    """Storm refused a task, ran out of memory or crashed."""


class Infeasible(Error):
    """No shield exists. The message says why."""
