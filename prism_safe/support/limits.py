"""What ends long work early: a wall-clock limit, and Ctrl-C or a signal that asks the process to end."""

from __future__ import annotations

import math
import numbers
import resource
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.wording import option

Value = TypeVar("Value")

# The signals that ask a process to end, with the handlers that Python starts with.
SIGNALS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
    signal.SIGHUP: signal.SIG_DFL,
}
GRACE = 0.6  # seconds past a deadline in which a step may secure what it has
_GLANCE = 0.05  # seconds between looks at the clock while native code runs
_BACKGROUND = "prism_safe native call"  # the name of the threads of `interruptible`


@dataclass
class _Interrupts:
    """The process's record of Ctrl-C and the signals that act like it."""

    deferred: bool = False  # inside `orderly_interrupts`
    time: float = math.inf  # when the interrupt that is being deferred came
    terminating: bool = False  # SIGTERM or SIGHUP has come


@dataclass
class Cancellation:
    """A handle with which another thread ends the work of a `cancellable` block, as a time limit would."""

    time: float = math.inf

    def cancel(self) -> None:
        self.time = min(self.time, time.monotonic())


_INTERRUPTS = _Interrupts()
_CANCELLATION: ContextVar[Cancellation | None] = ContextVar("cancellation", default=None)
_GRACE: ContextVar[float] = ContextVar("grace", default=0.0)


class Deadline:
    """A point in time, `seconds` from now. With None it never comes, unless Ctrl-C brings it forward."""

    def __init__(self, seconds: float | None = None, *, heeds_ctrl_c: bool = True) -> None:
        if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
            raise Error(f"{option('timeout')} has to be a number of seconds, not {seconds!r}")
        self._end = math.inf if seconds is None else time.monotonic() + seconds
        self._heeds_ctrl_c = heeds_ctrl_c

    @property
    def remaining(self) -> float:
        """The seconds that are left: at least 0, and infinite without a limit."""
        end = min(self._end, _INTERRUPTS.time) if self._heeds_ctrl_c else self._end
        if self._heeds_ctrl_c and (cancellation := _CANCELLATION.get()):
            end = min(end, cancellation.time)
        return max(0.0, end + _GRACE.get() - time.monotonic())

    def check(self) -> None:
        """Raise `LimitReached` once the time is up."""
        if self.remaining == 0:
            raise time_is_up()

    def during(self, items: Iterable[Value]) -> Iterator[Value]:
        """Yield the items, and `check` the deadline before each."""
        for item in items:
            self.check()
            yield item


NEVER = Deadline(heeds_ctrl_c=False)
_RUN: ContextVar[Deadline] = ContextVar("deadline of the run", default=NEVER)


def time_is_up() -> LimitReached:
    """Return the error that says that the time limit was reached."""
    return LimitReached(f"the time limit was reached; raise {option('timeout')} to go further")


@contextmanager
def grace(seconds: float = GRACE) -> Iterator[None]:
    """Make every deadline come some seconds later inside the block. Several such blocks share that time."""
    previous = _GRACE.set(max(seconds, _GRACE.get()))
    try:
        yield
    finally:
        _GRACE.reset(previous)


@contextmanager
def cancellable() -> Iterator[Cancellation]:
    """Yield a `Cancellation` that brings forward every deadline in the block that heeds Ctrl-C."""
    previous = _CANCELLATION.set(cancellation := Cancellation())
    try:
        yield cancellation
    finally:
        _CANCELLATION.reset(previous)


def _on_signal(number: int, _frame: object) -> None:
    if number != signal.SIGINT:
        if _INTERRUPTS.terminating:  # a closing terminal or a job scheduler often sends it twice
            return
        _INTERRUPTS.terminating = True
    if not _INTERRUPTS.deferred or (number == signal.SIGINT and _INTERRUPTS.time < math.inf):
        raise KeyboardInterrupt
    _INTERRUPTS.time = min(_INTERRUPTS.time, time.monotonic())


@contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Make SIGTERM and SIGHUP act as Ctrl-C inside the block. A signal that is handled or ignored stays so."""
    ours = [number for number in SIGNALS if _in_main_thread() and signal.getsignal(number) == SIGNALS[number]]
    try:
        for number in ours:
            signal.signal(number, _on_signal)
        yield
    finally:
        for number in ours:
            signal.signal(number, SIGNALS[number])
            _INTERRUPTS.terminating = False


@contextmanager
def orderly_interrupts(deadline: Deadline) -> Iterator[None]:
    """Defer Ctrl-C inside the block: it makes every deadline come, and is raised when the block has wound down.

    Raised at a random place, it could be garbled by numba, swallowed by z3, or leave bounds half updated. A second
    Ctrl-C is raised at once. `interruptible` calls in the block keep to the deadline.
    """
    outermost = _in_main_thread() and not _INTERRUPTS.deferred
    previous = _RUN.set(deadline)
    with signals_as_interrupts():
        _INTERRUPTS.deferred |= outermost
        try:
            yield
        finally:
            _RUN.reset(previous)
            if outermost:
                came, _INTERRUPTS.time = _INTERRUPTS.time, math.inf
                _INTERRUPTS.deferred = False
                if came < math.inf:
                    raise KeyboardInterrupt


def is_interrupted() -> bool:
    """Return whether Ctrl-C has come, and the work is winding down."""
    return _INTERRUPTS.time < math.inf


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def interruptible(
    work: Callable[[], Value], *, meanwhile: Callable[[], object] = lambda: None, patience: float = 0.0
) -> Value:
    """Return the result of work that cannot look at the clock, by doing it in a thread while this one looks.

    `meanwhile` is called at each look. `patience` seconds after the run's deadline, the work is abandoned with
    `LimitReached`: it ends by itself, and its result is dropped. So it has to be of bounded length, and write to
    nothing that outlives the exception.
    """
    future: Future[Value] = Future()

    def perform() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=perform, name=_BACKGROUND).start()
    except RuntimeError:  # there is no memory for a thread
        return work()
    while wait([future], _GLANCE).not_done:
        meanwhile()
        with grace(patience):
            _RUN.get().check()
    return future.result()


def has_abandoned_work() -> bool:
    """Return whether Python would wait for an `interruptible` call before it exits."""
    return any(thread.name == _BACKGROUND for thread in threading.enumerate())


def memory_is_capped() -> bool:
    """Return whether the process has a limit on its address space or its data."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return any(limit != resource.RLIM_INFINITY for limit in limits)
