"""Texts, places in them, and the errors that point at a place."""

from __future__ import annotations

import codecs
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from prism_safe.support.errors import Error

MAX_FILE_BYTES = 64 * 2**20
_EXCERPT = 60  # characters shown on each side of the caret
# Byte order marks. UTF-32 comes first, because one of its marks starts with one of UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Source:
    """A model or some properties as text, with the name that messages use for it."""

    name: str
    text: str = field(repr=False)

    def __post_init__(self) -> None:
        text = self.text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
        object.__setattr__(self, "text", text.removesuffix("\x1a"))  # DOS's end-of-file mark

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Source:
        """Read a file in whichever encoding it was saved."""
        name = os.fspath(path)
        try:
            with Path(name).open("rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise Error(f"{name}: cannot read the file ({cause}); check the path") from None
        if len(data) > MAX_FILE_BYTES:
            raise Error(
                f"{name}: the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB; "
                "describe the model by variables, as PRISM and JANI can, instead of listing its states"
            )
        text = _decode(data)
        if "\0" in text:
            raise Error(f"{name}: this is not a text file; give a PRISM, JANI or DRN file, uncompressed")
        return cls(name, text)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:  # UTF-16 without a mark: every other byte of ASCII text is zero
        return data.decode("utf-16-le" if odd > even else "utf-16-be", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # The language is ASCII, so a wrong guess at the code page can only garble comments.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


class Place(NamedTuple):
    """A position in a source. It prints as `FILE:LINE:COLUMN`."""

    source: Source
    offset: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.offset) + 1

    @property
    def column(self) -> int:
        return self.offset - self.source.text.rfind("\n", 0, self.offset)

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def error(self, message: str) -> Error:
        """Return an error at this place, which shows the line with a caret under it."""
        return Error(self.report(message))

    def report(self, message: str) -> str:
        """Return the message with this place before it, and an excerpt of the line with a caret after it."""
        text, offset = self.source.text, self.offset
        before = text[max(0, offset - _EXCERPT) : offset].rpartition("\n")[2].lstrip()
        after = text[offset : offset + _EXCERPT].partition("\n")[0].rstrip()
        excerpt = "".join(letter if letter.isprintable() else " " for letter in before + after)
        caret = f"\n    {excerpt}\n    {' ' * len(before)}^" if excerpt else ""
        return f"{self}: {message}{caret}"


NOWHERE = Place(Source("<generated>", ""), 0)
