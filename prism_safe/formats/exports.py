"""Saves a scheduler or a shield in the format that the file's extension names."""

from __future__ import annotations

from pathlib import Path

from prism_safe.formats import drn, guard
from prism_safe.formats.listings import csv_configuration, csv_lines, json_lines, text_lines
from prism_safe.model.model import Model
from prism_safe.shields.table import Table
from prism_safe.shields.turns import as_listed
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path, write_atomically
from prism_safe.support.wording import option

_WRITERS = {".json": json_lines, ".csv": csv_lines, ".txt": text_lines, ".drn": drn.lines, ".py": guard.lines}


def files_of(path: File, *, randomized: bool, is_shield: bool, budget: bool = False) -> list[Path]:
    """Return the files that an export writes. Raise an `Error` if the format is unknown or cannot hold the table."""
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise Error(f"{path}: the extension chooses the format; use one of {', '.join(_WRITERS)}")
    if suffix == ".py" and not is_shield:
        raise Error(f"{path}: a guard is made from a shield; for a scheduler, use .json, .csv, .txt or .drn")
    if budget and suffix not in (".json", ".py"):
        raise Error(
            f"{path}: this format cannot hold the memory of {option('budget', True)}; use .json or .py"
        )
    if suffix != ".csv":
        return [path]
    if randomized:
        raise Error(
            f"{path}: dtControl's format cannot hold the probabilities of {option('randomized', True)}; "
            "use .json or .txt"
        )
    return [path, path.with_name(f"{path.stem}_config.json")]


def check_model(path: File, model: Model) -> None:
    """Raise an `Error` if the format of an export cannot hold this model."""
    if as_path(path).suffix.lower() == ".drn" and model.intervals:
        raise Error(f"{path}: .drn is not written for an interval model; use .json")


def export(table: Table, path: File) -> None:
    """Write a table to a file in the format of its extension, with any companion file that the format has."""
    mixed = not table.outright.all()
    main, *companions = files_of(path, randomized=mixed, is_shield=table.permissive, budget=bool(table.caps))
    check_model(main, table.problem.model)
    if main.suffix.lower() != ".drn":
        table = as_listed(table)
    elif table.problem.narrowing:
        raise Error(f"{path}: .drn is not written for ranges that observed steps have narrowed; use .json")
    write_atomically(main, _WRITERS[main.suffix.lower()](table))
    for companion in companions:
        write_atomically(companion, [csv_configuration(table)])
