"""A shield whose memory is a budget: a table of all usable choices, and the levels that ration them.

A choice is allowed while the budgets cover its first expected level. `budget_rule` says how a step shares them out.

At another player's turn, a successor gets the least of its shares under all choices that can lead there. That is no
more than under the choice that was taken, so it is safe. It blocks nothing either: a budget that covers one of the
turn's first two levels covers that expected level of each choice, so each share covers that level of the successor.
"""

from __future__ import annotations

import itertools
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
from prism_safe.shields.table import REMEMBERED_PLACES, Integers, Table
from prism_safe.support.arrays import Bools, Ints, offsets_of, spans
from prism_safe.support.errors import Error
from prism_safe.support.wording import counted

LEVELS = 3  # for each entry and constraint: what the safest way needs, the plan needs, and the worst way uses


class _Move(NamedTuple):
    """The levels that a choice, or the draw of a start, leads to. Each list has the levels of each constraint."""

    expected: list[list[int]]
    # By its state, the phase, the memory and the levels of each successor.
    successors: dict[int, tuple[int, int, list[list[int]]]]


class _Entry(NamedTuple):
    """An entry of the table, worked out for following a run."""

    parts: list[Part]
    needs: list[tuple[int, ...]]  # for each part, the least budgets with which it is allowed
    # By a part's choice and whether it gives up, since a part's fraction hashes slowly.
    moves: dict[tuple[int, bool], _Move]
    options: dict[tuple[bool, ...], list[Distribution]]  # by which of the parts the budgets cover
    is_opposed: bool = False  # whether it is another player's turn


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
        parts, needs, _, options, _ = self._entry(place)
        if not parts:
            return super().options(place)
        covered = tuple([all(map(operator.le, least, place.budgets)) for least in needs])
        if covered not in options:
            options[covered] = [[part] for part in itertools.compress(parts, covered)]
        return options[covered]

    def after(self, place: Place, part: Part, state: int) -> Place:
        if not (moves := (entry := self._entry(place)).moves):
            return super().after(place, part, state)._replace(budgets=place.budgets)
        if not entry.is_opposed:
            return self._after(moves[part.choice, part.gives_up], place.budgets, state)
        places = [
            self._after(move, place.budgets, state) for move in moves.values() if state in move.successors
        ]
        return places[0]._replace(budgets=tuple(map(min, zip(*(one.budgets for one in places), strict=True))))

    def exposure(self, place: Place, part: Part) -> float:
        """Estimate how much of the first constraint's bound a run can use up from a place on, if it takes a choice."""
        move, amount = self._entry(place).moves[part.choice, part.gives_up], 0.0
        for state, probability in self.problem.model.mdp.successors(part.choice):
            least, _, most = move.successors[state][2][0]
            amount += float(probability) * (
                (min(self.after(place, part, state).budgets[0], most) - least) / self.scales[0]
            )
        return move.expected[0][0] / self.scales[0] + amount

    def left(self, place: Place) -> tuple[float, ...]:
        return tuple(map(operator.truediv, place.budgets, self.scales))

    def needs(self, entry: int) -> dict[Part, tuple[Fraction, ...]]:
        """Return for each choice of an entry the least budgets with which it is allowed."""
        place = Place(int(self.state[entry]), int(self.phase[entry]), int(self.memory[entry]))
        own = self._entry(place)
        return dict(zip(own.parts, map(self.amounts, own.needs), strict=True))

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
        return [
            one.amounts[one.amount_ids[choice]] * scale
            if isinstance(one, CostConstraint) and phases.paying(self.problem, phase)
            else 0
            for one, scale in zip(self.problem.constraints, self.scales, strict=True)
        ]

    def _after(self, move: _Move, budgets: tuple[int, ...], state: int) -> Place:
        """Return the place that a move enters in a state, with that successor's share of the budgets."""
        phase, memory, levels = move.successors[state]
        return Place(state, phase, memory, tuple(map(share, budgets, move.expected, levels, self.caps)))

    @cached_property
    def _draw(self) -> _Move:
        starts = self.problem.model.initial_distribution
        ends = [(p, p) for p in starts.values()]
        entered = self._entered(BEFORE, np.array(list(starts)), False)
        return self._move(entered, ends, [0] * len(self.scales))

    @cached_property
    def _entries(self) -> dict[tuple[int, ...], _Entry]:
        return {}

    def _entry(self, place: Place) -> _Entry:
        """Return the entry of a place. It has no parts where the table has none."""
        if (entry := self._entries.get(key := place[:3])) is None:
            if len(self._entries) >= REMEMBERED_PLACES:
                self._entries.clear()
            entry = self._entries[key] = self._work_out(place)
        return entry

    def _work_out(self, place: Place) -> _Entry:
        if (entry := self.entry(place)) < 0:
            return _Entry([], [], {}, {})
        mdp, parts = self.problem.model.mdp, sorted(part for (part,) in self.distributions(entry))
        transitions, offsets = spans(mdp.entry_offsets, np.array([part.choice for part in parts]))
        gives_up = np.repeat([part.gives_up for part in parts], np.diff(offsets))
        entered = self._entered(place, mdp.targets[transitions], gives_up)
        ends = [mdp.ends[i] for i in mdp.probability_ids[transitions].tolist()]
        moves = {
            (part.choice, part.gives_up): self._move(
                entered[first:last], ends[first:last], self.charges(part.choice, place.phase)
            )
            for part, (first, last) in zip(parts, itertools.pairwise(offsets.tolist()), strict=True)
        }
        if self.opposed[entry]:
            return _Entry(parts, [(0,) * len(self.scales)] * len(parts), moves, {}, is_opposed=True)
        needs = [tuple(levels[0] for levels in moves[part.choice, part.gives_up].expected) for part in parts]
        return _Entry(parts, needs, moves, {})

    def _entered(self, place: Place, states: Ints, gives_up: Any) -> list[tuple[Any, ...]]:
        """Return each of some states with the phase, the memory, the levels and the violations on entering it."""
        phase, memory, violates = phases.enter(self.problem, place.phase, place.memory, states, gives_up)
        columns = states, phase, memory, self.open_levels(self.find(states, phase, memory)), violates
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def _move(self, entered: list[tuple[Any, ...]], ends: list[Any], charges: list[Fraction | int]) -> _Move:
        """Work out the move to some successors, whose probabilities lie between their `ends`."""
        expected = []
        for i, (charge, scale, bit) in enumerate(
            zip(charges, self.scales, bits_of(self.problem), strict=True)
        ):
            spent = [charge + scale * bool(violates & bit) for *_, violates in entered]
            expected.append(expected_levels(ends, spent, [levels[i] for *_, levels, _ in entered]))
        return _Move(
            expected, {state: (phase, memory, levels) for state, phase, memory, levels, _ in entered}
        )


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
