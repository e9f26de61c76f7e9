"""The transition structure of an MDP, as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_safe.mdp.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Mdp:
    """State s has the choices `groups[s]:groups[s + 1]`, choice c the entries `rows[c]:rows[c + 1]`.

    Entry e leads to `targets[e]` with the exact probability `fractions[codes[e]]`. Those of a choice are
    positive, sum to exactly 1 and lead to different states.
    """

    initial: int
    groups: Ints  # int64
    rows: Ints  # int64
    targets: Ints  # int32
    codes: Ints  # int32
    fractions: tuple[Fraction, ...]

    @property
    def states(self) -> int:
        return len(self.groups) - 1

    @property
    def choices(self) -> int:
        return len(self.rows) - 1

    @property
    def transitions(self) -> int:
        return len(self.targets)

    @cached_property
    def probabilities(self) -> Floats:
        """Each entry's probability, rounded to the nearest double."""
        return np.array([p.numerator / p.denominator for p in self.fractions], np.float64)[self.codes]

    @cached_property
    def sources(self) -> Ints:
        """The state of each choice."""
        return np.repeat(np.arange(self.states, dtype=np.int32), np.diff(self.groups))

    def choices_of(self, state: int) -> range:
        return range(self.groups[state], self.groups[state + 1])

    def successors(self, choice: int) -> list[tuple[int, Fraction]]:
        """The exact distribution of a choice."""
        entries = slice(self.rows[choice], self.rows[choice + 1])
        pairs = zip(self.targets[entries].tolist(), self.codes[entries].tolist(), strict=True)
        return [(target, self.fractions[code]) for target, code in pairs]
