"""The command line as a process of its own: its streams, and an exit code that means what it says."""

from __future__ import annotations

import atexit
import gc
import io
import os
import resource
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from prism_safe.support.children import die_with_parent
from prism_safe.support.errors import OUT_OF_MEMORY
from prism_safe.support.limits import SIGNALS, has_abandoned_work, memory_is_capped

REFUTED, BAD_INPUT, STOPPED, INTERRUPTED, BROKEN_PIPE = 1, 2, 3, 130, 141  # the exit codes
_YOUNG_OBJECTS = 50_000  # between collections; Python's 700 has it walk the libraries often while they load
_GLANCE = 0.02  # seconds between looks at a supervised child
_STARVING = 3.0  # seconds at its cap on memory after which the child is killed
_FEW_PAGES = 4  # a child with fewer pages of memory left is at its cap
_IN_ORDER = 64  # a supervised run adds this to its exit code, which tells it from a library's own exit


def run_as_process(run: Callable[[], int]) -> NoReturn:
    """Set up the process, call `run`, and exit with the code that it returns."""
    atexit.register(gc.freeze)  # collecting numba's objects on the way out would take a fifth of a short run
    gc.set_threshold(_YOUNG_OBJECTS)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # more would take memory and save no time
    _open_streams()
    code = _supervised(run) if memory_is_capped() else run()
    if has_abandoned_work():
        os._exit(code)
    sys.exit(code)


class _Forgiving(io.FileIO):
    """A stream that ignores failed writes: a notice that cannot be shown is no reason to lose the result."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


def _open_streams() -> None:
    """Make stdout and stderr safe to write to, even if they were closed or cannot encode a character."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:  # it takes the place of a closed stream
        pass
    os.close(descriptor)
    sys.stdout = sys.stdout or io.TextIOWrapper(io.FileIO(1, "w", closefd=False))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that lacks a character is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    stream = _Forgiving(os.dup(2), "w")
    sys.stderr = io.TextIOWrapper(stream, sys.stdout.encoding, "backslashreplace", write_through=True)


def _status_of(child: int) -> int:
    """Wait for the child and return its wait status. Kill it if it stays at its cap on memory.

    With not one page left, Python loops for ever in trying to raise an exception.
    """
    since = time.monotonic()
    while (ended := os.waitpid(child, os.WNOHANG))[0] == 0:
        time.sleep(_GLANCE)
        since = since if _is_at_its_cap(child) else time.monotonic()
        if time.monotonic() - since > _STARVING:
            os.kill(child, signal.SIGKILL)
    return ended[1]


def _is_at_its_cap(child: int) -> bool:
    try:
        pages = Path(f"/proc/{child}/statm").read_text().split()
    except OSError:
        return False
    for kind, used in (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5]):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY and cap // resource.getpagesize() - int(used) < _FEW_PAGES:
            return True
    return False


def _supervised(run: Callable[[], int]) -> int:
    """Call `run` in a child process, and return its exit code, or `STOPPED` if it crashed.

    When they get no memory, native libraries abort or exit with code 1, which would read as a verdict.
    """
    lifeline, held_end = os.pipe()
    signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    if (child := os.fork()) == 0:
        os.close(held_end)
        die_with_parent(lifeline)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # for those libraries; our messages go by `sys.stderr`
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # or a terminal's Ctrl-C would come twice
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        os._exit(_IN_ORDER + run())
    for number in SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: os.kill(child, signal.SIGTERM))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    code = os.waitstatus_to_exitcode(_status_of(child))
    if code - _IN_ORDER in (0, REFUTED, BAD_INPUT, STOPPED, INTERRUPTED, BROKEN_PIPE):
        return code - _IN_ORDER
    if code == -signal.SIGTERM:
        return INTERRUPTED
    print(f"stopped: {OUT_OF_MEMORY}", file=sys.stderr)
    return STOPPED
