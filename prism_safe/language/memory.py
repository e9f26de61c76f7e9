"""Keeps Python's garbage collector from walking a growing syntax tree over and over."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY_OBJECTS = 100_000  # the collector walks fewer new objects than this in a few milliseconds


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector during a block that makes millions of lasting objects without cycles."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
            gc.freeze()  # freezing and unfreezing moves the objects to the oldest generation without a walk
            gc.unfreeze()
        gc.enable()
