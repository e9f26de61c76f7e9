"""The `Explorer`: a model that is given state by state. A reader for a new format or source implements this."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from prism_safe.language.semantics.scope import Scope
from prism_safe.language.syntax.properties import Property
from prism_safe.language.syntax.source import Place
from prism_safe.model.ranges import Range
from prism_safe.numerics.tolerances import FLOAT_FRACTIONS, SUM_OF_PROBABILITIES, UNNOTICED_SUM
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline

State = tuple[int | bool, ...]  # a value for each variable
Rewards = Mapping[str, Fraction | float]  # by the name of their structure. One that is left out is 0
NO_REWARDS: Rewards = MappingProxyType({})


class Request(NamedTuple):
    """What the user asks of a reader. The limits matter to one that does long work in one call."""

    constants: Mapping[str, object]  # as the user gave them. Some may be for a property file
    max_states: int
    deadline: Deadline


class Outcome(NamedTuple):
    """One thing that a choice may lead to. Several outcomes may have the same successor."""

    probability: Fraction | Range
    successor: State
    rewards: Rewards = NO_REWARDS


class Choice(NamedTuple):
    """An action in a state. The probabilities of its outcomes sum to exactly 1, which `normalised` sees to."""

    action: str  # "" for a choice without a name
    outcomes: Sequence[Outcome]
    rewards: Rewards = NO_REWARDS
    positions: Sequence[int] = ()  # of the outcomes in the user's list, if that may have further entries


class Explorer(ABC):
    """Gives the start states and the choices of each state, from which `explored.explore` builds a state space.

    The reader of a file sets the attributes in its constructor, since properties are checked against them first.
    Any other explorer may collect them on the way. The labels "init" and "deadlock" are built in, so they are not
    among the `label_names`.
    """

    name: str  # of the model, for messages
    variables: Sequence[str]
    label_names: Sequence[str] = ()
    reward_names: Sequence[str] = ()
    kind = "mdp"  # or "dtmc"
    has_intervals = False  # whether some probability is a `Range`
    has_ordered_outcomes = False  # whether the position of an outcome means the same in all states
    # Where a state or one of its choices has a negative reward in a structure, for commands that allow none.
    negative_at: Mapping[tuple[State, str], Place] = MappingProxyType({})
    scope: Scope | None = None  # declares all variables and labels itself, and perhaps constants and formulas
    properties: Sequence[Property] = ()  # the file's own, which stand in for a property file
    averaged_rewards: Sequence[str] = ()  # the structures in which a choice has the mean of its outcomes

    @abstractmethod
    def starts(self) -> Mapping[State, Fraction]:
        """Return the start states with their probabilities."""

    @abstractmethod
    def choices(self, state: State) -> Iterable[Choice]:
        """Return the choices of a state. One that has none is a deadlock, and gets a loop."""

    def labels(self, state: State) -> Collection[str]:
        """Return the labels that hold in a state."""
        return ()

    def rewards(self, state: State) -> Rewards:
        """Return the rewards for each step from a state."""
        return NO_REWARDS


@lru_cache(100_000, typed=True)
def as_rational(number: Fraction | float) -> Fraction:
    """Return the simple fraction that a float stands for, if one is within its rounding; else its shortest decimal."""
    if isinstance(number, numbers.Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    exact = Fraction(float(number))
    is_single = isinstance(number, np.float32) or float(np.float32(number)) == number
    for denominator, rounding in FLOAT_FRACTIONS[: 1 + is_single]:
        if (simple := exact.limit_denominator(denominator)) and abs(simple - exact) <= rounding * abs(exact):
            return simple
    return Fraction(repr(float(number)))


def normalised(probabilities: list[Fraction], what: str) -> tuple[list[Fraction], bool]:
    """Scale the probabilities of `what` to sum to 1. Also return whether they were off by more than rounding."""
    total = sum(probabilities, Fraction(0))
    if abs(total - 1) > SUM_OF_PROBABILITIES:
        raise Error(
            f"the probabilities of {what} sum to {float(total):.12g}, not 1; correct them, or divide each by their sum"
        )
    return probabilities if total == 1 else [p / total for p in probabilities], abs(total - 1) > UNNOTICED_SUM
