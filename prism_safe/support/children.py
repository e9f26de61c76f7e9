"""Child processes that run a function of this package, and end when their parent goes, however that goes."""

from __future__ import annotations

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

# The package is entered as a bare namespace, so that the child does not import the whole public API.
_BOOT = """
import importlib, sys, types
module, function, lifeline, descriptors, package, *sys.path[:] = sys.argv[1:]
sys.modules["prism_safe"] = types.ModuleType("prism_safe")
sys.modules["prism_safe"].__path__ = [package]
importlib.import_module("prism_safe.support.children").die_with_parent(int(lifeline))
getattr(importlib.import_module(module), function)(*map(int, descriptors.split()))
"""


class Child:
    """A process that runs the function "module:name" on some file descriptors. Starting it may raise `OSError`."""

    def __init__(self, function: str, *descriptors: int) -> None:
        lifeline, self._held_end = os.pipe()
        package = str(Path(__file__).resolve().parents[1])
        arguments = *function.split(":"), str(lifeline), " ".join(map(str, descriptors)), package
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT, *arguments, *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=(*descriptors, lifeline),
                process_group=0,  # a terminal's Ctrl-C is for the parent, which decides what to keep
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            )
        except OSError:
            os.close(self._held_end)
            raise
        finally:
            os.close(lifeline)

    def kill(self) -> None:
        """End the process, and wait until it has gone."""
        self.process.kill()
        self.process.wait()
        os.close(self._held_end)

    def disown(self) -> None:
        """Let go of the child after a fork. It belongs to the other process, and this one must not keep it alive."""
        os.close(self._held_end)
        self.process.returncode = 0  # so that it is never waited for here


def die_with_parent(lifeline: int) -> None:
    """Make this process end as soon as its parent has gone.

    `lifeline` is a pipe that the parent holds and never writes to, so it becomes readable only at that moment.
    """
    if sys.platform == "linux":
        # The kernel's SIGIO ends the process even while native code holds the interpreter's lock.
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGIO])
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        with contextlib.suppress(BlockingIOError):
            os.read(lifeline, 1)
            os._exit(0)  # the parent went before the signal was set up
    else:
        threading.Thread(target=lambda: (os.read(lifeline, 1), os._exit(0)), daemon=True).start()
