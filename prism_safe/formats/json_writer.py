"""`.json`: Storm's layout for schedulers, with the phase, and for shields with the certificate."""

from __future__ import annotations

import json
from collections.abc import Iterator

from prism_safe.formats.texts import fraction_text, grouped, state_texts, weight_text
from prism_safe.tables.table import Table


def lines(table: Table) -> Iterator[str]:
    """One entry to a line."""
    states = state_texts(table, ", ".join(f"{json.dumps(name)}: %s" for name in table.columns()))
    entries = zip(
        states, table.phase.tolist(), grouped(_options(table), table.options), _bounds(table), strict=True
    )
    yield "["
    for number, (state, phase, options, bound) in enumerate(entries):
        comma = "," if number else ""
        yield f'{comma}\n{{"s": {{{state}}}, "m": {phase}, "c": [{", ".join(options)}]{bound}}}'
    yield "\n]\n"


def _options(table: Table) -> list[str]:
    model = table.problem.model
    labels = [json.dumps([name] if name else []) for name in model.action_names]
    weights = ["" if table.permissive and p == 1 else f', "prob": {weight_text(p)}' for p in table.weights]
    rows = zip(table.choice.tolist(), model.actions[table.choice].tolist(), table.codes.tolist(), strict=True)
    parts = [f'{{"index": {c}, "labels": {labels[action]}{weights[code]}}}' for c, action, code in rows]
    if table.outright.all():
        return parts
    mix = '{"mix": [%s]}' if table.permissive else "%s"
    return [group[0] if len(group) == 1 else mix % ", ".join(group) for group in grouped(parts, table.parts)]


def _bounds(table: Table) -> Iterator[str]:
    if table.bounds is None:
        return iter([""] * len(table))
    return (f', "bound": "{text}"' for text in map(fraction_text, *table.bounds))
