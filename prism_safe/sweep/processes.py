"""Runs in local processes. A pool would not do: when one of its processes is killed, it fails all runs."""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from prism_safe.formats.rows import Row
from prism_safe.support.children import die_with_parent
from prism_safe.support.limits import SIGNALS
from prism_safe.sweep.run import Run, perform


def in_processes(runs: Sequence[Run], jobs: int | None) -> Generator[Row, None, None]:
    """Yield each run's row as it ends, with `jobs` runs at a time, or by default one for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    waiting = list(reversed(runs))
    workers = [_Worker() for _ in range(min(jobs or cores, len(runs)))]
    try:
        busy = {worker.begin(waiting.pop()): worker for worker in workers}
        while busy:
            for connection in wait(list(busy)):
                worker = busy.pop(connection)  # type: ignore[call-overload]
                row = worker.finish()
                if waiting:
                    busy[worker.begin(waiting.pop())] = worker
                yield row
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """A process that performs one run after another, and is replaced if it dies."""

    def __init__(self) -> None:
        self._process: multiprocessing.process.BaseProcess | None = None

    def begin(self, run: Run) -> Connection:
        """Send a run to the process, starting one if need be, and return the connection on which its row will come."""
        if self._process is None:
            self._connection, theirs = multiprocessing.Pipe()
            process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,), daemon=True)
            _start_deaf(process)
            self._process = process
            theirs.close()
        self._run = run
        with suppress(ConnectionError):  # `finish` will find that it died
            self._connection.send(run)
        return self._connection

    def finish(self) -> Row:
        """Return the row of the run that was begun, which says "failed" if the process died."""
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            cause = self.stop()
            return self._run.failed(f"its process ended abruptly ({cause}); if memory ran out, lower --jobs")

    def stop(self) -> str:
        """Kill the process if there is one, and return its signal or exit code in words."""
        process, self._process = self._process, None
        if process is None:
            return ""
        process.kill()
        process.join()
        self._connection.close()
        code = process.exitcode or 0
        return f"signal {-code}" if code < 0 else f"exit code {code}"


def _start_deaf(process: multiprocessing.process.BaseProcess) -> None:
    """Start a process that ignores Ctrl-C and its like, since signals to the whole group are for the parent.

    The child inherits that they are ignored, so this holds from its very start.
    """
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in SIGNALS}
    try:
        process.start()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _serve(connection: Connection) -> None:
    if parent := multiprocessing.parent_process():
        die_with_parent(parent.sentinel)
    with suppress(EOFError, ConnectionError):  # the parent has gone
        while True:
            connection.send(perform(connection.recv()))
