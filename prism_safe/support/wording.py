"""The parts that messages share."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_FLAGS = {"constants": "--const", "properties": "--prop"}
_AS_FLAGS: ContextVar[bool] = ContextVar("as flags", default=False)


class Waiting:
    """What holds the work up at this moment, for a progress bar to show."""

    reason: str | None = None


def option(keyword: str, value: object = None) -> str:
    """An option as the reader writes it: `--cost-upper 5` in a shell, `cost_upper=5` in Python."""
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


def suggestion(word: str, known: Iterable[str], otherwise: str, quote: str = "'") -> str:
    """The remedy for an unknown word: the closest known one, if any is close."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    return f"did you mean {quote}{by_lower_case[close[0]]}{quote}?" if close else otherwise


def listing(names: Iterable[str], quote: str = "") -> str:
    """Some names for a message, cut short if there are many."""
    quoted = [f"{quote}{name}{quote}" for name in names]
    more = f" and {len(quoted) - 20} more" if len(quoted) > 20 else ""
    return ", ".join(quoted[:20]) + more or "none"


def state_text(valuation: Mapping[str, object]) -> str:
    """`(x=1, done=false)`."""
    return f"({', '.join(f'{name}={str(value).lower()}' for name, value in valuation.items())})"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def notice(text: str, *values: object) -> None:
    logging.getLogger("prism_safe").warning(text, *values)
