"""Leaves large tables out of the snapshots, and watches that they do not change.

No snapshot undoes a change to such a table. So it lasts until the environment itself undoes it, and it is enough to
look now and then, and before the resets that follow exploring.
"""

from __future__ import annotations

import io
import pickle
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from prism_safe.gym.exploring.sandbox import Attribute, Sandbox

_LARGE_BYTES = 4096
_MOST_BYTES = 50_000_000
# So many bytes are compared for each step, on average. That takes a few microseconds.
_ARRAY_BYTES, _OTHER_BYTES = 50_000, 50


class TablesChanged(BaseException):
    """Some attributes were taken to be constant and are not. Exploring has to start again, with copies of them."""

    def __init__(self, attributes: set[Attribute]) -> None:
        self.attributes = attributes


class _Table(NamedTuple):
    value: Any
    contents: bytes
    period: int  # the steps from one comparison to the next


class LargeTables:
    """The large attributes of plain data in a sandbox, except those that are known to be `changing`."""

    def __init__(self, sandbox: Sandbox, changing: set[Attribute]) -> None:
        self._tables: dict[Attribute, _Table] = {}
        self._steps = 0
        for attribute in set(sandbox.attributes()) - changing:
            if len(contents := _contents(value := sandbox.get(attribute))) > _LARGE_BYTES:
                sandbox.share(value)
                period = 1 + len(contents) // (_ARRAY_BYTES if _is_plain_array(value) else _OTHER_BYTES)
                self._tables[attribute] = _Table(value, contents, period)

    def after_step(self) -> None:
        """Raise `TablesChanged` if one of the tables whose turn it is has changed."""
        self._steps += 1
        for table in self._tables.values():
            if self._steps % table.period == 0 and _contents(table.value) != table.contents:
                self.check()

    def check(self) -> None:
        """Raise `TablesChanged` if any table has changed."""
        if changed := {
            key for key, table in self._tables.items() if _contents(table.value) != table.contents
        }:
            raise TablesChanged(changed)


class _BoundedStream(io.BytesIO):
    """Ends the writing of data whose parts are shared so often that writing each occurrence would never end."""

    def write(self, data: Any) -> int:
        if self.tell() > _MOST_BYTES:
            raise pickle.PicklingError
        return super().write(data)


class _PlainPickler(pickle.Pickler):
    """Refuses all but Python's and numpy's own containers. Other objects may matter by their identity."""

    def reducer_override(self, value: Any) -> Any:
        if type(value).__module__.partition(".")[0] not in ("builtins", "collections", "numpy"):
            raise pickle.PicklingError
        return NotImplemented


def _is_plain_array(value: Any) -> bool:
    return type(value) is np.ndarray and not value.dtype.hasobject


def _contents(value: Any) -> bytes:
    """Return bytes that are equal for equal data, and none for anything but plain data."""
    if _is_plain_array(value):
        return bytes(value.tobytes())
    with suppress(Exception):
        pickler = _PlainPickler(stream := _BoundedStream())
        pickler.fast = True  # which writes a part again wherever it occurs
        pickler.dump(value)
        return stream.getvalue()
    return b""
