"""The formats that list a table entry by entry."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from prism_safe.model.names import GIVING_UP, action_numbers, unused
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.table import Table
from prism_safe.support.arrays import Ints


def json_lines(table: Table) -> Iterator[str]:
    """`.json`: Storm's layout for schedulers, one entry to a line, with the phase and a shield's certificate."""
    states = state_texts(table, ", ".join(f"{json.dumps(name)}: %s" for name in table.columns()))
    entries = zip(states, table.phase.tolist(), _choices(table), _bounds(table), strict=True)
    yield "["
    for number, (state, phase, choices, bound) in enumerate(entries):
        comma, once = (",", "") if number else ("", _of_the_file(table))
        yield f'{comma}\n{{"s": {{{state}}}, "m": {phase}, {choices}{bound}{once}}}'
    yield "\n]\n"


def _of_the_file(table: Table) -> str:
    """The fields that the first entry has for all."""
    fields: dict[str, object] = {}
    if tolerance := table.problem.model.tolerance:
        fields["tolerance"] = fraction_text(*tolerance.as_integer_ratio())
    if isinstance(table, BudgetTable):
        pairs = zip(table.starting, table.scales, strict=True)
        fields["budget"] = [
            {"start": fraction_text(n, 1), "scale": fraction_text(scale, 1)} for n, scale in pairs
        ]
    return "".join(f', "{name}": {json.dumps(value)}' for name, value in fields.items())


def _choices(table: Table) -> Iterator[str]:
    """A reader that knows nothing of budgets finds only those choices that every budget allows, which is safe."""
    options = grouped(_options(table), table.option_offsets)
    if not isinstance(table, BudgetTable):
        yield from (f'"c": [{", ".join(own)}]' for own in options)
        return
    certain, levels = (
        grouped(table.certain.tolist(), table.option_offsets),
        table.levels[:, 1:].transpose(2, 0, 1),
    )
    for own, is_certain, pairs in zip(options, certain, levels, strict=True):
        always, more = (
            ", ".join(o for o, c in zip(own, is_certain, strict=True) if c == kind) for kind in (1, 0)
        )
        texts = [[fraction_text(level, 1) for level in pair] for pair in pairs]
        yield f'"c": [{always}], "more": [{more}], "levels": {json.dumps(texts)}'


def _options(table: Table) -> list[str]:
    model = table.problem.model
    labels = [json.dumps([name] if name else []) for name in model.action_names]
    weights = ["" if table.permissive and p == 1 else f', "prob": {weight_text(p)}' for p in table.weights]
    rows = zip(
        table.choice.tolist(), model.actions[table.choice].tolist(), table.weight_ids.tolist(), strict=True
    )
    parts = [f'{{"index": {c}, "labels": {labels[action]}{weights[code]}}}' for c, action, code in rows]
    for part in np.flatnonzero(table.gives_up):
        parts[part] = f'{parts[part][:-1]}, "give_up": true}}'
    if table.outright.all():
        return parts
    mix = '{"mix": [%s]}' if table.permissive else "%s"
    return [
        group[0] if len(group) == 1 else mix % ", ".join(group)
        for group in grouped(parts, table.part_offsets)
    ]


def _bounds(table: Table) -> Iterator[str]:
    if table.bounds is None:
        return iter([""] * len(table))
    if len(table.bounds[0]) == 1:
        return (f', "bound": "{text}"' for text in map(fraction_text, table.bounds[0][0], table.bounds[1][0]))
    entries = zip(table.bounds[0].T, table.bounds[1].T, strict=True)
    return (f', "bounds": {json.dumps(list(map(fraction_text, *entry)))}' for entry in entries)


def csv_lines(table: Table) -> Iterator[str]:
    """`.csv` for dtControl, which holds no mixes: the variables, the phase, and an allowed action's number."""
    width = len(table.columns())
    yield f"#{'' if table.permissive else 'NON-'}PERMISSIVE\n#BEGIN {width + 1} 1\n"
    actions = list(map(str, part_names(table)[1].tolist()))
    states = state_texts(table, "%s," * width, booleans=("0", "1"))
    for state, phase, allowed in zip(
        states, table.phase.tolist(), grouped(actions, table.option_offsets), strict=True
    ):
        for action in allowed:
            yield f"{state}{phase},{action}\n"


def csv_configuration(table: Table) -> str:
    """The names of the columns and of the actions, which dtControl looks for in STEM_config.json."""
    variables = list(table.columns())
    names = {
        "x_column_names": [*variables, unused("_phase", variables)],
        "y_column_types": {"categorical": [0]},
        "y_category_names": {"0": part_names(table)[0]},
    }
    return json.dumps(names, indent=2) + "\n"


def text_lines(table: Table) -> Iterator[str]:
    """`.txt`: PRISM's list of actions, `(1,1),0=forward`, a line for each option. A mix is `0.25:left+0.75:right`."""
    names, numbers = part_names(table)
    weights = ["" if weight == 1 else f"{weight_text(weight)}:" for weight in table.weights]
    pairs = zip(table.weight_ids.tolist(), numbers.tolist(), strict=True)
    options = list(
        map("+".join, grouped([weights[code] + names[number] for code, number in pairs], table.part_offsets))
    )
    states = state_texts(table, ",".join(["%s"] * len(table.columns())))
    for state, phase, allowed in zip(
        states, table.phase.tolist(), grouped(options, table.option_offsets), strict=True
    ):
        for option in allowed:
            yield f"({state}),{phase}={option}\n"


def part_names(table: Table) -> tuple[tuple[str, ...], Ints]:
    """Names of actions, and the number of each part's. Taking `wait` and giving up is `wait!`."""
    names, numbers = action_numbers(table.problem.model)
    marked = tuple(f"{name}{GIVING_UP}" for name in names) if table.gives_up.any() else ()
    return names + marked, numbers[table.choice] + len(names) * table.gives_up


def fraction_text(numerator: int, denominator: int) -> str:
    try:
        return str(numerator) if denominator == 1 else f"{numerator}/{denominator}"
    except ValueError:  # Python refuses to print very long integers, but not decimals
        return f"{Decimal(numerator):f}/{Decimal(denominator):f}".removesuffix("/1")


def weight_text(weight: Fraction) -> str:
    """A weight, which always is a finite decimal, with all its digits."""
    places = next(places for places in itertools.count(1) if 10**places % weight.denominator == 0)
    whole, rest = divmod(int(weight * 10**places), 10**places)
    return f"{whole}.{rest:0{places}}"


def state_texts(table: Table, template: str, booleans: tuple[str, str] = ("false", "true")) -> Iterator[str]:
    """For each entry, the template with a value of `table.columns()` in place of each `%s`."""
    columns = [
        np.array(booleans, object)[values.astype(int)].tolist() if values.dtype == bool else values.tolist()
        for values in table.columns().values()
    ]
    return map(template.__mod__, zip(*columns, strict=True) if columns else [()] * len(table))


def grouped(items: Sequence[Any], offsets: Ints) -> Iterator[Sequence[Any]]:
    """The items, cut at the offsets."""
    return (items[first:last] for first, last in itertools.pairwise(offsets.tolist()))
