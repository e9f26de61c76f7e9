"""One question to Storm about a model given as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.model.mdp import Mdp
from prism_safe.support.arrays import Bools, Ints


def number(value: Fraction) -> str:
    """Return a rational as text for a formula. Storm reads decimals of any length, but integers only up to 64 bits."""
    return f"{value.numerator}.0/{value.denominator}.0"


@dataclass(frozen=True, eq=False)
class StormQuery:
    """A formula with the model to check it on. The numbers are all doubles, or all `Fraction`s for exact arithmetic."""

    formula: str
    choice_offsets: Ints
    entry_offsets: Ints
    targets: Ints
    probabilities: NDArray[Any]
    labels: Mapping[str, Bools] = field(default_factory=dict)
    choice_rewards: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    state_rewards: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    initial: int = 0

    @classmethod
    def on(cls, mdp: Mdp, formula: str, exact: bool, **parts: Any) -> StormQuery:
        """Return the query of a formula on an MDP. `parts` are further fields, such as the labels."""
        probabilities = np.array(mdp.fractions, object)[mdp.probability_ids] if exact else mdp.probabilities
        return cls(formula, mdp.choice_offsets, mdp.entry_offsets, mdp.targets, probabilities, **parts)

    def with_last_state(self, successor: int) -> StormQuery:
        """Return the query with one more state, which steps to `successor` for certain and without a reward.

        The labels have to cover the new state already.
        """
        rewards = {name: np.append(vector, 0) for name, vector in self.choice_rewards.items()}
        return replace(self.with_draw({successor: Fraction(1)}), choice_rewards=rewards, initial=self.initial)

    def with_draw(self, starts: Mapping[int, Fraction]) -> StormQuery:
        """Return the query with a new initial state, which steps to the `starts` with their probabilities.

        The labels and the rewards have to cover the new state already.
        """
        probabilities = np.array(list(starts.values()), self.probabilities.dtype)
        return replace(
            self,
            choice_offsets=np.append(self.choice_offsets, self.choice_offsets[-1] + 1),
            entry_offsets=np.append(self.entry_offsets, self.entry_offsets[-1] + len(starts)),
            targets=np.append(self.targets, list(starts)),
            probabilities=np.append(self.probabilities, probabilities),
            initial=self.states,
        )

    @property
    def exact(self) -> bool:
        return self.probabilities.dtype == object

    @property
    def states(self) -> int:
        return len(self.choice_offsets) - 1
