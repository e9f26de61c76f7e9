"""The scheduler and the shield that users hold."""

from __future__ import annotations

import importlib
import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.api.listing import named, rows_of
from prism_safe.certificates.permissive import PermissiveScheduler, ShieldFacts
from prism_safe.formats.exports import export
from prism_safe.formats.json_reader import read_table
from prism_safe.model.names import find_choice
from prism_safe.model.problem import ConstraintValue, Problem
from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.graph import without_goal
from prism_safe.numerics.policy_iteration import safest
from prism_safe.product.product import Product
from prism_safe.product.task import SynthesisTask
from prism_safe.shields import phases, runtime
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.runtime import Distribution, Part
from prism_safe.shields.table import Refuted, Table
from prism_safe.shields.tabulation import on_product, tabulate
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import NEVER
from prism_safe.synthesis.completion.completer import ShieldCompleter
from prism_safe.verification.verdict import confirm


class Scheduler:
    """A safe scheduler: one choice, or one distribution, for each state and phase that it reaches.

    Example:
        >>> scheduler = prism_safe.solve(prism_safe.load("conflict.prism")).scheduler
        >>> scheduler  # doctest: +ELLIPSIS
        <Scheduler for ... with 4 entries>
    """

    def __init__(self, permissive: PermissiveScheduler) -> None:
        self._permissive = permissive

    @cached_property
    def _table(self) -> Table:
        return tabulate(self._permissive, permissive=False)

    def distribution(self, valuation: Mapping[str, Any], phase: int | None = None) -> dict[str, float]:
        """Its actions in a state, with their probabilities. `wait!` is `wait`, with which it gives up on a success.

        Args:
            valuation: The value of each variable; under a step bound also the steps so far, as `_steps`.
            phase: By default, the one that a run has on entering that state from phase 0.

        Example:
            >>> scheduler = prism_safe.solve(prism_safe.load("conflict.prism")).scheduler
            >>> scheduler.distribution({"s": 1})
            {'d': 1.0}
        """
        return named(self._table, _options(self._table, valuation, phase)[0])

    def rows(self) -> list[dict[str, Any]]:
        """A row for each action that it takes anywhere: the variables, `phase`, `action` and `probability`.

        Example:
            >>> scheduler = prism_safe.solve(prism_safe.load("conflict.prism")).scheduler
            >>> scheduler.rows()[0]
            {'s': 0, 'phase': 0, 'action': 'a', 'probability': 1.0}
        """
        return rows_of(self._table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file.

        Args:
            path: Its extension, `.json`, `.csv`, `.txt` or `.drn`, chooses the format.

        Example:
            >>> scheduler = prism_safe.solve(prism_safe.load("conflict.prism")).scheduler
            >>> scheduler.save("best.txt")
        """
        export(self._table, path)

    def __repr__(self) -> str:
        return f"<Scheduler for {self._table.problem.model.name} with {len(self._table)} entries>"


class Shield:
    """A safe permissive scheduler: whatever keeps to the choices that it allows keeps the safety bound.

    Attributes:
        risk: The worst that it admits, for the first constraint on a probability; 0 if there is none.
        constraints: For each, its `property` and the worst `value` that it admits.
        reachable_states: The number of states that it reaches in phase 0.
        allowed_choices: The number of choices that it allows in those.
        enabled_choices: The number of all choices in those.
        locally_maximal: It is proven that no choice can be added.
        synthesis: The engine that made it, "budget" if it has one, or else "file" if it was loaded.
        most_permissive: Whether that is proven, for the engines that look for it; else None.
        best_inside: The best value of the objective that an agent inside it is known to be able to reach, or None.
        tolerance: The share of itself by which each probability may be off.

    Example:
        >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
        >>> shield.risk, shield.locally_maximal
        (0.24, True)
    """

    risk: float
    constraints: tuple[ConstraintValue, ...]
    reachable_states: int
    allowed_choices: int
    enabled_choices: int
    locally_maximal: bool
    synthesis: str
    most_permissive: bool | None
    best_inside: float | None
    tolerance: float

    def __init__(self, permissive: PermissiveScheduler, best_inside: float | None = None) -> None:
        self._permissive = permissive
        risks = [one.risk for one in permissive.certificates]
        self._describe(permissive.product.problem, permissive.facts, risks, best_inside)

    def _describe(
        self, problem: Problem, facts: ShieldFacts, risks: Sequence[Fraction], best: float | None
    ) -> None:
        vars(self).update(vars(facts))
        self._problem, self.constraints = problem, problem.constraint_values(risks)
        self.best_inside, self.tolerance = best, float(problem.model.tolerance)

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> Shield:
        """Read a shield. It is an `Error` unless `verify` would confirm it.

        Args:
            path: A `.json` file that `save` wrote.
            problem: From `load`.

        Example:
            >>> problem = prism_safe.load("conflict.prism")
            >>> prism_safe.shield(problem).save("shield.json")
            >>> prism_safe.Shield.load("shield.json", problem).risk
            0.24
        """
        try:
            table = read_table(path, problem, NEVER)
            if not table.permissive:
                raise Error(f"{path}: this is a scheduler; give a file to which a shield was saved")
            table, risks = confirm(table, NEVER)
        except Refuted as refuted:
            raise Error(f"{path} is no shield for this problem, so compute a new one: {refuted}") from None
        return shield_of(table, risks)

    @cached_property
    def _table(self) -> Table:
        return tabulate(self._permissive, permissive=True)

    def allowed(
        self,
        valuation: Mapping[str, Any],
        phase: int | None = None,
        budget: float | Sequence[float] | None = None,
    ) -> list[str]:
        """The names of the actions that it allows in a state. One that it does not reach is an `Error`.

        Args:
            valuation: The value of each variable; under a step bound also the steps so far, as `_steps`.
            phase: By default, the one that a run has on entering that state from phase 0.
            budget: For a shield that has one: what is left of the bound, or of each of several.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
            >>> shield.allowed({"s": 0})
            ['a', 'b']
        """
        table, place = self._table, runtime.locate(self._table.problem, valuation, phase)
        if budget is not None and not isinstance(table, BudgetTable):
            raise Error(
                "this shield has no budget; leave out budget=..., or make one with shield(budget=True)"
            )
        options = table.options(table.funded(place, budget) if isinstance(table, BudgetTable) else place)  # type: ignore[arg-type]
        return [name for option in options if len(option) == 1 for name in named(self._table, option)]

    def mixes(self, valuation: Mapping[str, Any], phase: int | None = None) -> list[dict[str, float]]:
        """The distributions over actions that a randomised shield allows in a state, beside `allowed`.

        Args:
            valuation: The value of each variable; under a step bound also the steps so far, as `_steps`.
            phase: By default, the one that a run has on entering that state from phase 0.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a", randomized=True)
            >>> shield.mixes({"s": 1})
            [{'c': 0.5, 'd': 0.5}]
        """
        return [
            named(self._table, option)
            for option in _options(self._table, valuation, phase)
            if len(option) > 1
        ]

    def risk_if_allowed(
        self, valuation: Mapping[str, Any], action: str | int, phase: int | None = None
    ) -> float:
        """The worst risk that it would admit with this action too, and the safest choices in new states.

        It is that of the first constraint on a probability, computed in floating point.
        It explains a shield, and proves nothing. A shield with a budget allows an action whenever the budget
        covers it, so there the result is the least risk from this state on after the action: the budget that it needs.

        Args:
            action: Its name, or for a problem from `from_env` its number.
            valuation: The value of each variable; under a step bound also the steps so far, as `_steps`.
            phase: By default, the one that a run has on entering that state from phase 0.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
            >>> round(shield.risk_if_allowed({"s": 1}, "c"), 6)
            0.36
        """
        table, model = self._table, self._table.problem.model
        if not table.problem.probabilities:
            raise Error("a risk is that of a constraint on a probability, and this problem has none")
        place = runtime.locate(table.problem, valuation, phase)
        choice = find_choice(model, place.state, action)
        if isinstance(table, BudgetTable):
            return self._budget_needed(table, place, choice)
        if [Part(choice, Fraction(1))] in table.options(place):
            return self.risk
        product, allowed, nodes = self._on_product
        forced = allowed.copy()
        forced[
            product.mdp.choice_offsets[nodes[table.find(*place)]]
            + choice
            - model.mdp.choice_offsets[place.state]
        ] = True
        risks = ShieldCompleter(SynthesisTask.unrestricted(product)).worst_risks(forced)
        return min(1.0, table.problem.first_risk(risks) or 0.0)

    def _budget_needed(self, table: BudgetTable, place: runtime.Place, choice: int) -> float:
        problem = table.problem
        Table.options(table, place)  # which refuses a place that the shield does not reach
        if (entry := int(table.find(*place))) < 0:  # all is decided
            return 0.0
        if needs := table.needs(entry).get(Part(choice, Fraction(1))):
            return min(1.0, problem.first_risk(needs) or 0.0)
        # No budget pays for it, because it loses the goal or the bound is 0.
        product, _, nodes = self._on_product
        g = without_goal(product.views[problem.constraints.index(problem.probabilities[0])].graph)
        risks = next_risks(g, safest(g, np.ones(len(g.sources), np.bool_), None, NEVER).risks)
        own = g.choice_offsets[nodes[entry]] + choice - problem.model.mdp.choice_offsets[place.state]
        return min(1.0, float(risks[own])) * bool(g.safety_open[nodes[entry]])

    @cached_property
    def _on_product(self) -> tuple[Product, Bools, Ints]:
        return on_product(self._table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file.

        Args:
            path: Its extension, `.json`, `.csv`, `.txt`, `.drn` or `.py`, chooses the format.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
            >>> shield.save("shield.csv")
        """
        export(self._table, path)

    def rows(self) -> list[dict[str, Any]]:
        """A row for each action that it allows anywhere: the variables, `phase` and `action`.

        With a budget, `budget` is the least with which the action is allowed. A mix has a `mix` and no action.

        Example:
            >>> prism_safe.shield(prism_safe.load("conflict.prism"), budget=True).rows()[0]
            {'s': 0, 'phase': 0, 'action': 'a', 'budget': 0.24}
        """
        return rows_of(self._table)

    def report(self, path: str | os.PathLike[str], plot: str | None = None) -> None:
        """Write a web page with a map of it.

        Args:
            path: It ends in `.html`.
            plot: The one or two variables of the map, as in "x,y". By default those that look most like a position.

        Example:
            >>> prism_safe.shield(prism_safe.load("conflict.prism")).report("shield.html")
        """
        pages().write_report(path, self._problem, self, plot)

    def _repr_html_(self) -> str:
        return pages().for_notebook(self._problem, self)

    def __repr__(self) -> str:
        if self.synthesis == "budget":
            return f"<Shield with a budget for {self.reachable_states} states, with a risk of {self.risk:.6g} at most>"
        return (
            f"<Shield that allows {self.allowed_choices} of {self.enabled_choices} choices "
            f"in {self.reachable_states} states, with a risk of {self.risk:.6g} at most>"
        )


def shield_of(table: Table, risks: Sequence[Fraction], best_inside: float | None = None) -> Shield:
    """From a table for which these bounds are proven."""
    shield = Shield.__new__(Shield)
    shield._table = table
    shield._describe(table.problem, _facts(table, risks), risks, best_inside)
    return shield


def table_of(holder: Scheduler | Shield) -> Table:
    """For the adapters in this package; users have no need of it."""
    return holder._table


def _options(table: Table, valuation: Mapping[str, Any], phase: int | None) -> list[Distribution]:
    return Table.options(table, runtime.locate(table.problem, valuation, phase))


def permissive_of(scheduler: Scheduler) -> PermissiveScheduler:
    return scheduler._permissive


def pages() -> Any:
    """`report/page.py`, which is built on this module."""
    return importlib.import_module("prism_safe.report.page")


def _facts(table: Table, risks: Sequence[Fraction]) -> ShieldFacts:
    counted = table.phase == phases.START
    allowed = np.flatnonzero(
        table.outright & counted[table.owners] & ~table.gives_up[table.part_offsets[:-1]]
    )
    enabled = np.diff(table.problem.model.mdp.choice_offsets)[table.state[counted]]
    return ShieldFacts(
        table.problem.first_risk(risks) or 0.0,
        int(counted.sum()),
        len(allowed),
        int(enabled.sum()),
        False,
        "budget" if isinstance(table, BudgetTable) else "file",
    )
