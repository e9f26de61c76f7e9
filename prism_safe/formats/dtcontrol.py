"""`.csv`: the table from which dtControl learns a decision tree. It holds numbers only, and no mixes."""

from __future__ import annotations

import json
from collections.abc import Iterator

from prism_safe.formats.texts import grouped, state_texts
from prism_safe.tables.names import action_numbers
from prism_safe.tables.phases import unused
from prism_safe.tables.table import Table


def lines(table: Table) -> Iterator[str]:
    """A row for each allowed pair: the variables, the phase, and the number of the action."""
    width = len(table.columns())
    yield f"#{'' if table.permissive else 'NON-'}PERMISSIVE\n#BEGIN {width + 1} 1\n"
    actions = list(map(str, action_numbers(table.problem.model)[1][table.choice].tolist()))
    states = state_texts(table, "%s," * width, booleans=("0", "1"))
    for state, phase, allowed in zip(
        states, table.phase.tolist(), grouped(actions, table.options), strict=True
    ):
        for action in allowed:
            yield f"{state}{phase},{action}\n"


def configuration(table: Table) -> str:
    """The names of the columns and of the actions, which dtControl looks for in STEM_config.json."""
    variables = list(table.columns())
    names = {
        "x_column_names": [*variables, unused("_phase", variables)],
        "y_column_types": {"categorical": [0]},
        "y_category_names": {"0": action_numbers(table.problem.model)[0]},
    }
    return json.dumps(names, indent=2) + "\n"
