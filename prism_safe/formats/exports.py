"""Saves a scheduler or a shield in the format that the file's extension names."""

from __future__ import annotations

from pathlib import Path

from prism_safe.errors import Error
from prism_safe.formats import drn, dtcontrol, json_writer, prism_text
from prism_safe.formats.files import File, as_path, write_atomically
from prism_safe.spelling import option
from prism_safe.tables.table import Table

_WRITERS = {".json": json_writer.lines, ".csv": dtcontrol.lines, ".txt": prism_text.lines, ".drn": drn.lines}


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
        write_atomically(companion, [dtcontrol.configuration(table)])
