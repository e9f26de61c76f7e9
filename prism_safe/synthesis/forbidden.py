"""Why a shield forbids a choice: the risk that it would admit with that choice too.

These risks are computed in floating point. They explain a shield, and prove nothing.
"""

from __future__ import annotations

from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.graph import without_goal
from prism_safe.numerics.policy_iteration import safest
from prism_safe.product.product import Product
from prism_safe.product.task import SynthesisTask
from prism_safe.shields.runtime import Part, Place
from prism_safe.shields.table import Table
from prism_safe.shields.tabulation import on_product
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import NEVER
from prism_safe.synthesis.completion.completer import ShieldCompleter


class ForbiddenRisks:
    """The risks of the choices that a shield forbids, for the first constraint on a probability.

    `risk` is the worst risk of the shield as it is.
    """

    def __init__(self, table: Table, risk: float) -> None:
        if not table.problem.probabilities:
            raise Error("a risk is that of a constraint on a probability, and this problem has none")
        self._table, self._risk = table, risk

    def if_allowed(self, place: Place, choice: int) -> float:
        """Return the worst risk if the shield also allowed a choice of the model in a place.

        For a shield with a budget, return the least budget that the choice needs.
        """
        table, part = self._table, Part(choice, Fraction(1))
        # This call comes first because it refuses a place that the shield does not reach.
        is_listed = [part] in Table.options(table, place)
        if table.caps:
            return min(1.0, self._needed(table.entry(place), part))
        if is_listed:
            return self._risk
        product, allowed, _ = self._on_product
        forced = allowed.copy()
        forced[self._in_product(table.entry(place), choice)] = True
        risks = ShieldCompleter(SynthesisTask.unrestricted(product)).worst_risks(forced)
        return min(1.0, table.problem.first_risk(risks) or 0.0)

    def _needed(self, entry: int, part: Part) -> float:
        """Return the least budget that a choice needs in an entry of the table."""
        problem = self._table.problem
        if entry < 0:  # all is decided
            return 0.0
        if needs := self._table.needs(entry).get(part):
            return problem.first_risk(needs) or 0.0
        # No budget pays for the choice, because it loses the goal or the bound is 0.
        view = self._on_product[0].views[problem.constraints.index(problem.probabilities[0])]
        g = without_goal(view.graph)
        choice = self._in_product(entry, part.choice)
        risks = next_risks(g, safest(g, np.ones(len(g.sources), np.bool_), None, NEVER).risks)
        return float(risks[choice]) if g.safety_open[g.sources[choice]] else 0.0

    def _in_product(self, entry: int, choice: int) -> int:
        """Return the product's copy of a choice of the model, in the node of an entry."""
        product, _, nodes = self._on_product
        mdp = self._table.problem.model.mdp
        position = choice - mdp.choice_offsets[mdp.sources[choice]]
        return int(product.mdp.choice_offsets[nodes[entry]] + position)

    @cached_property
    def _on_product(self) -> tuple[Product, Bools, Ints]:
        return on_product(self._table)
