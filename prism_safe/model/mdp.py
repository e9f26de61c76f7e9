"""The transition structure of an MDP, as flat arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Bools, Floats, Ints, spread

_MOST_CUTS = 12  # the successors of one choice whose subsets are looked at


@dataclass(frozen=True, eq=False)
class Mdp:
    """An MDP with exact probabilities (Definition 1 of the paper), in compressed sparse rows.

    `choice_offsets` delimit the choices of each state, and `entry_offsets` the entries of each choice. Entry e leads to
    `targets[e]` with the probability `fractions[probability_ids[e]]`. The probabilities of a choice are positive, sum
    to exactly 1 and lead to different states. With `ranges`, they are just one of the distributions that may hold, and
    each step may have another. Where a range starts at 0, nature may be able to cut the transition.
    """

    initial: int
    choice_offsets: Ints  # int64
    entry_offsets: Ints  # int64
    targets: Ints  # int32
    probability_ids: Ints  # int32
    fractions: tuple[Fraction, ...]
    ranges: tuple[Range, ...] = ()  # for the first so many of the fractions; the others are certain

    @property
    def states(self) -> int:
        return len(self.choice_offsets) - 1

    @property
    def choices(self) -> int:
        return len(self.entry_offsets) - 1

    @property
    def transitions(self) -> int:
        return len(self.targets)

    @cached_property
    def probabilities(self) -> Floats:
        """Each entry's probability, rounded to the nearest double."""
        doubles = np.array([p.numerator / p.denominator for p in self.fractions], np.float64)
        return doubles[self.probability_ids]

    @cached_property
    def ends(self) -> list[tuple[Fraction, Fraction]]:
        """The least and the most that each of the fractions may really be."""
        certain = [(p, p) for p in self.fractions[len(self.ranges) :]]
        return [(one.low, one.high) for one in self.ranges] + certain

    @cached_property
    def may_cut(self) -> bool:
        """Whether a range starts at 0, so that a transition which is listed need not be possible."""
        return any(one.low == 0 for one in self.ranges)

    @cached_property
    def sources(self) -> Ints:
        """The state of each choice."""
        return np.repeat(np.arange(self.states, dtype=np.int32), np.diff(self.choice_offsets))

    def entry_sources(self) -> Ints:
        """Return the state that each entry leaves."""
        return np.repeat(self.sources, np.diff(self.entry_offsets))

    def entry_choices(self, entries: ArrayLike) -> Ints:
        """Return the choice to which each of some entries belongs."""
        return np.asarray(self.entry_offsets.searchsorted(entries, side="right") - 1)

    def entry_ranges(self, *, exact: bool = False) -> NDArray[Any]:
        """Return a row for each entry with the least and the most that its probability may be."""
        return np.array(self.ends, object if exact else np.float64)[self.probability_ids]

    @cached_property
    def longest_row(self) -> int:
        """The largest number of successors that a choice has."""
        return int(np.diff(self.entry_offsets).max(initial=0))

    def nearly_cut(self, slack: float) -> int | None:
        """Return a choice that only just fails to do without some successors, if there is one.

        Their ranges start at 0, and the upper ends of the others fall short of 1 by the `slack` for each at most.
        """
        if not self.may_cut:
            return None
        highs = [high for _, high in self.ends]
        if math.lcm(*{high.denominator for high in highs}) * self.longest_row * slack < 1:
            return None
        rows = np.split(self.probability_ids, self.entry_offsets[1:-1])
        for row, choice in {tuple(row.tolist()): choice for choice, row in enumerate(rows)}.items():
            sums = {sum(highs[i] for i in row)}
            for i in [i for i in row if self.ends[i][0] == 0][:_MOST_CUTS]:
                sums |= {total - highs[i] for total in sums if total >= 1}
            if any(0 < 1 - total <= len(row) * slack for total in sums):
                return choice
        return None

    def ancestors(self, targets: Bools, through: Bools | None = None) -> Bools:
        """Return the targets, and the states with a path to one on which all earlier states are `through`."""
        sources = self.entry_sources()
        edges = slice(None) if through is None else through[sources]
        return spread(targets, self.targets[edges], sources[edges])

    def choices_of(self, state: int) -> range:
        return range(self.choice_offsets[state], self.choice_offsets[state + 1])

    def successors(self, choice: int) -> list[tuple[int, Fraction]]:
        """Return each successor of a choice with its exact probability."""
        entries = slice(self.entry_offsets[choice], self.entry_offsets[choice + 1])
        pairs = zip(self.targets[entries].tolist(), self.probability_ids[entries].tolist(), strict=True)
        return [(target, self.fractions[code]) for target, code in pairs]
