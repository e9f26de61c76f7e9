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
    """Return an option as the reader writes it: `--cost-upper 5` in a shell, `cost_upper=5` in Python."""
    if not _AS_FLAGS.get():
        return keyword if value is None else f"{keyword}={value!r}"
    flag = _FLAGS.get(keyword, f"--{keyword.replace('_', '-')}")
    return flag if value is None or value is True else f"{flag} {value}"


def in_shell() -> bool:
    """Return whether messages are being worded for the command line."""
    return _AS_FLAGS.get()


@contextmanager
def for_shell() -> Iterator[None]:
    """Word the messages inside the block for the command line, with options as flags."""
    previous = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(previous)


def suggestion(word: str, known: Iterable[str], otherwise: str, quote: str = "'") -> str:
    """Return the remedy for an unknown word: "did you mean ...?" if a known one is close, and else `otherwise`."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    return f"did you mean {quote}{by_lower_case[close[0]]}{quote}?" if close else otherwise


def listing(names: Iterable[str], quote: str = "") -> str:
    """Return names as a list for a message, cut short if there are many, or "none"."""
    quoted = [f"{quote}{name}{quote}" for name in names]
    more = f" and {len(quoted) - 20} more" if len(quoted) > 20 else ""
    return ", ".join(quoted[:20]) + more or "none"


def state_text(valuation: Mapping[str, object]) -> str:
    """Return a state as messages show it, such as `(x=1, done=false)`."""
    return f"({', '.join(f'{name}={str(value).lower()}' for name, value in valuation.items())})"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 state" or "1,000 states"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def notice(text: str, *values: object) -> None:
    """Tell the user something that is no error, as a warning of the package's logger."""
    logging.getLogger("prism_safe").warning(text, *values)
