"""A shield whose memory is the risk that is left: a table of all usable choices, and the levels that ration them."""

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
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import counted

LEVELS = 3
_REMEMBERED_ENTRIES = 50_000


class _Move(NamedTuple):
    """A choice, or the draw of a start. The lists have the levels of each constraint."""

    expected: list[list[int]]
    successors: dict[int, tuple[Place, list[list[int]]]]  # by their states


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetTable(Table):
    """It has no mixes. A budget of n stands for n over its constraint's scale. It is a `RuntimeShield`.

    The `certain` options with the first levels as their `bounds` are a shield by themselves. A budget never falls below
    that level, so they are always allowed, and with them there is always a way to the goal.
    """

    certain: Bools
    levels: Integers  # by constraint, level and entry
    scales: tuple[int, ...]
    starting: tuple[int, ...]  # the budgets before a start is drawn

    @classmethod
    def over(
        cls, table: Table, certain: Bools, levels: Integers, scales: Sequence[int], starting: Sequence[int]
    ) -> BudgetTable:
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
        """For each choice of an entry, the least budgets with which it is allowed."""
        place = Place(int(self.state[entry]), int(self.phase[entry]), int(self.memory[entry]))
        return {
            part: self.amounts([one[0] for one in move.expected]) for part, move in self._moves(place).items()
        }

    def amounts(self, budgets: Sequence[int]) -> tuple[Fraction, ...]:
        return tuple(map(Fraction, budgets, self.scales))

    def funded(self, place: Place, budget: object) -> Place:
        """A place with the amounts that a user names."""
        given = list(budget) if isinstance(budget, Sequence | np.ndarray) else [budget]
        if len(given) != len(self.scales) or not all(
            isinstance(amount, numbers.Real) and 0 <= float(amount) < math.inf for amount in given
        ):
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
        """The certain options alone."""
        fields = {name: getattr(self, name) for name in Table.__dataclass_fields__}
        fields |= {name: fields[name][self.certain] for name in ("choice", "gives_up", "weight_ids")}
        fields["option_offsets"] = np.append(0, np.cumsum(self.certain))[self.option_offsets]
        fields["part_offsets"] = np.arange(len(fields["choice"]) + 1)
        return Table(**fields)

    @cached_property
    def caps(self) -> list[int | None]:
        """No probability needs more than 1."""
        pairs = zip(self.problem.constraints, self.scales, strict=True)
        return [None if isinstance(constraint, CostConstraint) else scale for constraint, scale in pairs]

    def open_levels(self, entries: Ints) -> Integers:
        """By entry, constraint and level. They are 0 for the entry -1, and where the constraint is decided."""
        if not len(self):
            return np.zeros((len(entries), len(self.scales), LEVELS), object)
        counts = np.array(
            [phases.is_open(self.problem, one, self.phase[entries]) for one in self.problem.constraints]
        )
        return np.where((counts & (entries >= 0))[:, None], self.levels[:, :, entries], 0).transpose(2, 0, 1)

    def charges(self, choice: int, phase: int) -> list[Fraction | int]:
        """What a choice spends of each budget whatever its outcome."""
        paying = phases.paying(self.problem, phase)
        return [
            one.amounts[one.amount_ids[choice]] * scale if isinstance(one, CostConstraint) and paying else 0
            for one, scale in zip(self.problem.constraints, self.scales, strict=True)
        ]

    def _after(self, move: _Move, budgets: tuple[int, ...], state: int) -> Place:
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
        """Empty where the table has no entry."""
        if (key := place[:3]) not in self._known:
            if len(self._known) >= _REMEMBERED_ENTRIES:
                self._known.clear()
            entry, mdp, moves = int(self.find(*key)), self.problem.model.mdp, {}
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
        phase, memory, violates = phases.enter(self.problem, place.phase, place.memory, states, gives_up)
        levels = self.open_levels(self.find(states, phase, memory)).tolist()
        expected = [
            expected_levels(
                ends,
                [charge + scale * bool(bits & bit) for bits in violates.tolist()],
                [own[i] for own in levels],
            )
            for i, (charge, scale, bit) in enumerate(
                zip(charges, self.scales, bits_of(self.problem), strict=True)
            )
        ]
        places = map(Place, states.tolist(), phase.tolist(), memory.tolist())
        return _Move(expected, {one.state: (one, own) for one, own in zip(places, levels, strict=True)})


def bits_of(problem: Problem) -> list[int]:
    """For each constraint, its bit among those that say what a step violates; 0 for a cost constraint."""
    return [
        0 if isinstance(one, CostConstraint) else 1 << problem.monitored.index(one)
        for one in problem.constraints
    ]


def _at_most(amount: Any) -> Fraction:
    """A float stands for all that is rounded to it, so that a budget which was shown as one covers what it did."""
    if isinstance(amount, numbers.Rational) or not amount:
        return Fraction(int(amount.numerator), int(amount.denominator)) if amount else Fraction(0)
    return Fraction(float(amount)) + Fraction(math.ulp(amount)) / 2


def _covers(budgets: tuple[int, ...], move: _Move) -> bool:
    return all(levels[0] <= budget for levels, budget in zip(move.expected, budgets, strict=True))
