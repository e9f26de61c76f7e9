"""Messages name an option as their reader writes it: `--cost-upper 5` in a shell, `cost_upper=5` in Python."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_FLAGS = {"constants": "--const", "properties": "--prop"}
_AS_FLAGS: ContextVar[bool] = ContextVar("as flags", default=False)


def option(keyword: str, value: object = None) -> str:
    """An option by its Python keyword, with a value if one is given. True is the value of a switch."""
    if not _AS_FLAGS.get():
        return keyword if value is None else f"{keyword}={value!r}"
    flag = _FLAGS.get(keyword, f"--{keyword.replace('_', '-')}")
    return flag if value is None or value is True else f"{flag} {value}"


def in_shell() -> bool:
    return _AS_FLAGS.get()


@contextmanager
def for_shell() -> Iterator[None]:
    previous = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(previous)
