"""A model with its safety and performance properties, resolved to sets of states."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from pathlib import PurePath

from prism_safe.model.model import Model
from prism_safe.support.arrays import Bools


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
class Objective:
    """The expected cost of reaching `goal`: to be minimised, or to be kept within `bound`."""

    text: str
    goal: Bools
    reward: str | None  # None counts steps. The model may have only NAME_lower and NAME_upper
    bound: Threshold | None = None


@dataclass(frozen=True, eq=False)
class Specification:
    """The paper's ψ and φ. Without an objective, only a shield can be asked for."""

    objective: Objective | None
    constraints: tuple[Safety, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its properties: what `load` returns, and `learn`, `solve` and `shield` take.

    It has no public fields, and can be pickled.

    Example:
        >>> prism_safe.load("conflict.prism", properties=['P<=0.3 [ F "bad" ]'])
        <Problem on conflict.prism with 5 states: P<=0.3 [ F "bad" ]>
    """

    model: Model
    specification: Specification

    @property
    def safety(self) -> Safety:
        """The constraint, for code that handles exactly one."""
        (constraint,) = self.specification.constraints
        return constraint

    @property
    def objective(self) -> Objective | None:
        return self.specification.objective

    def with_objective(self, objective: Objective | None) -> Problem:
        return Problem(self.model, Specification(objective, self.specification.constraints))

    def __repr__(self) -> str:
        texts = " and ".join(item.text for item in (*self.specification.constraints, self.objective) if item)
        return f"<Problem on {PurePath(self.model.name).name} with {self.model.mdp.states} states: {texts}>"
