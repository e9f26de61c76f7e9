"""A model with its safety and performance properties, resolved to sets of states."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from pathlib import PurePath

from prism_safe.mdp.arrays import Bools
from prism_safe.mdp.model import Model


@dataclass(frozen=True)
class Threshold:
    """An exact upper bound: `<= value`, or `< value` when strict."""

    value: Fraction
    strict: bool = False

    def admits(self, amount: Fraction | float) -> bool:
        return amount < self.value if self.strict else amount <= self.value


@dataclass(frozen=True, eq=False)
class Safety:
    """A bound on the probability of meeting `hazard` before `released`, within `steps` if given."""

    text: str
    bound: Threshold
    hazard: Bools
    released: Bools  # for `A U T`, the states in neither A nor T
    steps: int | None = None  # the last step at which a hazard counts; the initial state is step 0


@dataclass(frozen=True, eq=False)
class Performance:
    """The expected cost of reaching `goal`: to be minimised, or to be kept within `bound`."""

    text: str
    goal: Bools
    reward: str | None  # None counts steps. The model may have only NAME_lower and NAME_upper
    bound: Threshold | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """What `prism_safe.load` returns, and `learn`, `solve` and `shield` take. Its fields are private."""

    model: Model
    safety: Safety
    performance: Performance | None

    def __repr__(self) -> str:
        texts = " and ".join(item.text for item in (self.safety, self.performance) if item)
        return f"<Problem on {PurePath(self.model.name).name} with {self.model.mdp.states} states: {texts}>"
