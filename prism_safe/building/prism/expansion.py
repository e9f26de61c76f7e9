"""One step of a program from many states at once: their choices, successors and exact probabilities."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from prism_safe.building.prism.distributions import Distributions
from prism_safe.building.prism.effects import Effects
from prism_safe.building.prism.packing import Packing
from prism_safe.language.semantics.composition import Move, Party
from prism_safe.language.semantics.evaluation import States, evaluate
from prism_safe.language.semantics.program import Program
from prism_safe.language.semantics.rationals import ONE, ZERO
from prism_safe.support.arrays import Bools, Ints, offsets_of, spans
from prism_safe.support.limits import Deadline


@dataclass(frozen=True)
class Branches:
    """Outcomes of choices, in any order. Several may lead to the same state."""

    states: Ints  # the position of the source among the states that were expanded
    ranks: Ints  # the position of the choice among those of its state
    changes: Ints  # what the outcome adds to the source's key; a row for each word
    codes: Ints  # the probability, as a code of `Rationals`
    positions: Ints | None = None  # as in `Outcomes`, if the expander is asked for them


@dataclass(frozen=True)
class Step:
    """The choices and the branches of some states. A deadlock has a loop without an action."""

    branches: Branches
    counts: Ints  # of choices, for each state
    actions: Ints  # for each branch
    deadlocks: Bools


class Expander:
    """The successor function of a program, which applies its moves to many states at once."""

    def __init__(self, program: Program, deadline: Deadline, *, with_positions: bool = False) -> None:
        self.program, self._deadline, self._with_positions = program, deadline, with_positions
        self.packing = Packing(program.variables)
        self.distributions = Distributions(deadline, has_intervals=program.has_intervals)
        self._actions = {action: index for index, action in enumerate(program.actions)}
        self._effects = Effects(self.packing)

    def step(self, states: States) -> Step:
        """Return all that some states can do. Raise a `Fault` if the model is wrong in one of them."""
        counts, parts, actions = np.zeros(len(states), np.int64), [], []
        for move in self.program.moves:
            if outcome := self._move(move, states):
                branches, added = outcome
                np.add(branches.ranks, counts[branches.states], out=branches.ranks)
                counts += added
                parts.append(branches)
                actions.append(self._actions[move.action])
        deadlocks = counts == 0
        stuck = np.flatnonzero(deadlocks)
        no_changes = np.zeros((len(self.packing.capacities), len(stuck)), np.int64)
        first = 0 * stuck if self._with_positions else None
        parts.append(Branches(stuck, 0 * stuck, no_changes, np.full(len(stuck), ONE, np.int32), first))
        per_branch = np.repeat(np.array([*actions, 0], np.int32), [len(part.states) for part in parts])
        return Step(_joined(parts), counts + deadlocks, per_branch, deadlocks)

    def _move(self, move: Move, states: States) -> tuple[Branches, Ints] | None:
        """Return the branches of a move and its number of choices in each state, or None if it has none."""
        enabled, guards = np.ones(len(states), bool), []
        for party in move.parties:
            guards.append([evaluate(one.guard, states) for one in self._deadline.during(party.commands)])
            enabled &= reduce(np.logical_or, guards[-1])
            if not enabled.any():
                return None
        weights = _weights(move) if self._with_positions else [None] * len(guards)
        parties = zip(move.parties, guards, weights, strict=True)
        return reduce(self._product, [self._party(*party, enabled, states) for party in parties])

    def _party(
        self, party: Party, guards: list[Bools], weight: int | None, enabled: Bools, states: States
    ) -> tuple[Branches, Ints]:
        """Return one party's branches of a move, and its number of choices in each state where the move is enabled.

        Each step in the position of its update adds `weight` to the position of an outcome.
        """
        counts, parts = np.zeros(len(states), np.int64), []
        for command, guard in zip(party.commands, guards, strict=True):
            positions = np.flatnonzero(guard & enabled)
            if len(positions) == 0:
                continue
            self._deadline.check()
            chosen, ranks = states.select(positions), counts[positions]
            counts[positions] = ranks + 1
            codes = self.distributions.of(command, chosen)
            possible = codes != ZERO
            changes = self._effects.changes(command.updates, chosen, possible)
            codes = codes.repeat(len(chosen) // codes.shape[1], axis=1).ravel()
            sources, ranks = (row[None].repeat(len(possible), axis=0).ravel() for row in (positions, ranks))
            digits = None if weight is None else weight * np.arange(len(possible)).repeat(len(chosen))
            if not possible.all():
                kept = np.flatnonzero(codes != ZERO)
                sources, ranks, changes, codes = sources[kept], ranks[kept], changes[:, kept], codes[kept]
                digits = None if digits is None else digits[kept]
            parts.append(Branches(sources, ranks, changes, codes, digits))
        return _joined(parts), counts

    def _product(self, first: tuple[Branches, Ints], second: tuple[Branches, Ints]) -> tuple[Branches, Ints]:
        """Synchronise two parties: pair each branch of the first with each that the second has in the same state."""
        (left, left_counts), (right, right_counts) = first, second
        offsets = offsets_of(np.bincount(right.states, minlength=len(right_counts)))
        picks, packed = spans(offsets, left.states)
        j = np.argsort(right.states, kind="stable")[picks]
        i = np.repeat(np.arange(len(left.states)), np.diff(packed))
        states = left.states[i]
        branches = Branches(
            states,
            left.ranks[i] * right_counts[states] + right.ranks[j],
            left.changes.take(i, axis=1) + right.changes.take(j, axis=1),
            self._multiply(left.codes[i], right.codes[j]),
            None
            if left.positions is None or right.positions is None
            else left.positions[i] + right.positions[j],
        )
        return branches, left_counts * right_counts

    def _multiply(self, left: Ints, right: Ints) -> Ints:
        if (left == ONE).all():
            return right
        if (right == ONE).all():
            return left
        return self.distributions.rationals.combine(operator.mul, left, right)


def _weights(move: Move) -> Sequence[int | None]:
    """Return the weight of each party's digit in the position of an outcome."""
    bases = [max(len(command.updates) for command in party.commands) for party in move.parties]
    if math.prod(bases) > np.iinfo(np.int64).max:
        raise (
            move.parties[0]
            .commands[0]
            .at.error(
                f"the action [{move.action}] has too many combinations of updates to number them; "
                "synchronise fewer modules on it"
            )
        )
    return [math.prod(bases[index + 1 :]) for index in range(len(bases))]


def _joined(parts: Sequence[Branches]) -> Branches:
    if len(parts) == 1:
        return parts[0]
    positions = [part.positions for part in parts if part.positions is not None]
    return Branches(
        np.concatenate([part.states for part in parts]),
        np.concatenate([part.ranks for part in parts]),
        np.concatenate([part.changes for part in parts], axis=1),
        np.concatenate([part.codes for part in parts]),
        np.concatenate(positions) if positions else None,
    )
