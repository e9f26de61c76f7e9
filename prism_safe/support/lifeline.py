"""Ends a child process when its parent goes, however that goes."""

from __future__ import annotations

import contextlib
import fcntl
import os
import signal
import sys
import threading


def die_with_parent(lifeline: int) -> None:
    """`lifeline` is a pipe that the parent holds and never writes to, so it becomes readable only when that is gone."""
    if sys.platform == "linux":
        # The kernel's SIGIO ends the process even while native code holds the interpreter's lock.
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGIO])
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        with contextlib.suppress(BlockingIOError):
            os.read(lifeline, 1)
            os._exit(0)  # it went before the signal was set up
    else:
        threading.Thread(target=lambda: (os.read(lifeline, 1), os._exit(0)), daemon=True).start()
