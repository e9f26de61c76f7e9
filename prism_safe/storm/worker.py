"""Runs Storm in a child process, the only place where it can crash or be interrupted without harm.

One child serves all calls. An interrupted call kills it, so no half-finished result is ever used.
"""

from __future__ import annotations

import atexit
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from prism_safe.storm import channel, failures
from prism_safe.support.children import Child
from prism_safe.support.errors import StormFailure
from prism_safe.support.limits import NEVER, Deadline


class _Child(Child):
    """The process that runs Storm, with the socket that leads to it."""

    def __init__(self) -> None:
        self.connection, theirs = socket.socketpair()
        try:
            super().__init__("prism_safe.storm.server:serve", theirs.fileno())
        except OSError as error:
            self.connection.close()
            raise StormFailure(f"cannot start a process for Storm: {error}") from None
        finally:
            theirs.close()

    def kill(self) -> None:
        super().kill()
        self.connection.close()

    def disown(self) -> None:
        super().disown()
        self.connection.close()


class _Worker:
    """The holder of the current child, with the lock that lets one call use it at a time."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.child: _Child | None = None

    def running(self) -> _Child:
        """Return the child, after starting one if none is alive."""
        if self.child and self.child.process.poll() is not None:
            self.stop()
        self.child = self.child or _Child()
        return self.child

    def stop(self) -> None:
        child, self.child = self.child, None
        if child:
            child.kill()

    def disown(self) -> None:
        """Let go of the child and of the lock after a fork, since both belong to the parent process."""
        if self.child:
            self.child.disown()
        self.lock, self.child = threading.Lock(), None


_WORKER = _Worker()
atexit.register(_WORKER.stop)
os.register_at_fork(after_in_child=_WORKER.disown)


def start() -> None:
    """Start the child now, without waiting, so that its imports overlap the caller's work."""
    if _WORKER.lock.acquire(blocking=False):
        try:
            _WORKER.running()
        finally:
            _WORKER.lock.release()


def call(function: str, *arguments: object, deadline: Deadline = NEVER) -> Any:
    """Run the function "module:name" in the child, and return its result.

    An `Error` that it raises is raised here. Any other exception, and a crash, is a `StormFailure`.
    """
    with started(function, *arguments, deadline=deadline) as result:
        return result()


@contextmanager
def started(function: str, *arguments: object, deadline: Deadline = NEVER) -> Iterator[Callable[[], Any]]:
    """Start the function "module:name" in the child, and yield a function that waits for its result.

    The block runs while the child works. Errors are raised as by `call`. Leaving without the result kills the child.
    """
    request = channel.encode((function, arguments))
    deadline.check()
    while not _WORKER.lock.acquire(timeout=0.1):
        deadline.check()
    answered = False

    def result() -> Any:
        nonlocal answered
        value, error, words = _receive(child, deadline)
        answered = True
        if words:
            logging.getLogger("prism_safe").debug("Storm said: %s", words)
        if error:
            raise error
        return value

    try:
        child = _WORKER.running()
        with suppress(ConnectionError):  # waiting for the result tells why
            channel.send(child.connection, request, deadline)
        yield result
    finally:
        if not answered:
            _WORKER.stop()
        _WORKER.lock.release()


def _receive(child: _Child, deadline: Deadline) -> Any:
    try:
        return channel.receive(child.connection, deadline)
    except (EOFError, ConnectionError):
        code = child.process.wait()
    raise failures.of_exit(code)
