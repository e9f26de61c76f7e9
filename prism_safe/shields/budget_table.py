"""A shield whose memory is a budget: a table of all usable choices, and the levels that ration them.

A choice is allowed while the budgets cover its first expected level. `budget_rule` says how a step shares them out.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from prism_safe.model.problem import CostConstraint, Problem
from prism_safe.shields import phases
from prism_safe.shields.budget_rule import expected_levels, share
from prism_safe.shields.runtime import BEFORE, Distribution, Part, Place
from prism_safe.shields.table import Integers, Table
from prism_safe.support.arrays import Bools, Ints, offsets_of
from prism_safe.support.errors import Error
from prism_safe.support.wording import counted

LEVELS = 3  # for each entry and constraint: what the safest way needs, the plan needs, and the worst way uses
_REMEMBERED_ENTRIES = 50_000  # the most entries whose moves are cached


class _Move(NamedTuple):
    """The levels that a choice, or the draw of a start, leads to. Each list has the levels of each constraint."""

    expected: list[list[int]]
    successors: dict[int, tuple[Place, list[list[int]]]]  # by their states


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetTable(Table):
    """A `RuntimeShield` whose options depend on the budgets that a run has left. It has no mixes.

    A budget of n stands for n over its constraint's scale. The `certain` options, with the first levels as their
    `bounds`, are a shield by themselves. A budget never falls below that level, so they are always allowed, and with
    them there is always a way to the goal.
    """

    certain: Bools  # for each option, whether it is always allowed
    levels: Integers  # by constraint, level and entry
    scales: tuple[int, ...]
    starting: tuple[int, ...]  # the budgets before a start is drawn

    @classmethod
    def over(
        cls, table: Table, certain: Bools, levels: Integers, scales: Sequence[int], starting: Sequence[int]
    ) -> BudgetTable:
        """Return a table's entries and options as a shield with budgets, whose bounds are the first levels."""
        denominators = np.broadcast_to(np.array(scales, object)[:, None], levels[:, 0].shape)
        fields = {name: getattr(table, name) for name in Table.__dataclass_fields__}
        fields["bounds"] = levels[:, 0], denominators
        return cls(**fields, certain=certain, levels=levels, scales=tuple(scales), starting=tuple(starting))

    def start(self, state: int) -> Place:
        return self._after(self._draw, self.starting, state)

    def options(self, place: Place) -> list[Distribution]:
        if not (moves := self._moves(place)):
            return super().options(place)
        return [[part] for part, move in moves.items() if _covers(place.budgets, move)]

    def after(self, place: Place, part: Part, state: int) -> Place:
        if not (moves := self._moves(place)):
            return super().after(place, part, state)._replace(budgets=place.budgets)
        return self._after(moves[part], place.budgets, state)

    def left(self, place: Place) -> tuple[float, ...]:
        return tuple(map(operator.truediv, place.budgets, self.scales))

    def needs(self, entry: int) -> dict[Part, tuple[Fraction, ...]]:
        """Return for each choice of an entry the least budgets with which it is allowed."""
        place = Place(int(self.state[entry]), int(self.phase[entry]), int(self.memory[entry]))
        moves = self._moves(place)
        return {part: self.amounts([one[0] for one in move.expected]) for part, move in moves.items()}

    def amounts(self, budgets: Sequence[int]) -> tuple[Fraction, ...]:
        """Return budgets, which are whole numbers, as the exact risk or cost that each stands for."""
        return tuple(map(Fraction, budgets, self.scales))

    def funded(self, place: Place, budget: object) -> Place:
        """Return a place with the budgets that a user names: a number, or a sequence with one for each constraint."""
        given = list(budget) if isinstance(budget, Sequence | np.ndarray) else [budget]
        are_amounts = (isinstance(one, numbers.Real) and 0 <= float(one) < math.inf for one in given)
        if len(given) != len(self.scales) or not all(are_amounts):
            raise Error(
                "what this shield allows depends on the budget that is left; give budget=... with "
                f"{counted(len(self.scales), 'number')}, not {budget!r}, or let Shielded or a guard track it"
            )
        pairs = zip(given, self.scales, strict=True)
        budgets = [math.floor(_at_most(amount) * scale) for amount, scale in pairs]
        return place._replace(budgets=tuple(budgets))

    def only(self, entries: Ints) -> BudgetTable:
        kept = self.certain[np.isin(self.owners, entries)]
        return replace(super().only(entries), certain=kept, levels=self.levels[:, :, entries])  # type: ignore

    def safest(self) -> Table:
        """Return the shield without budgets that has the certain options alone."""
        fields = {name: getattr(self, name) for name in Table.__dataclass_fields__}
        fields |= {name: fields[name][self.certain] for name in ("choice", "gives_up", "weight_ids")}
        fields["option_offsets"] = offsets_of(self.certain.astype(np.int64))[self.option_offsets]
        fields["part_offsets"] = np.arange(len(fields["choice"]) + 1)
        return Table(**fields)

    @cached_property
    def caps(self) -> list[int | None]:
        """The largest value of each budget: a probability of 1, or None for a cost constraint."""
        pairs = zip(self.problem.constraints, self.scales, strict=True)
        return [None if isinstance(constraint, CostConstraint) else scale for constraint, scale in pairs]

    def open_levels(self, entries: Ints) -> Integers:
        """Return the levels of some entries, indexed by entry, constraint and level.

        They are 0 for the entry -1, and where the constraint is decided.
        """
        if not len(self):
            return np.zeros((len(entries), len(self.scales), LEVELS), object)
        problem, phase = self.problem, self.phase[entries]
        is_open = np.array([phases.is_open(problem, one, phase) for one in problem.constraints])
        return np.where((is_open & (entries >= 0))[:, None], self.levels[:, :, entries], 0).transpose(2, 0, 1)

    def charges(self, choice: int, phase: int) -> list[Fraction | int]:
        """Return what a choice spends of each budget, whatever its outcome."""
        paying = phases.paying(self.problem, phase)
        return [
            one.amounts[one.amount_ids[choice]] * scale if isinstance(one, CostConstraint) and paying else 0
            for one, scale in zip(self.problem.constraints, self.scales, strict=True)
        ]

    def _after(self, move: _Move, budgets: tuple[int, ...], state: int) -> Place:
        """Return the place that a move enters in a state, with that successor's share of the budgets."""
        place, levels = move.successors[state]
        return Place(*place[:3], tuple(map(share, budgets, move.expected, levels, self.caps)))

    @cached_property
    def _draw(self) -> _Move:
        starts = self.problem.model.initial_distribution
        ends = [(p, p) for p in starts.values()]
        return self._move(BEFORE, np.array(list(starts)), ends, [0] * len(self.scales), False)

    @cached_property
    def _known(self) -> dict[tuple[int, ...], dict[Part, _Move]]:
        return {}

    def _moves(self, place: Place) -> dict[Part, _Move]:
        """Return the move of each choice in a place. There are none where the table has no entry."""
        if (key := place[:3]) not in self._known:
            if len(self._known) >= _REMEMBERED_ENTRIES:
                self._known.clear()
            entry, mdp = self.entry(place), self.problem.model.mdp
            moves = {}
            for (part,) in sorted(self.distributions(entry)) if entry >= 0 else ():
                entries = slice(*mdp.entry_offsets[part.choice : part.choice + 2])
                ends = [mdp.ends[i] for i in mdp.probability_ids[entries]]
                charges = self.charges(part.choice, place.phase)
                moves[part] = self._move(place, mdp.targets[entries], ends, charges, part.gives_up)
            self._known[key] = moves
        return self._known[key]

    def _move(
        self, place: Place, states: Ints, ends: list[Any], charges: list[Fraction | int], gives_up: bool
    ) -> _Move:
        """Work out the move from a place to some states, whose probabilities lie between their `ends`."""
        phase, memory, violates = phases.enter(self.problem, place.phase, place.memory, states, gives_up)
        levels = self.open_levels(self.find(states, phase, memory)).tolist()
        expected, masks = [], bits_of(self.problem)
        for i, (charge, scale, bit) in enumerate(zip(charges, self.scales, masks, strict=True)):
            spent = [charge + scale * bool(bits & bit) for bits in violates.tolist()]
            expected.append(expected_levels(ends, spent, [own[i] for own in levels]))
        places = map(Place, states.tolist(), phase.tolist(), memory.tolist())
        return _Move(expected, {one.state: (one, own) for one, own in zip(places, levels, strict=True)})


def bits_of(problem: Problem) -> list[int]:
    """Return each constraint's bit in the mask of what a step violates, or 0 for a cost constraint."""
    return [
        0 if isinstance(one, CostConstraint) else 1 << problem.monitored.index(one)
        for one in problem.constraints
    ]


def _at_most(amount: Any) -> Fraction:
    """Return the most that a user's amount may stand for.

    A float stands for all that is rounded to it, so that a budget which was shown as a float covers what it did before.
    """
    if not amount:
        return Fraction(0)
    if isinstance(amount, numbers.Rational):
        return Fraction(int(amount.numerator), int(amount.denominator))
    return Fraction(float(amount)) + Fraction(math.ulp(amount)) / 2


def _covers(budgets: tuple[int, ...], move: _Move) -> bool:
    return all(levels[0] <= budget for levels, budget in zip(move.expected, budgets, strict=True))
