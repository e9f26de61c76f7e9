"""A file of checked lines that only grows. A line counts once it is complete, so each save is atomic."""

from __future__ import annotations

import errno
import fcntl
import json
import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from prism_safe.support.errors import Error


def encode(record: dict[str, Any]) -> str:
    """Return the line for a record: JSON with a checksum, and a newline."""
    text = json.dumps(record, allow_nan=False)
    return f'{{"crc": "{zlib.crc32(text.encode()):08x}", "record": {text}}}\n'


def decode(line: bytes) -> Any:
    """Return the record of a line, given without its newline. Raise `ValueError` if the line is damaged."""
    head, _, text = line.removesuffix(b"}").partition(b', "record": ')
    if head != b'{"crc": "%08x"' % zlib.crc32(text):
        raise ValueError("the checksum is wrong")
    return json.loads(text)


class Records:
    """A locked file of lines, created if need be. No other process or thread can lock it until it is closed."""

    def __init__(self, path: Path) -> None:
        self._descriptor, self._end = os.open(path, os.O_RDWR | os.O_CREAT, 0o666), 0
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # any other means a file system without locks
                os.close(self._descriptor)
                raise Error(
                    f"{path}: another run is using this checkpoint; wait for it, or choose another"
                ) from None

    @property
    def is_empty(self) -> bool:
        return not os.fstat(self._descriptor).st_size

    def close(self) -> None:
        with suppress(OSError):  # a process that was forked meanwhile would keep the lock
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)
        os.close(self._descriptor)

    def overwrite(self, offset: int, byte: bytes) -> None:
        """Change a single byte, which no crash can leave half done."""
        os.pwrite(self._descriptor, byte, offset)

    def read(self) -> list[bytes]:
        """Return the complete lines. Any rest was cut short by a crash, and the next `append` replaces it."""
        with open(self._descriptor, "rb", closefd=False) as file:
            data = file.read()
        self._end = data.rfind(b"\n") + 1
        return data.split(b"\n")[:-1]

    def append(self, text: str) -> None:
        """Add whole lines, or on any failure nothing."""
        data, written = memoryview(text.encode()), 0
        try:
            while written < len(data):
                written += os.pwrite(self._descriptor, data[written:], self._end + written)
            os.fsync(self._descriptor)
            self._end += written
        finally:
            os.ftruncate(self._descriptor, self._end)
