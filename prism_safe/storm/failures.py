"""How a failure in Storm's process is put to the user. Storm's own words are only for the debug log."""

from __future__ import annotations

import signal

from prism_safe.support.errors import MORE_MEMORY, LimitReached, StormFailure
from prism_safe.support.limits import memory_is_capped

_SIGNS_OF_NO_MEMORY = ("bad_alloc", "failed to map segment", "cannot allocate memory", "out of memory")
_NO_FINITE_REWARD = ("finite reward", "infinite reward")


class OutOfMemory(StormFailure, LimitReached):
    """Storm's failure for lack of memory. That is a limit like time, but the next task may need less memory."""


class InfiniteReward(StormFailure):
    """Storm's refusal of a multi(...) in which an expected reward is infinite."""


def of_exception(error: Exception) -> StormFailure:
    """Return the failure to report for an exception in Storm's process."""
    text = str(error).lower()
    if isinstance(error, MemoryError) or any(sign in text for sign in _SIGNS_OF_NO_MEMORY):
        return OutOfMemory(f"Storm ran out of memory; {MORE_MEMORY}")
    if isinstance(error, ImportError):
        return StormFailure("Storm cannot be loaded; install the package stormpy again")
    if any(sign in text for sign in _NO_FINITE_REWARD):
        return InfiniteReward("an expected reward is infinite; check each objective on its own")
    return StormFailure("Storm failed on this input; simplify it")


def of_exit(code: int) -> StormFailure:
    """Return the failure to report when Storm's process has ended with an exit code.

    The kernel kills a process when memory runs out, and GMP aborts one when an allocation is refused.
    """
    ending = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    if code == -signal.SIGKILL or (memory_is_capped() and code == -signal.SIGABRT):
        return OutOfMemory(f"Storm ended abruptly ({ending}), most likely out of memory; {MORE_MEMORY}")
    return StormFailure(f"Storm ended abruptly ({ending}) on this input; simplify it")
