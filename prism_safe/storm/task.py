"""One question to Storm about a model given as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.mdp import Mdp


def number(value: Fraction) -> str:
    """A rational for a formula. Storm reads decimals of any length, but integers only up to 64 bits."""
    return f"{value.numerator}.0/{value.denominator}.0"


@dataclass(frozen=True, eq=False)
class Task:
    """The numbers are all doubles, or all `Fraction` objects for exact arithmetic."""

    formula: str
    groups: Ints
    rows: Ints
    targets: Ints
    probabilities: NDArray[Any]
    labels: Mapping[str, Bools] = field(default_factory=dict)
    choice_rewards: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    state_rewards: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    initial: int = 0

    @classmethod
    def on(cls, mdp: Mdp, formula: str, exact: bool, **parts: Any) -> Task:
        probabilities = np.array(mdp.fractions, object)[mdp.codes] if exact else mdp.probabilities
        return cls(formula, mdp.groups, mdp.rows, mdp.targets, probabilities, **parts)

    def with_last_state(self, successor: int) -> Task:
        """One more state, with one certain step and no reward. The labels have to cover it already."""
        return replace(
            self,
            groups=np.append(self.groups, self.groups[-1] + 1),
            rows=np.append(self.rows, self.rows[-1] + 1),
            targets=np.append(self.targets, successor),
            probabilities=np.append(self.probabilities, 1),
            choice_rewards={name: np.append(rewards, 0) for name, rewards in self.choice_rewards.items()},
        )

    @property
    def exact(self) -> bool:
        return self.probabilities.dtype == object

    @property
    def states(self) -> int:
        return len(self.groups) - 1
