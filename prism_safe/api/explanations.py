"""Why a shield forbids what it forbids: the risks of the choices that `ACTION` or `ACTION:GUARD` names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from prism_safe.api.schedulers import Shield, table_of
from prism_safe.model.model import Model, Valuation
from prism_safe.model.names import action_name
from prism_safe.product.restrictions import choices_named
from prism_safe.support.arrays import Bools, spans
from prism_safe.support.errors import Error


@dataclass(frozen=True)
class Forbidden:
    """A choice that a shield forbids, with the risk that allowing it would bring."""

    state: Valuation
    phase: int
    action: str
    risk: float


def named_choices(model: Model, texts: Sequence[str]) -> Bools:
    """Return the mask of the model's choices that any of the texts names, each as `ACTION` or `ACTION:GUARD`."""
    choices = np.zeros(model.mdp.choices, np.bool_)
    for text in texts:
        try:
            choices |= choices_named(model, text)
        except Error as error:
            raise Error(f"--risk-if-allowed {text}: {error}") from None
    return choices


def forbidden_among(shield: Shield, choices: Bools) -> Iterator[Forbidden]:
    """Yield those of the choices that the shield forbids in a state that it reaches, nearest to the start first.

    A shield with a budget may forbid any choice of the agent, when the budget is low.
    """
    table = table_of(shield)
    model, columns = table.problem.model, table.columns()
    enabled, offsets = spans(model.mdp.choice_offsets, table.state)
    entries = np.repeat(np.arange(len(table)), np.diff(offsets))
    asked, owners = choices[enabled] & ~table.opposed[entries], table.owners[table.outright]
    if not table.caps:
        allowed = table.choice[table.part_offsets[:-1][table.outright]]
        asked[offsets[owners] + allowed - enabled[offsets[owners]]] = False
    for entry, choice in zip(entries[asked], enabled[asked], strict=True):
        state = {name: values[entry].item() for name, values in columns.items()}
        phase, action = int(table.phase[entry]), action_name(model, choice)
        yield Forbidden(state, phase, action, shield.risk_if_allowed(state, action, phase))
