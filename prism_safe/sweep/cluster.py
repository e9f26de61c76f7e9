"""Runs on an existing Dask cluster. Its machines need prism_safe, and no disk in common."""

from __future__ import annotations

import threading
from collections.abc import Generator, Sequence
from contextlib import suppress
from typing import Any

from prism_safe.formats.rows import Row
from prism_safe.support.errors import Error
from prism_safe.support.limits import Cancellation, cancellable
from prism_safe.support.resources import MissingExtra
from prism_safe.support.wording import notice
from prism_safe.sweep.run import Run, muted, perform

_CONNECT_SECONDS = 10
_GLANCE = 0.1  # seconds between looks at whether a task is still wanted


def on_cluster(runs: Sequence[Run], address: str) -> Generator[Row, None, None]:
    """Yield each run's row as it ends on the cluster. Closing the generator cancels the unfinished runs."""
    # Dask logs a traceback when it loses the scheduler, and the rows say that already.
    with muted("distributed.client"), _connect(address) as client:
        from distributed import as_completed

        if not client.nthreads():
            notice("the cluster has no workers yet; waiting for one")
        futures = {client.submit(_sealed(run), pure=False): run for run in runs}
        try:
            for future in as_completed(futures, loop=client.loop):
                try:
                    row = future.result()
                except Exception as error:  # a worker died, or lacks the package, or the scheduler went away
                    row = futures[future].failed(f"the cluster could not perform the run: {error!r}")
                yield row
        finally:
            with suppress(Exception):  # the scheduler may have gone away
                client.cancel([future for future in futures if not future.done()])


def _perform_while_wanted(run: Run) -> Row:
    """Perform a run on a Dask worker, and return its row.

    Dask only marks a running task as cancelled, so a thread looks for that mark and ends the run.
    """
    from distributed import get_worker

    worker, finished = get_worker(), threading.Event()
    task = worker.state.tasks[worker.get_current_task()]

    def watch(cancellation: Cancellation) -> None:
        while not finished.wait(_GLANCE):
            if task.state == "cancelled":
                cancellation.cancel()

    with cancellable() as cancellation:
        threading.Thread(target=watch, args=(cancellation,), daemon=True).start()
        try:
            return perform(run)
        finally:
            finished.set()


def _sealed(run: Run) -> Any:
    """Return the run as a call that Dask does not look into, since it would take texts in it for names of tasks."""
    return lambda: _perform_while_wanted(run)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise MissingExtra.of("--dask", "distributed", "dask") from None
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise Error(
            f"--dask {address}: cannot connect ({error}); give the address that `dask scheduler` prints"
        ) from None
