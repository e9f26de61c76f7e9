"""`.txt`: PRISM's list of a strategy's actions, `(1,1),0=forward`."""

from __future__ import annotations

from collections.abc import Iterator

from prism_safe.formats.texts import grouped, state_texts, weight_text
from prism_safe.tables.names import action_numbers
from prism_safe.tables.table import Table


def lines(table: Table) -> Iterator[str]:
    """One line for each option. A mix is `0.25:left+0.75:right`."""
    names, numbers = action_numbers(table.problem.model)
    weights = ["" if weight == 1 else f"{weight_text(weight)}:" for weight in table.weights]
    pairs = zip(table.codes.tolist(), numbers[table.choice].tolist(), strict=True)
    options = list(
        map("+".join, grouped([weights[code] + names[number] for code, number in pairs], table.parts))
    )
    states = state_texts(table, ",".join(["%s"] * len(table.columns())))
    for state, phase, allowed in zip(
        states, table.phase.tolist(), grouped(options, table.options), strict=True
    ):
        for option in allowed:
            yield f"({state}),{phase}={option}\n"
