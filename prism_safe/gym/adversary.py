"""The choices with which the other players of a game do most harm to the first constraint.

Of an unknown agent, the adversary assumes the best: it plays minimax against the safest agent that arrives. Among its
choices that are as good, it takes those that soonest harm an agent that acts at random. Inside a shield it assumes the
worst, so that with the riskiest agent it meets the shield's risk.

All values are doubles and prove nothing. Ties are left to chance, so that the adversary does not wait for ever.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from prism_safe.model.names import action_name
from prism_safe.model.problem import Problem
from prism_safe.numerics.graph import having, row_sums, without_goal
from prism_safe.numerics.reachability import prob1e_choices
from prism_safe.numerics.strategy_iteration import StrategyIteration, harms
from prism_safe.numerics.tolerances import SAME_VALUE
from prism_safe.product.product import Product, build_product
from prism_safe.product.task import SynthesisTask
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.runtime import Place
from prism_safe.shields.table import Table
from prism_safe.shields.tabulation import on_product
from prism_safe.support.arrays import Bools, Floats, Ints, spans
from prism_safe.synthesis.completion.minimax import Effort, Minimax

Harmful = dict[
    tuple[int, ...], list[int]
]  # the model's choices, by the state, the phase and the memory of a turn

_LOOKAHEAD = 200  # the steps over which the harm to a random agent counts
_PATIENCE = 0.99  # what that harm is worth one step later
_WORK = 1e9  # transitions that the estimate of the risks inside a shield may visit, which is some seconds


def worst_choices(problem: Problem) -> Harmful:
    """Return the most harmful choices at each turn of another player, against an agent of which nothing is known."""
    if not problem.constraints:
        return {}
    view = build_product(problem).views[0]
    g, turns = view.graph, _Turns(view)
    everything, rewards = np.ones(len(g.sources), np.bool_), harms(g)
    usable = prob1e_choices(g, everything)
    values = StrategyIteration(g, rewards[None]).solve(usable).values[0]
    if (blocked := g.before_goal & ~having(g, usable)).any():
        staying = StrategyIteration(without_goal(g), rewards[None]).solve(everything).values[0]
        values = np.where(blocked, staying, values)
    is_best, values = turns.best(values[turns.picks]), np.zeros(len(values))
    counts = np.maximum(np.diff(g.choice_offsets), 1)
    for _ in range(_LOOKAHEAD):
        ahead = row_sums(g, g.probabilities * (rewards + _PATIENCE * values[g.targets]))
        values = np.bincount(g.sources, ahead, len(values)) / counts
        values[turns.nodes] = turns.greatest(values[turns.picks] * is_best)
    return turns.listed(turns.best(values[turns.picks] * is_best) & is_best)


class AgainstShield:
    """The adversary of the riskiest agent that a shield admits."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def actions(self, place: Place) -> list[str]:
        """Return the names of the most harmful actions at another player's turn, or none if all is decided."""
        table = self._table
        if not isinstance(table, BudgetTable):
            choices = self._harmful.get(place[:3], [])
        elif table.entry(place) < 0:
            choices = []
        else:
            amounts = {part.choice: table.exposure(place, part) for (part,) in table.options(place)}
            choices = [
                c for c, amount in amounts.items() if amount >= max(amounts.values()) * (1 - SAME_VALUE)
            ]
        return [action_name(table.problem.model, choice) for choice in choices]

    @cached_property
    def _harmful(self) -> Harmful:
        if not self._table.problem.constraints:
            return {}
        product, allowed, _ = on_product(self._table)
        view, turns = SynthesisTask.unrestricted(product).views[0], _Turns(product)
        everything = np.ones(len(allowed), np.bool_)
        risks = Minimax(view, None, Effort(most_work=_WORK)).values(allowed, everything, with_goal=False)
        return turns.listed(turns.best(risks[turns.picks]))


class _Turns:
    """The `nodes` of a product in which another player moves, and their `picks`: an auxiliary node for each choice."""

    def __init__(self, product: Product) -> None:
        mdp = product.mdp
        self._product = product
        self.nodes = np.flatnonzero(product.opposed & (np.diff(mdp.choice_offsets) > 0))
        entries, self._offsets = spans(mdp.entry_offsets, mdp.choice_offsets[self.nodes])
        self.picks: Ints = mdp.targets[entries]

    def greatest(self, values: Floats) -> Floats:
        """Return for each turn the greatest of its picks' values."""
        return np.maximum.reduceat(values, self._offsets[:-1])

    def best(self, values: Floats) -> Bools:
        """Return the picks whose value is the greatest of their turn, up to rounding."""
        return values >= self.greatest(values).repeat(np.diff(self._offsets)) * (1 - SAME_VALUE)

    def listed(self, is_taken: Bools) -> Harmful:
        """Return the model's choices behind some of the picks."""
        product, picks = self._product, self.picks[is_taken]
        choices = product.choice[product.mdp.choice_offsets[picks]]
        found: Harmful = {}
        for *place, choice in np.array(
            [product.state[picks], product.phase[picks], product.memory[picks], choices]
        ).T.tolist():
            found.setdefault(tuple(place), []).append(choice)
        return found
