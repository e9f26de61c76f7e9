"""One question to Storm about a model given as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from numpy.typing import NDArray

from prism_safe.mdp.arrays import Bools, Ints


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

    @property
    def exact(self) -> bool:
        return self.probabilities.dtype == object

    @property
    def states(self) -> int:
        return len(self.groups) - 1
