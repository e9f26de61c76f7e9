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
    """Yield the text of a `.json` file: Storm's layout for schedulers, with the phase and a shield's certificate.

    Each entry has one line.
    """
    states = state_texts(table, ", ".join(f"{json.dumps(name)}: %s" for name in table.columns()))
    entries = zip(states, table.phase.tolist(), _choices(table), _bounds(table), strict=True)
    yield "["
    for number, (state, phase, choices, bound) in enumerate(entries):
        comma, once = (",", "") if number else ("", _of_the_file(table))
        yield f'{comma}\n{{"s": {{{state}}}, "m": {phase}, {choices}{bound}{once}}}'
    yield "\n]\n"


def _of_the_file(table: Table) -> str:
    """Return the fields that concern the whole file, which its first entry carries."""
    fields: dict[str, object] = {}
    if tolerance := table.problem.model.tolerance:
        fields["tolerance"] = fraction_text(*tolerance.as_integer_ratio())
    budget = {}
    if isinstance(table, BudgetTable):
        pairs = zip(table.starting, table.scales, strict=True)
        budget["budget"] = [{"start": fraction_text(n), "scale": fraction_text(scale)} for n, scale in pairs]
    if terms := table.problem.narrowing:
        # The budget goes inside, so that a reader that would share it out for the wrong ranges finds none and refuses.
        ties = {"probability_depends_on": terms.depends_on}
        fields["narrowing"] = {"safety_confidence": float(terms.confidence), **ties, **budget}
    else:
        fields |= budget
    return "".join(f', "{name}": {json.dumps(value)}' for name, value in fields.items())


def _choices(table: Table) -> Iterator[str]:
    """Yield for each entry the JSON fields with its options, and under a budget those with its levels.

    The field "c" has only the choices that every budget allows, so a reader that knows nothing of budgets is safe.
    """
    options = grouped(_options(table), table.option_offsets)
    if not isinstance(table, BudgetTable):
        yield from (f'"c": [{", ".join(own)}]' for own in options)
        return
    certain = grouped(table.certain.tolist(), table.option_offsets)
    levels = table.levels[:, 1:].transpose(2, 0, 1)
    for own, is_certain, pairs in zip(options, certain, levels, strict=True):
        always = ", ".join(itertools.compress(own, is_certain))
        more = ", ".join(text for text, sure in zip(own, is_certain, strict=True) if not sure)
        texts = [[fraction_text(level) for level in pair] for pair in pairs]
        yield f'"c": [{always}], "more": [{more}], "levels": {json.dumps(texts)}'


def _options(table: Table) -> list[str]:
    """Return the JSON text of each option."""
    model = table.problem.model
    labels = [json.dumps([name] if name else []) for name in model.action_names]
    weights = ["" if table.permissive and p == 1 else f', "prob": {weight_text(p)}' for p in table.weights]
    actions = model.actions[table.choice].tolist()
    rows = zip(table.choice.tolist(), actions, table.weight_ids.tolist(), strict=True)
    parts = [f'{{"index": {c}, "labels": {labels[action]}{weights[code]}}}' for c, action, code in rows]
    for part in np.flatnonzero(table.gives_up):
        parts[part] = f'{parts[part][:-1]}, "give_up": true}}'
    if table.outright.all():
        return parts
    mix = '{"mix": [%s]}' if table.permissive else "%s"
    groups = grouped(parts, table.part_offsets)
    return [group[0] if len(group) == 1 else mix % ", ".join(group) for group in groups]


def _bounds(table: Table) -> Iterator[str]:
    """Return for each entry the JSON field with its certificate, which is empty for a scheduler."""
    if table.bounds is None:
        return iter([""] * len(table))
    if len(table.bounds[0]) == 1:
        return (f', "bound": "{text}"' for text in map(fraction_text, table.bounds[0][0], table.bounds[1][0]))
    entries = zip(table.bounds[0].T, table.bounds[1].T, strict=True)
    return (f', "bounds": {json.dumps(list(map(fraction_text, *entry)))}' for entry in entries)


def csv_lines(table: Table) -> Iterator[str]:
    """Yield the lines of a `.csv` file for dtControl, which holds no mixes.

    A line has the variables, the phase, and the number of an allowed action.
    """
    width = len(table.columns())
    yield f"#{'' if table.permissive else 'NON-'}PERMISSIVE\n#BEGIN {width + 1} 1\n"
    actions = list(map(str, part_names(table)[1].tolist()))
    states = state_texts(table, "%s," * width, booleans=("0", "1"))
    groups = grouped(actions, table.option_offsets)
    for state, phase, allowed in zip(states, table.phase.tolist(), groups, strict=True):
        for action in allowed:
            yield f"{state}{phase},{action}\n"


def csv_configuration(table: Table) -> str:
    """Return the JSON with the names of the columns and the actions, which dtControl reads from STEM_config.json."""
    variables = list(table.columns())
    names = {
        "x_column_names": [*variables, unused("_phase", variables)],
        "y_column_types": {"categorical": [0]},
        "y_category_names": {"0": part_names(table)[0]},
    }
    return json.dumps(names, indent=2) + "\n"


def text_lines(table: Table) -> Iterator[str]:
    """Yield the lines of a `.txt` file, which is PRISM's list of actions.

    Each option has a line, such as `(1,1),0=forward`. A mix is written `0.25:left+0.75:right`.
    """
    names, numbers = part_names(table)
    weights = ["" if weight == 1 else f"{weight_text(weight)}:" for weight in table.weights]
    pairs = zip(table.weight_ids.tolist(), numbers.tolist(), strict=True)
    parts = [weights[code] + names[number] for code, number in pairs]
    options = list(map("+".join, grouped(parts, table.part_offsets)))
    states = state_texts(table, ",".join(["%s"] * len(table.columns())))
    groups = grouped(options, table.option_offsets)
    for state, phase, allowed in zip(states, table.phase.tolist(), groups, strict=True):
        for option in allowed:
            yield f"({state}),{phase}={option}\n"


def part_names(table: Table) -> tuple[tuple[str, ...], Ints]:
    """Return the names of the actions, and for each part the number of its name. `wait` with giving up is `wait!`."""
    names, numbers = action_numbers(table.problem.model)
    marked = tuple(f"{name}{GIVING_UP}" for name in names) if table.gives_up.any() else ()
    return names + marked, numbers[table.choice] + len(names) * table.gives_up


def fraction_text(numerator: int, denominator: int = 1) -> str:
    """Return a fraction as `3/32`, or as `3` if its denominator is 1, however many digits it has."""
    try:
        return str(numerator) if denominator == 1 else f"{numerator}/{denominator}"
    except ValueError:  # Python refuses to print very long integers, but not decimals
        return f"{Decimal(numerator):f}/{Decimal(denominator):f}".removesuffix("/1")


def weight_text(weight: Fraction) -> str:
    """Return a weight with all its digits. A weight is always a finite decimal."""
    places = next(places for places in itertools.count(1) if 10**places % weight.denominator == 0)
    whole, rest = divmod(int(weight * 10**places), 10**places)
    return f"{whole}.{rest:0{places}}"


def state_texts(table: Table, template: str, booleans: tuple[str, str] = ("false", "true")) -> Iterator[str]:
    """Return for each entry the template with a value of `table.columns()` in place of each `%s`."""
    columns = [
        np.array(booleans, object)[values.astype(int)].tolist() if values.dtype == bool else values.tolist()
        for values in table.columns().values()
    ]
    return map(template.__mod__, zip(*columns, strict=True) if columns else [()] * len(table))


def grouped(items: Sequence[Any], offsets: Ints) -> Iterator[Sequence[Any]]:
    """Return the slices of the items between each offset and the next."""
    return (items[first:last] for first, last in itertools.pairwise(offsets.tolist()))
