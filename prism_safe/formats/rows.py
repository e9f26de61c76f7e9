"""A sweep's table, as CSV or JSON. The file is complete after each row."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Sequence
from typing import Any

from prism_safe.formats.results import FORMAT
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path, cannot_write, check_outputs, write_atomically

Row = dict[str, Any]

_CLOSING = "\n]}\n"


def csv_lines(row: Row, heading: bool) -> str:
    """Return a row as a line of CSV, with the constants first. With `heading`, a line of names comes before it."""
    fields = {name: value for name, value in row.items() if name != "constants"}
    constants = row["constants"].items()
    cells = {f"const {name}" if name in fields else name: value for name, value in constants} | fields
    text = io.StringIO()
    lines = [list(cells)] * heading + [list(cells.values())]
    csv.writer(text, lineterminator="\n").writerows([map(_cell, line) for line in lines])
    return text.getvalue()


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return str(value).lower() if isinstance(value, bool) else value
    text = " ".join(value.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text  # or a spreadsheet would run it


def open_table(path: File, inputs: Sequence[File]) -> Callable[[Row], None]:
    """Return a function that adds a row to a file. An old file stays until the first row is written."""
    path, started = as_path(path), False
    if path.suffix.lower() not in (".csv", ".json"):
        raise Error(f"{path}: the extension chooses the format; use .csv or .json")
    check_outputs([path], inputs)
    closing = _CLOSING if path.suffix.lower() == ".json" else ""

    def write(row: Row) -> None:
        nonlocal started
        opening = "," if started else f'{{"format": {FORMAT}, "runs": ['
        text = f"{opening}\n{json.dumps(row)}" if closing else csv_lines(row, heading=not started)
        if started:
            _extend(path, text, closing)
        else:
            write_atomically(path, [text, closing])
        started = True

    return write


def _extend(path: File, text: str, closing: str) -> None:
    """Insert text before the `closing` with which a file ends. If that fails, leave the file as it was."""
    try:
        with as_path(path).open("r+b", buffering=0) as file:
            end = file.seek(-len(closing), io.SEEK_END)
            data = (text + closing).encode(errors="replace")
            try:
                while data:
                    data = data[file.write(data) :]
            except OSError:
                file.seek(end)
                file.truncate(end + file.write(closing.encode()))
                raise
    except OSError as error:
        raise cannot_write(path, error) from None
