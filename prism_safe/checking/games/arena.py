"""A model in which one side maximises and the other minimises, with what its graph alone decides.

Each state belongs to a side, and so does nature, which picks within the ranges. A choice *leads into* a set if its side
can give that set a positive probability. The attractor of a set grows backwards along such choices, and the states that
reach a set almost surely are a greatest fixed point of attractors (de Alfaro, Henzinger and Kupferman, 1998).

Invariant: nothing here is rounded. No kernel is needed either, so a small model is answered without numba.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_safe.language.semantics.evaluation import Array
from prism_safe.model.mdp import Mdp
from prism_safe.support.arrays import Bools, Ints, offsets_of, spans
from prism_safe.support.limits import Deadline


class Region(NamedTuple):
    """The states in which a side wins, the choices that it may use, and a policy of those that wins, or -1."""

    states: Bools
    choices: Bools
    policy: Ints


@dataclass(frozen=True, eq=False)
class Arena:
    """An MDP whose states and ranges belong to two sides. The side True maximises, and the side False minimises."""

    mdp: Mdp
    sides: Bools  # of each state
    nature: bool  # nature's side
    deadline: Deadline

    def best(self, of_choices: Array) -> Array:
        """Return, for each state, the value of the choice that serves its side best."""
        firsts = self.mdp.choice_offsets[:-1]
        if self.sides.all() or not self.sides.any():
            return (np.maximum if self.sides[0] else np.minimum).reduceat(of_choices, firsts)
        return self._signs * np.maximum.reduceat(self._signs[self.mdp.sources] * of_choices, firsts)

    def leads_into(self, side: bool, states: Bools) -> Bools:
        """Return the choices after which a side can make it possible to be in one of some states."""
        spare, weights = self._resistance(side)
        return np.add.reduceat(weights * states[self.mdp.targets], self.mdp.entry_offsets[:-1]) > spare

    def possibly(self, side: bool, goal: Bools, choices: Bools, winning: Bools | None = None) -> Region:
        """Return where a side can force a positive probability of reaching a goal, or of taking a `winning` choice.

        Only the given `choices` lead there, whichever side takes them.
        """
        mdp, (spare, weights), (offsets, entering, owners) = self.mdp, self._resistance(side), self._backwards
        spare, inside, policy = spare.copy(), goal.copy(), np.full(mdp.states, -1, np.int32)
        missing = np.where(self.sides == side, 1, np.diff(mdp.choice_offsets))  # choices yet to lead in
        is_waiting = choices & ~goal[mdp.sources]
        leading = self.leads_into(side, goal)
        found = np.flatnonzero(is_waiting & (leading if winning is None else leading | winning))
        spare -= np.add.reduceat(weights * goal[mdp.targets], mdp.entry_offsets[:-1])
        while len(found):
            self.deadline.check()
            is_waiting[found] = False
            states, firsts, counts = np.unique(mdp.sources[found], return_index=True, return_counts=True)
            missing[states] -= counts
            joins = (missing[states] <= 0) & ~inside[states]
            states = states[joins]
            inside[states], policy[states] = True, found[firsts[joins]]
            entries = entering[spans(offsets, states)[0]]
            found = owners[entries]
            np.subtract.at(spare, found, weights[entries])
            found = np.unique(found[is_waiting[found] & (spare[found] < 0)])
        return Region(inside, choices & (inside & ~goal)[mdp.sources], policy)

    def surely(self, side: bool, goal: Bools, within: Bools, winning: Bools | None = None) -> Region:
        """Return where a side can force a run to reach a goal almost surely, from `within` some states.

        To take `winning` choices infinitely often is as good as the goal.
        """
        lost, before_goal = ~goal & ~within, ~goal[self.mdp.sources]
        while True:
            lost = self.possibly(not side, lost, before_goal).states
            safe = ~lost[self.mdp.sources] & ~self.leads_into(not side, lost)
            region = self.possibly(side, goal, safe, winning)
            if (region.states | lost).all():
                return region
            lost = ~region.states

    def _resistance(self, side: bool) -> tuple[Array, Array]:
        """Return an amount for each choice, and a weight for each entry. Entries that outweigh it cannot all be cut."""
        if self.mdp.may_cut and side != self.nature:
            return self._room_to_cut
        return np.zeros(self.mdp.choices, np.int64), np.ones(self.mdp.transitions, np.int64)

    @cached_property
    def _room_to_cut(self) -> tuple[Array, Array]:
        return room_to_cut(self.mdp)

    @cached_property
    def _backwards(self) -> tuple[Ints, Ints, Ints]:
        """The offsets of each state into the entries in the order of their targets, those, and each entry's choice."""
        mdp = self.mdp
        owners = np.repeat(np.arange(mdp.choices), np.diff(mdp.entry_offsets))
        offsets = offsets_of(np.bincount(mdp.targets, minlength=mdp.states))
        return offsets, np.argsort(mdp.targets, kind="stable"), owners

    @cached_property
    def _signs(self) -> Ints:
        return np.where(self.sides, 1, -1)


def room_to_cut(mdp: Mdp) -> tuple[Array, Array]:
    """Return, as integers, how far each choice's upper ends exceed 1, and what cutting each entry takes of that."""
    one = math.lcm(*(high.denominator for _, high in mdp.ends))
    too_much = one * mdp.longest_row
    kind = np.int64 if too_much * mdp.longest_row < 2**62 else object
    highs = np.array([int(high * one) for _, high in mdp.ends], kind)
    weights = highs.copy()
    weights[[low > 0 for low, _ in mdp.ends]] = too_much
    spare = np.add.reduceat(highs[mdp.probability_ids], mdp.entry_offsets[:-1]) - one
    return np.maximum(spare, 0), weights[mdp.probability_ids]
