"""Compiled kernels on disk. Whatever is wrong with the cache, the kernels are compiled and the run goes on.

numba's own cache watches only a kernel's own file, trusts damaged files, and fails on a full disk.
"""

from __future__ import annotations

import atexit
import fcntl
import hashlib
import os
import pickle
import re
import shutil
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from prism_safe.support.children import Child
from prism_safe.support.limits import memory_is_capped
from prism_safe.support.wording import Waiting, notice

_PACKAGE = Path(__file__).resolve().parents[1]
_IN_PACKAGE = _PACKAGE / "__pycache__"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_OTHER_NUMBA = (
    "this version of numba does not suit the cache of kernels, so each run compiles them; try numba 0.68"
)
_DEFINES_KERNELS = re.compile(rb"\n(@|def )(inner_|sub_)?kernel\b")


class Precompiler:
    """A second process that compiles kernels ahead of need, once one is missing from the cache."""

    # The function that it runs, as "module:name". The caller that will need those kernels sets this.
    entry: str | None = None


def kernel_sources() -> list[Path]:
    """Return the files that define kernels or the constants in them. A change to any of them renews all kernels."""
    files = sorted(_PACKAGE.rglob("*.py"))
    return [path for path in files if path.stem == "tolerances" or _DEFINES_KERNELS.search(path.read_bytes())]


def attach(dispatcher: Any, name: str) -> None:
    """Give a kernel our cache. That takes numba's private classes, and if those have changed, it goes without."""
    try:
        from numba.core.caching import NullCache

        cache, ours = dispatcher._cache, _KernelCache(name)
        if isinstance(cache, NullCache):
            cache.load_overload, cache.save_overload = _guarded(ours.load), _guarded(ours.save)
            return
    except (ImportError, AttributeError):
        pass
    _say_once(_OTHER_NUMBA)


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of the cache so that any failure but a lack of memory gives a notice, and returns None."""

    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return method(*arguments, **keywords)
        except MemoryError:
            raise
        except Exception:
            return _say_once(_OTHER_NUMBA)

    return call


class _KernelCache:
    """The cache of one kernel. Each signature has a file with a checksum and the compiled code."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load(self, signature: Any, context: Any) -> Any:
        """Return the compiled code for a signature, or None after announcing that it has to be compiled."""
        from numba.core import compiler
        from numba.core.runtime import rtsys

        rtsys.initialize(context)  # all that compiled code needs; a full `refresh` takes a third of a second
        for folder in _folders():
            with suppress(OSError):
                data = (folder / self._file_name(signature, context.codegen())).read_bytes()
                checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if hashlib.sha256(code).digest() == checksum:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        _say_once("compiling the numerical kernels; later runs find them in a cache")
        Waiting.reason = f"compiling {self._name.removeprefix('prism_safe.')}, for the first run only"
        if Precompiler.entry and self._name.startswith("prism_safe."):
            _start_helper(Precompiler.entry)
        return None

    def save(self, signature: Any, compiled: Any) -> None:
        """Store the compiled code in the first folder that takes it."""
        from numba.core import serialize

        code = serialize.dumps(compiled._reduce())
        name = self._file_name(signature, compiled.codegen)
        for folder in _folders():
            with suppress(OSError):
                return _store(folder / name, hashlib.sha256(code).digest() + code)
        return _say_once(
            "no folder can take the cache of kernels, so each run compiles them; "
            "set NUMBA_CACHE_DIR to a writable folder with some free space"
        )

    def _file_name(self, signature: Any, codegen: Any) -> str:
        # The type of a named tuple omits its fields.
        fields = [getattr(kind, "fields", None) for kind in signature]
        return f"{self._name}-{_digest(f'{signature} {fields} {codegen.magic_tuple()}'.encode())}"


@cache
def _start_helper(entry: str) -> None:
    """Have another core compile some kernels, unless a process is already at that. The run never waits for it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _folders() if cores > 1 and not memory_is_capped() else ():
        try:
            _make_folder(folder)
            with (folder / "lock").open("w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                helper = Child(entry, lock.fileno())
        except BlockingIOError:
            return
        except OSError:
            continue
        threading.Thread(target=helper.process.wait, daemon=True).start()
        atexit.register(helper.process.kill)
        return


def _make_folder(folder: Path) -> None:
    """Create a folder of the cache. Inside the package, first remove those of other versions."""
    if not folder.exists() and folder.parent == _IN_PACKAGE:
        for outdated in _IN_PACKAGE.glob(f"kernels-{sys.implementation.cache_tag}-*"):
            if outdated != folder:
                shutil.rmtree(outdated, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)


def _store(path: Path, data: bytes) -> None:
    _make_folder(path.parent)
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(data)
        draft.replace(path)  # in one step, so that a parallel run never reads half of it
    finally:
        draft.unlink(missing_ok=True)


def _folders() -> Iterator[Path]:
    """Yield the folders that may hold the cache, in the order in which they are tried."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / _version()
    else:
        yield _IN_PACKAGE / _version()
        with suppress(RuntimeError):  # there is no home folder
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "prism_safe" / _version()
    with suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"prism_safe-{os.getuid()}"
        status = private.lstat() if os.path.lexists(private) else None
        # Code from this folder is run, so nobody else may be able to write there.
        if status is None or (status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700):
            private.mkdir(0o700, exist_ok=status is not None)
            yield private / _version()


@cache
def _version() -> str:
    """Return the name of the cache's folder, which changes with Python, numba, numpy and the kernels' sources."""
    libraries = f"{numba.__version__} {np.__version__}".encode()
    sources = b"".join(path.read_bytes() for path in kernel_sources())
    return f"kernels-{sys.implementation.cache_tag}-{_digest(libraries + sources)}"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@cache
def _say_once(text: str) -> None:
    notice(text)
