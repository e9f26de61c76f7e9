"""Writing files so that a failure, or a crash, leaves the old one as it was."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from prism_safe.support.errors import Error

File = str | os.PathLike[str]


def as_path(path: File) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise Error(f"expected the path of a file, not {path!r}")
    return Path(path)


def write_atomically(path: File, pieces: Iterable[str]) -> None:
    with _scratch(path) as (scratch, target):
        with scratch.open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)


def check_outputs(outputs: Sequence[File], inputs: Sequence[File] = ()) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input or each other."""
    read, written = {_identity(path): path for path in inputs}, set()
    for path in outputs:
        with _scratch(path):
            identity = _identity(path)
        if identity in read:
            raise Error(
                f"{path}: writing this would overwrite the input {read[identity]}; choose another name"
            )
        if identity in written:
            raise Error(f"{path}: two outputs would be written to this file; give each its own name")
        written.add(identity)


def cannot_write(path: File, error: Exception) -> Error:
    cause = getattr(error, "strerror", None) or error
    remedy = "create its folder first" if isinstance(error, FileNotFoundError) else "choose another place"
    return Error(f"{path}: cannot write the file ({cause}); {remedy}")


@contextmanager
def _scratch(path: File) -> Iterator[tuple[Path, Path]]:
    """A new file beside the target, which is gone afterwards, and the target behind any links."""
    scratch = None
    try:
        target = Path(os.path.realpath(as_path(path)))
        if target.exists() and not target.is_file():
            raise Error(f"{path}: this is a folder or a device; name a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise Error(f"{path}: the file is read-only; choose another name")
        scratch = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
        scratch.touch(exist_ok=False)
        yield scratch, target
    except (OSError, ValueError) as error:
        raise cannot_write(path, error) from None
    finally:
        if scratch:
            with suppress(OSError):
                scratch.unlink()


def _identity(path: File) -> object:
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
