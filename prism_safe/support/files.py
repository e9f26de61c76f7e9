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
    """Return a user's argument as a `Path`, or raise `Error` if it is not a path."""
    if not isinstance(path, str | os.PathLike):
        raise Error(f"expected the path of a file, not {path!r}")
    return Path(path)


def write_atomically(path: File, pieces: Iterable[str]) -> None:
    """Write the pieces of a text to a file, which is replaced in one step and keeps its permissions."""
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
    read = {_identity(path): path for path in inputs}
    written = set()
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
    """Return the `Error` that tells the user why a file could not be written, and what to do."""
    cause = getattr(error, "strerror", None) or error
    remedy = "create its folder first" if isinstance(error, FileNotFoundError) else "choose another place"
    return Error(f"{path}: cannot write the file ({cause}); {remedy}")


@contextmanager
def _scratch(path: File) -> Iterator[tuple[Path, Path]]:
    """Yield a new file beside the target, which is gone afterwards, and the target behind any links."""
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
    """Return a key that is equal for all names of one file, whether it exists yet or not."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
