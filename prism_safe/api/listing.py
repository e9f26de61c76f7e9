"""A scheduler or a shield as rows, in the model's own names."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from prism_safe.model.names import unused
from prism_safe.shields.table import Table
from prism_safe.shields.turns import as_listed

Row = dict[str, Any]


def rows_of(table: Table) -> list[Row]:
    """Return a row for each action or mix of each entry. A field is renamed if a variable has its name."""
    table = as_listed(table)
    columns = {name: values.tolist() for name, values in table.columns().items()}
    names = {name: unused(name, columns) for name in ("phase", "action", "probability", "mix", "budget")}
    columns[names["phase"]] = table.phase.tolist()
    has_mixes = not table.outright.all()
    return [
        dict(zip(columns, place, strict=True)) | {names[name]: value for name, value in fields.items()}
        for entry, place in enumerate(zip(*columns.values(), strict=True))
        for fields in _fields(table, entry, has_mixes)
    ]


def _fields(table: Table, entry: int, has_mixes: bool) -> Iterator[Row]:
    """Yield the fields of an entry's rows, apart from its variables and its phase."""
    for option in table.distributions(entry):
        shares = table.named(option)
        if not table.permissive:
            yield from ({"action": name, "probability": share} for name, share in shares.items())
        elif least := table.needs(entry):
            needs = tuple(map(float, least[option[0]]))
            yield {"action": next(iter(shares)), "budget": needs if len(needs) > 1 else needs[0]}
        elif len(option) > 1:
            yield {"action": None, "mix": shares}
        else:
            yield {"action": next(iter(shares))} | ({"mix": None} if has_mixes else {})
