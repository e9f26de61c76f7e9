"""The rows of a file, a data frame or some dictionaries, one at a time."""

from __future__ import annotations

import codecs
import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from itertools import chain, repeat
from pathlib import Path
from typing import Any, TextIO

from prism_safe.evidence.columns import Columns
from prism_safe.support.errors import Error
from prism_safe.support.wording import option

Row = Sequence[Any]

_SEPARATORS = ",;\t| "
_MOST_TITLE_LINES = 200
_LONGEST_HEADER = 2**16  # characters; this keeps a file without line ends out of memory
_MARKS = {  # that of UTF-32 begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NO_TEXT = {
    b"PK\x03\x04": "a workbook or an archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "in the Parquet format",
}


class Table:
    """Rows under headings. `line` is the number of the row that was read last, as the user counts it."""

    name: str
    headings: Row = ()  # none if the data are a list without rows
    rows: Iterator[Row]
    line = 0

    def place(self, line: int) -> str:
        """Return a row as messages name it."""
        return f"{self.name}, row {line}" if line else self.name


@contextmanager
def open_table(data: object, columns: Columns) -> Iterator[Table]:
    """Yield the table of a path, a data frame or an iterable of dictionaries."""
    if not isinstance(data, str | os.PathLike):
        yield _Objects(data, columns)
        return
    name = os.fsdecode(data)
    try:
        if "\0" in name or "\n" in name:
            raise Error(f"{option('data')} has to be the path of a file, not its text")
        with Path(name).open("rb") as file, _decoded(name, file) as text:
            yield _File(name, text, columns)
    except OSError as error:
        raise Error(f"{name}: cannot read the file ({error.strerror or error}); check the path") from None
    except UnicodeError as error:
        raise Error(f"{name}: the text is damaged ({error}); save it as CSV in UTF-8") from None


def _decoded(name: str, file: io.BufferedReader) -> TextIO:
    """Return the text of a file. Bytes that are not UTF-8 are kept for `text_of`."""
    start = file.peek(4)[:4]
    for mark, kind in _NO_TEXT.items():
        if start.startswith(mark):
            raise Error(f"{name}: this file is {kind}; save the log as plain CSV")
    unmarked = "utf-16-be" if start[:1] == b"\0" else "utf-16-le" if start[1:2] == b"\0" else "utf-8-sig"
    encoding = next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), unmarked)
    return io.TextIOWrapper(file, encoding, errors="surrogateescape", newline="")


class _File(Table):
    """A file of separated values. Its header is the first line that has all columns, with any separator."""

    def __init__(self, name: str, text: TextIO, columns: Columns) -> None:
        self.name, best = name, None
        for number in range(1, _MOST_TITLE_LINES + 1):
            if not (line := text.readline(_LONGEST_HEADER)):
                break
            for separator in _SEPARATORS if line.strip() else ():
                headings = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                lacking = len(columns.lacking(headings))
                if best is None or lacking < best[0]:
                    best = lacking, number, separator, headings
            if best and best[0] == 0:
                break
        if best is None:
            raise Error(
                f"{name}: the file is empty; a log has a line of column names, and a row for each step"
            )
        _, self._header_line, separator, self.headings = best
        # Without `strict`, a quote that is never closed would swallow the rows after it.
        self.rows = self._reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)

    @property
    def line(self) -> int:  # type: ignore[override]
        return self._header_line + self._reader.line_num

    def place(self, line: int) -> str:
        return f"{self.name}:{line}"


class _Objects(Table):
    """Data in Python. A data frame is whatever has `columns` and gives each by its name, as a dictionary may."""

    def __init__(self, data: Any, columns: Columns) -> None:
        self.name, self._columns = option("data"), columns
        if isinstance(data, Mapping) or hasattr(data, "columns"):
            self.headings = list(data if isinstance(data, Mapping) else data.columns)
            self.rows = self._of_frame(data)
        elif isinstance(data, Iterable) and not isinstance(data, bytes):
            items = iter(data)
            self.rows = iter(())
            for first in items:
                self.headings = list(self._checked(first)) or [""]
                self.rows = self._of_dictionaries(chain([first], items), first.keys())
                break
        else:
            raise self._wrong_kind(data)

    def _of_frame(self, frame: Any) -> Iterator[Row]:
        used = {
            i: frame[heading] for i, heading in enumerate(self.headings) if self._columns.meaning(heading)
        }
        lengths = {_length(column) for column in used.values()}
        if len(lengths) > 1 or (length := lengths.pop()) is None:
            raise Error("the columns have to be lists of the same length; give single steps in a list")
        for row in zip(*(used.get(i, repeat(None, length)) for i in range(len(self.headings))), strict=True):
            self.line += 1
            yield row

    def _of_dictionaries(self, items: Iterable[Any], keys: Any) -> Iterator[Row]:
        keys = set(keys)
        for item in items:
            self.line += 1
            if (item if type(item) is dict else self._checked(item)).keys() != keys:
                for key in item.keys() - keys:
                    if self._columns.meaning(key):
                        raise Error(
                            f"this row has {key!r}, but the first has not; give all rows the same keys"
                        )
            yield list(map(item.get, self.headings))

    def _checked(self, item: Any) -> Mapping[Any, Any]:
        if not isinstance(item, Mapping):
            raise self._wrong_kind(item)
        return item

    def _wrong_kind(self, value: object) -> Error:
        return Error(
            f"{self.name} has to be the path of a file, a list of dictionaries or a data frame; "
            f"found {repr(value)[:60]}"
        )


def _length(column: object) -> int | None:
    """Return the length of a data frame's column, or None if this is no column."""
    return len(column) if isinstance(column, Sized) and not isinstance(column, str | Mapping) else None
