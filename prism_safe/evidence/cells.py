"""The cells of a log as people type them and spreadsheets save them."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from decimal import Decimal

from prism_safe.support.errors import Error

ESCAPE = "'"  # before a cell, it tells a spreadsheet that the rest is text
_PLAIN = str.maketrans(
    dict.fromkeys("’‘′´`ʼʹ", "'") | dict.fromkeys("−–", "-") | dict.fromkeys("\ufeff\u200b\x1a")
)
_TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0, "t": 1, "f": 0, "y": 1, "n": 0}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "none", "null", "-"}
_NUMBER = re.compile(r"[+-]?[0-9]{1,30}([.,][0-9]{0,30})?(e[+-]?[0-9]{1,2})?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([ ',.])[0-9]{3}(\1[0-9]{3}){0,8}")


def text_of(cell: object) -> str:
    """Return a cell without the space around it, and with plain characters in place of typographic ones."""
    text = "" if cell is None else str(cell)
    if not text.isascii() or not text.isprintable():
        with suppress(UnicodeError):
            raw = text.encode(errors="surrogateescape")
            if raw.decode(errors="replace") != text:  # no UTF-8, so probably from Windows
                text = raw.decode("cp1252", errors="replace")
        text = unicodedata.normalize("NFKC", text.translate(_PLAIN))
    return text.strip()


def is_missing(cell: object) -> bool:
    """Return whether a cell is empty, or has one of the usual words for that."""
    return text_of(cell).lower() in _MISSING


def shown(cell: object) -> str:
    """Return a cell as messages show it."""
    return repr(text[:60]) if (text := text_of(cell)) else "empty"


def whole_number(cell: object, column: str, largest: float) -> int:
    """Return the whole number in a cell. `1.000` is 1 only if the column's `largest` size rules out a thousand."""
    text = text_of(cell).lower().removeprefix(ESCAPE)
    if grouped := _GROUPED.fullmatch(text):
        number = int(text.replace(grouped[1], ""))
        if grouped[2] or grouped[1] in " '":
            return number
        if abs(number) <= largest:
            raise Error(
                f"{column} is {shown(cell)}, in which {grouped[1]!r} may mark thousands or decimals; "
                "write whole numbers with digits only"
            )
    if _NUMBER.fullmatch(text) and (value := Decimal(text.replace(",", "."))) == int(value):
        return int(value)
    raise Error(f"{column} is {shown(cell)}, but it has to be a whole number")


def truth_value(cell: object, column: str) -> bool:
    """Return the truth value in a cell, which may also be written as 0 or 1."""
    if (value := _TRUTH.get(text_of(cell).lower())) is None:
        with suppress(Error):
            value = whole_number(cell, column, 1)
    if value not in (0, 1):
        raise Error(f"{column} is {shown(cell)}, but it has to be true or false")
    return bool(value)


def as_cell(text: str) -> str:
    """Return a user's name as a cell of CSV that a spreadsheet does not run."""
    if text.startswith(("=", "+", "-", "@", ESCAPE)) or text[:1].isspace():
        text = ESCAPE + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\s]', text) else text
