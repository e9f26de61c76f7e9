"""Each operator without a step bound as an expected total, in a game that one side has to bring to an end.

That side is the *leader*: the maximiser of a probability, or the minimiser of a reward until a goal. The states whose
values the graph decides end the game.

Invariant: from every other state, the leader has a strategy that ends the game almost surely whatever the other side
does, and the best such strategy has the operator's value. Switching only for a strict gain keeps a strategy so.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from prism_safe.checking.games.arena import Arena, Region
from prism_safe.language.semantics.evaluation import Array
from prism_safe.model.mdp import Mdp
from prism_safe.support.arrays import Bools, Ints, offsets_of


@dataclass(frozen=True, eq=False)
class Total:
    """An expected total of rewards, and of 1 for ending in a `won` state.

    In `mdp`, the states that end the game have no choices. The choices and entries that lead to an infinite value are
    gone too, so only the ranges say which probabilities are left.
    """

    mdp: Mdp
    leader: bool  # its side
    leading: Bools  # the states in which the leader moves
    nature_leads: bool
    policy: Ints  # with these choices in its states, and picks that cut nothing, the leader ends the game
    rewards: Array  # of each choice
    won: Bools
    infinite: Bools

    @property
    def is_open(self) -> Bools:
        """The states in which the game goes on."""
        return np.diff(self.mdp.choice_offsets) > 0

    def choices_under(self, policy: Ints, states: Bools) -> Bools:
        """Return the choices that are left if some states follow a policy."""
        sources = self.mdp.sources
        return ~states[sources] | (policy[sources] == np.arange(self.mdp.choices))

    def widest_picks(self, exact: bool) -> Array:
        """Return probabilities within the ranges that are all above 0."""
        lows, highs = range_ends(self.mdp, exact)
        if not self.mdp.ranges:
            return lows
        firsts, lengths = self.mdp.entry_offsets[:-1], np.diff(self.mdp.entry_offsets)
        spare, widths = 1 - np.add.reduceat(lows, firsts), np.add.reduceat(highs - lows, firsts)
        return lows + (highs - lows) * np.clip(spare / np.where(widths > 0, widths, 1), 0, 1).repeat(lengths)


def range_ends(mdp: Mdp, exact: bool) -> tuple[Array, Array]:
    """Return the least and the most that the probability of each entry may be."""
    lows, highs = np.ascontiguousarray(mdp.entry_ranges(exact=exact).T)
    return lows, highs


def until(arena: Arena, within: Bools, target: Bools) -> Total:
    """Return the probability of `within U target` as a total."""
    won = arena.surely(True, target, within).states
    region = arena.possibly(True, won, within[arena.mdp.sources])
    nothing = np.zeros(arena.mdp.choices, np.int64)
    return replace(_total(arena, True, region, nothing, np.zeros_like(won)), won=won)


def reward_until(arena: Arena, goal: Bools, rewards: Array) -> Total:
    """Return the reward until a goal as a total. It is infinite where the maximiser can make the goal be missed."""
    region = arena.surely(False, goal, np.ones_like(goal))
    return _total(arena, False, region, rewards, ~region.states)


def whole_reward(arena: Arena, rewards: Array) -> Total:
    """Return the reward of a whole run as a total. One side has all states, and no range starts at 0."""
    nowhere, every, paying = np.zeros_like(arena.sides), np.ones(len(rewards), np.bool_), rewards > 0
    done = ~arena.possibly(True, nowhere, every, paying).states
    if not arena.sides.any():
        return reward_until(arena, done, rewards)
    infinite = arena.possibly(True, arena.surely(True, nowhere, ~nowhere, paying).states, every).states
    return _total(arena, True, arena.possibly(True, done, ~infinite[arena.mdp.sources]), rewards, infinite)


def _total(arena: Arena, leader: bool, region: Region, rewards: Array, infinite: Bools) -> Total:
    """Return the total of some rewards on the choices of the leader's region."""
    mdp, kept = arena.mdp, region.choices
    entries = kept.repeat(np.diff(mdp.entry_offsets)) & ~infinite[mdp.targets]
    counts = np.bincount(mdp.sources[kept], minlength=mdp.states)
    part = replace(
        mdp,
        choice_offsets=offsets_of(counts),
        entry_offsets=offsets_of(np.add.reduceat(entries.astype(np.int64), mdp.entry_offsets[:-1])[kept]),
        targets=mdp.targets[entries].astype(np.int32),
        probability_ids=mdp.probability_ids[entries],
    )
    return Total(
        mdp=part,
        leader=leader,
        leading=(arena.sides == leader) & (counts > 0),
        nature_leads=bool(mdp.ranges) and arena.nature == leader,
        policy=np.where(counts > 0, np.cumsum(kept)[region.policy] - 1, -1).astype(np.int32),
        rewards=rewards[kept],
        won=np.zeros_like(infinite),
        infinite=infinite,
    )
