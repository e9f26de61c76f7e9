"""The scheduler and the shield that users hold."""

from __future__ import annotations

import os
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.errors import Error
from prism_safe.formats.exports import export
from prism_safe.formats.json_reader import read_table
from prism_safe.limits import NEVER
from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.completion import Game
from prism_safe.mdp.permissive import PermissiveScheduler
from prism_safe.mdp.problem import Problem
from prism_safe.mdp.product import Product
from prism_safe.mdp.restrictions import make_rules
from prism_safe.synthesis.shield import ShieldFacts, Synthesised
from prism_safe.tables import lookup, phases
from prism_safe.tables.names import action_name, find_choice
from prism_safe.tables.products import on_product, tabulate
from prism_safe.tables.table import Distribution, Refuted, Table
from prism_safe.verification.verdict import confirm


class Scheduler:
    """A safe scheduler: one choice, or one distribution, for each state and phase that it reaches."""

    def __init__(self, permissive: PermissiveScheduler) -> None:
        self._permissive = permissive

    @cached_property
    def _table(self) -> Table:
        return tabulate(self._permissive, permissive=False)

    def distribution(self, valuation: Mapping[str, Any], phase: int | None = None) -> dict[str, float]:
        """Its actions in a state, with their probabilities. The arguments are as for `Shield.allowed`."""
        return _named(self._table, _options(self._table, valuation, phase)[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as `.json`, `.csv`, `.txt` or `.drn`, by the extension."""
        export(self._table, path)

    def __repr__(self) -> str:
        return f"<Scheduler for {self._table.problem.model.name} with {len(self._table)} entries>"


class Shield:
    """A safe permissive scheduler: whatever keeps to the choices that it allows keeps the safety bound."""

    risk: float  # the worst that it admits
    reachable_states: int  # these three count the states that it reaches in phase 0
    allowed_choices: int
    enabled_choices: int
    locally_maximal: bool  # proven to allow no further choice
    synthesis: str  # the engine that made it, or "file"
    most_permissive: bool | None  # whether that is proven, for the engines that look for it

    def __init__(self, synthesised: Synthesised) -> None:
        self._permissive = synthesised.scheduler
        vars(self).update(vars(synthesised.facts))

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> Shield:
        """Read a `.json` shield. Raises an `Error` unless `verify` would confirm it for this problem."""
        try:
            table = read_table(path, problem, NEVER)
            if not table.permissive:
                raise Error(f"{path}: this is a scheduler; give a file to which a shield was saved")
            table, risk = confirm(table, NEVER)
        except Refuted as refuted:
            raise Error(f"{path} is no shield for this problem, so compute a new one: {refuted}") from None
        shield = cls.__new__(cls)
        vars(shield).update(vars(_facts(table, risk)), _table=table)
        return shield

    @cached_property
    def _table(self) -> Table:
        return tabulate(self._permissive, permissive=True)

    def allowed(self, valuation: Mapping[str, Any], phase: int | None = None) -> list[str]:
        """The names of the actions that it allows in the state with these values.

        By default the phase is the one that a run has on entering that state from phase 0. Under a step
        bound, the valuation has the steps so far as `_steps`. A state that it does not reach is an `Error`.
        """
        options = _options(self._table, valuation, phase)
        return [
            action_name(self._table.problem.model, option[0][0]) for option in options if len(option) == 1
        ]

    def mixes(self, valuation: Mapping[str, Any], phase: int | None = None) -> list[dict[str, float]]:
        """The distributions over actions that a randomised shield allows in a state, beside `allowed`."""
        return [
            _named(self._table, option)
            for option in _options(self._table, valuation, phase)
            if len(option) > 1
        ]

    def risk_if_allowed(self, valuation: Mapping[str, Any], action: str, phase: int | None = None) -> float:
        """The worst risk that it would admit with this action too, and the safest choices in new states.

        The number is computed in floating point. It explains a shield, and proves nothing.
        """
        table, model = self._table, self._table.problem.model
        place = lookup.locate(table.problem, valuation, phase)
        choice = find_choice(model, place.state, action)
        if [(choice, 1)] in lookup.options(table, place):
            return self.risk
        product, allowed, nodes = self._on_product
        forced = allowed.copy()
        forced[product.mdp.groups[nodes[table.find(*place)]] + choice - model.mdp.groups[place.state]] = True
        return Game(make_rules(product, [], False, False, NEVER)).worst_risk(forced)

    @cached_property
    def _on_product(self) -> tuple[Product, Bools, Ints]:
        return on_product(self._table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as `.json`, `.csv`, `.txt` or `.drn`, by the extension. `load` reads the first."""
        export(self._table, path)

    def __repr__(self) -> str:
        return (
            f"<Shield that allows {self.allowed_choices} of {self.enabled_choices} choices "
            f"in {self.reachable_states} states, with a risk of {self.risk:.6g} at most>"
        )


def table_of(holder: Scheduler | Shield) -> Table:
    """For the adapters in this package; users have no need of it."""
    return holder._table


def _options(table: Table, valuation: Mapping[str, Any], phase: int | None) -> list[Distribution]:
    return lookup.options(table, lookup.locate(table.problem, valuation, phase))


def _named(table: Table, distribution: Distribution) -> dict[str, float]:
    named: dict[str, float] = {}
    for choice, weight in distribution:
        name = action_name(table.problem.model, choice)
        named[name] = named.get(name, 0) + float(weight)
    return named


def _facts(table: Table, risk: Fraction) -> ShieldFacts:
    counted = table.phase == phases.START
    allowed = np.flatnonzero(table.outright & counted[table.owners])
    enabled = np.diff(table.problem.model.mdp.groups)[table.state[counted]]
    return ShieldFacts(float(risk), int(counted.sum()), len(allowed), int(enabled.sum()), False, "file")
