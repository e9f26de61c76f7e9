"""The scheduler and the shield that users hold."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

from prism_safe.api.listing import rows_of
from prism_safe.certificates.permissive import PermissiveScheduler, ShieldFacts
from prism_safe.evidence.narrowing import Data
from prism_safe.formats.exports import export
from prism_safe.formats.json_reader import read_table
from prism_safe.model.names import find_choice
from prism_safe.model.problem import Problem
from prism_safe.report.findings import ShieldFields
from prism_safe.report.summary import shield_verdict
from prism_safe.shields import runtime
from prism_safe.shields.table import Refuted, Table
from prism_safe.shields.tabulation import tabulate
from prism_safe.shields.turns import as_listed
from prism_safe.support.errors import Error
from prism_safe.support.limits import NEVER
from prism_safe.support.wording import listing
from prism_safe.synthesis.forbidden import ForbiddenRisks
from prism_safe.verification.verdict import confirm_under, terms_for

if TYPE_CHECKING:
    from prism_safe.report.page import Page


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
        """Return the probability of each action that the scheduler takes in a state.

        A name such as `wait!` means the action `wait`, with which the scheduler gives up on a target.
        A state in which another player moves raises an `Error`.

        Args:
            valuation: The value of each variable; under a step bound also `_steps`, and for a rule `_rule`.
            phase: The run's phase. By default, the one that a run has on entering that state from phase 0.

        Example:
            >>> scheduler = prism_safe.solve(prism_safe.load("conflict.prism")).scheduler
            >>> scheduler.distribution({"s": 1})
            {'d': 1.0}
        """
        table, model = self._table, self._table.problem.model
        place = runtime.locate(table.problem, valuation, phase)
        if model.owners is not None and model.is_opposed(place.state):
            raise Error(
                f"in state {model.describe(place.state)} it is the turn of {model.players[model.owners[place.state]]}, "
                f"and the scheduler chooses only for {listing(model.coalition)}"
            )
        return table.named(table.options(place)[0])

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each action that the scheduler takes: the variables, `phase`, `action` and `probability`.

        Example:
            >>> scheduler = prism_safe.solve(prism_safe.load("conflict.prism")).scheduler
            >>> scheduler.rows()[0]
            {'s': 0, 'phase': 0, 'action': 'a', 'probability': 1.0}
        """
        return rows_of(self._table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the scheduler to a file.

        Args:
            path: The file to write. Its extension, `.json`, `.csv`, `.txt` or `.drn`, chooses the format.

        Example:
            >>> scheduler = prism_safe.solve(prism_safe.load("conflict.prism")).scheduler
            >>> scheduler.save("best.txt")
        """
        export(self._table, path)

    def __repr__(self) -> str:
        return f"<Scheduler for {self._table.problem.model.name} with {len(as_listed(self._table))} entries>"


class Shield(ShieldFields):
    """A safe permissive scheduler: whatever keeps to the choices that it allows keeps the safety bound.

    Attributes:
        risk: The worst risk that the shield admits, for the first constraint on a probability; 0 if there is none.
        constraints: For each constraint, its `property` and the worst `value` that it admits.
        reachable_states: The number of states that it reaches in phase 0.
        allowed_choices: The number of choices that it allows in those states.
        enabled_choices: The number of all choices in those states.
        locally_maximal: Whether it is proven that no choice can be added.
        synthesis: The engine that made it, "budget" if it has one, or else "file" if it was loaded.
        most_permissive: Whether it is proven that no shield allows more; None if the engine does not look for that.
        best_inside: The best value of the objective that an agent inside it is known to be able to reach, or None.
        tolerance: The share of itself by which each probability may be off.
        safety_confidence: If data have narrowed the ranges, the probability that it is safe. Else None.

    Example:
        >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
        >>> shield.risk, shield.locally_maximal
        (0.24, True)
    """

    def __init__(self, permissive: PermissiveScheduler, best_inside: float | None = None) -> None:
        self._permissive = permissive
        risks = [one.risk for one in permissive.certificates]
        self._describe(permissive.product.problem, permissive.facts, risks, best_inside)

    def _describe(
        self, problem: Problem, facts: ShieldFacts, risks: Sequence[Fraction], best: float | None
    ) -> None:
        """Set the public attributes. `risks` has the proven bound for each constraint."""
        vars(self).update(vars(facts))
        self._problem = problem
        self.constraints = problem.constraint_values(risks)
        self.best_inside = best
        self.tolerance = float(problem.model.tolerance)
        self.safety_confidence = problem.safety_confidence

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        problem: Problem,
        *,
        data: Data | None = None,
        probability_depends_on: str | Iterable[str] | None = None,
        safety_confidence: float | None = None,
    ) -> Shield:
        """Read a shield from a file and return it. Raise an `Error` unless `verify` would confirm it.

        Args:
            path: A `.json` file that `save` wrote.
            problem: The problem that `prism_safe.load` returned.
            data: A log of steps that narrows the ranges. A shield that was made with one needs it again.
            probability_depends_on: The variables that tie choices in the log. By default, the file's.
            safety_confidence: The probability that the narrowed ranges hold. By default the file's, or else 0.95.

        Example:
            >>> problem = prism_safe.load("conflict.prism")
            >>> prism_safe.shield(problem).save("shield.json")
            >>> prism_safe.Shield.load("shield.json", problem).risk
            0.24
        """
        recorded = None
        try:
            table, recorded = read_table(path, problem, NEVER)
            if not table.permissive:
                raise Error(f"{path}: this is a scheduler; give a file to which a shield was saved")
            terms = terms_for(recorded, data, probability_depends_on, safety_confidence)
            table, risks = confirm_under(table, None, terms, data, NEVER)
        except Refuted as refuted:
            if recorded and data is None:
                raise Error(f"{path}: {refuted}") from None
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
        """Return the names of the actions that the shield allows in a state.

        A state that the shield does not reach raises an `Error`. At another player's turn, all of that
        player's actions are allowed.

        Args:
            valuation: The value of each variable; under a step bound also `_steps`, and for a rule `_rule`.
            phase: The run's phase. By default, the one that a run has on entering that state from phase 0.
            budget: For a shield with a budget: what is left of the bound, or of each of several.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
            >>> shield.allowed({"s": 0})
            ['a', 'b']
        """
        table = self._table
        place = table.funded(runtime.locate(table.problem, valuation, phase), budget)
        return [name for option in table.options(place) if len(option) == 1 for name in table.named(option)]

    def mixes(self, valuation: Mapping[str, Any], phase: int | None = None) -> list[dict[str, float]]:
        """Return the distributions over actions that a randomised shield allows in a state, beside `allowed`.

        Args:
            valuation: The value of each variable; under a step bound also `_steps`, and for a rule `_rule`.
            phase: The run's phase. By default, the one that a run has on entering that state from phase 0.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a", randomized=True)
            >>> shield.mixes({"s": 1})
            [{'c': 0.5, 'd': 0.5}]
        """
        options = Table.options(
            self._table, runtime.locate(self._problem, valuation, phase)
        )  # whatever the budget
        return [self._table.named(option) for option in options if len(option) > 1]

    def risk_if_allowed(
        self, valuation: Mapping[str, Any], action: str | int, phase: int | None = None
    ) -> float:
        """Return the worst risk that the shield would admit with this action too, and the safest choices in new states.

        The risk is that of the first constraint on a probability, computed in floating point.
        It explains a shield, and proves nothing. A shield with a budget allows an action whenever the budget
        covers it, so there the result is the least risk from this state on after the action: the budget that it needs.

        Args:
            action: The action's name, or for a problem from `from_env` its number.
            valuation: The value of each variable; under a step bound also `_steps`, and for a rule `_rule`.
            phase: The run's phase. By default, the one that a run has on entering that state from phase 0.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
            >>> round(shield.risk_if_allowed({"s": 1}, "c"), 6)
            0.36
        """
        place = runtime.locate(self._problem, valuation, phase)
        return self._risks.if_allowed(place, find_choice(self._problem.model, place.state, action))

    @cached_property
    def _risks(self) -> ForbiddenRisks:
        return ForbiddenRisks(self._table, self.risk)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the shield to a file.

        Args:
            path: The file to write. Its extension, `.json`, `.csv`, `.txt`, `.drn` or `.py`, chooses the format.

        Example:
            >>> shield = prism_safe.shield(prism_safe.load("conflict.prism"), require="a")
            >>> shield.save("shield.csv")
        """
        export(self._table, path)

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each action that the shield allows anywhere: the variables, `phase` and `action`.

        With a budget, `budget` is the least with which the action is allowed. A mix has a `mix` and no action.

        Example:
            >>> prism_safe.shield(prism_safe.load("conflict.prism"), budget=True).rows()[0]
            {'s': 0, 'phase': 0, 'action': 'a', 'budget': 0.24}
        """
        return rows_of(self._table)

    def report(self, path: str | os.PathLike[str], plot: str | None = None) -> None:
        """Write a web page with a map of the shield.

        Args:
            path: The file to write, whose name ends in `.html`.
            plot: The one or two variables of the map, as in "x,y". By default those that look most like a position.

        Example:
            >>> prism_safe.shield(prism_safe.load("conflict.prism")).report("shield.html")
        """
        self._page().write(path, plot)

    def _repr_html_(self) -> str:
        return self._page().for_notebook()

    def _page(self) -> Page:
        from prism_safe.report.page import Page  # which a run without a report need not load

        return Page(self._problem, shield_verdict(self, self._problem), self._table)

    def __repr__(self) -> str:
        if self.synthesis == "budget":
            return f"<Shield with a budget for {self.reachable_states} states, with a risk of {self.risk:.6g} at most>"
        return (
            f"<Shield that allows {self.allowed_choices} of {self.enabled_choices} choices "
            f"in {self.reachable_states} states, with a risk of {self.risk:.6g} at most>"
        )


def shield_of(table: Table, risks: Sequence[Fraction], best_inside: float | None = None) -> Shield:
    """Return the `Shield` for a table, given the risk that is proven for each constraint."""
    shield = Shield.__new__(Shield)
    shield._table = table
    risk = table.problem.first_risk(risks) or 0.0
    synthesis = "budget" if table.caps else "file"
    shield._describe(table.problem, ShieldFacts(risk, *table.counts(), False, synthesis), risks, best_inside)
    return shield


def table_of(holder: Scheduler | Shield) -> Table:
    """Return the table behind a scheduler or a shield. This is for the package's own use."""
    return holder._table


def permissive_of(scheduler: Scheduler) -> PermissiveScheduler:
    """Return the certified choices of the product behind a scheduler. This is for the package's own use."""
    return scheduler._permissive
