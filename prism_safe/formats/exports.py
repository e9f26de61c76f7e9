"""Saves a scheduler or a shield in the format that the file's extension names."""

from __future__ import annotations

from pathlib import Path

from prism_safe.formats import drn
from prism_safe.formats.listings import csv_configuration, csv_lines, json_lines, text_lines
from prism_safe.shields.table import Table
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path, write_atomically
from prism_safe.support.wording import option

_WRITERS = {".json": json_lines, ".csv": csv_lines, ".txt": text_lines, ".drn": drn.lines}


def files_of(path: File, randomized: bool) -> list[Path]:
    """The files that an export writes. It is an `Error` if its format is unknown, or cannot hold mixes."""
    path = as_path(path)
    if path.suffix.lower() not in _WRITERS:
        raise Error(f"{path}: the extension chooses the format; use one of {', '.join(_WRITERS)}")
    if path.suffix.lower() != ".csv":
        return [path]
    if randomized:
        raise Error(
            f"{path}: dtControl's format cannot hold the probabilities of {option('randomized', True)}; "
            "use .json or .txt"
        )
    return [path, path.with_name(f"{path.stem}_config.json")]


def export(table: Table, path: File) -> None:
    main, *companions = files_of(path, randomized=not table.outright.all())
    write_atomically(main, _WRITERS[main.suffix.lower()](table))
    for companion in companions:
        write_atomically(companion, [csv_configuration(table)])
