"""An environment's own transition table as an explorer."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import replace
from fractions import Fraction
from typing import Any, NoReturn

import gymnasium
import numpy as np

from prism_safe.building.explorer import Choice, State
from prism_safe.building.steps.explorer import FORM, StepExplorer, probability
from prism_safe.gym.wrappers import name_of
from prism_safe.model.origin import Origin, StepFunctions
from prism_safe.model.variables import Values
from prism_safe.support.errors import Error


class NeedsInfo(BaseException):
    """A label or a cost has asked for the `info` of a step, which no table has."""


class _NoInfo(Mapping[str, Any]):
    def _refuse(self, *_: object) -> NoReturn:
        raise NeedsInfo

    __getitem__ = __iter__ = __len__ = _refuse


def has_table(env: Any) -> bool:
    """Return whether the innermost environment lists its transitions and its start states."""
    return hasattr(env.unwrapped, "P") and hasattr(env.unwrapped, "initial_state_distrib")


class TableExplorer(StepExplorer):
    """Reads `P` and `initial_state_distrib` of the innermost environment."""

    def __init__(self, env: Any, functions: StepFunctions) -> None:
        super().__init__(name_of(env), functions)
        self._core, self._states = env.unwrapped, getattr(env.unwrapped, "observation_space", None)

    def starts(self) -> dict[State, Fraction]:
        what, shares = f"{self.name}.initial_state_distrib", self._core.initial_state_distrib
        try:
            pairs = (
                shares.items()
                if isinstance(shares, Mapping)
                else enumerate(np.asarray(shares), _first_of(shares, self._states))
            )
            weights = {self.begun(_whole(state)): probability(p + 0) for state, p in pairs if p != 0}
        except (TypeError, ValueError):
            raise Error(f"{what} has to list the probability of starting in each state; correct it") from None
        return dict(zip(weights, self.scaled(list(weights.values()), what), strict=True))

    def rows(self, values: Values) -> list[Choice]:
        (state,), space, rows = values, self._core.action_space, []
        for action in range(int(space.start), int(space.start + space.n)):
            what = f"{self.name}.P[{state}][{action}]"
            try:
                listed = _at(_at(self._core.P, state, self._states), action, space)
                entries = [(p, _whole(successor), reward, done) for p, successor, reward, done in listed]
            except LookupError:  # the state does not have this action
                continue
            except (TypeError, ValueError, OverflowError):
                raise Error(f"{what} has to be {FORM}; correct the table") from None
            rows += [self.listed(values, action, entries, what, _NoInfo())] if entries else []
        if not rows:
            raise Error(f"{self.name}.P has no transitions for state {state}, which can be reached; add them")
        return rows

    def completed(self, origin: Origin) -> Origin:
        return replace(origin, is_table=True)


def _first_of(items: Any, space: Any) -> int:
    """Return the element that a list's first item stands for. That is the space's first, if it has one for each."""
    is_listed = isinstance(items, Sized) and not isinstance(items, Mapping)
    return (
        int(space.start)
        if is_listed and isinstance(space, gymnasium.spaces.Discrete) and len(items) == space.n
        else 0
    )


def _at(items: Any, element: int, space: Any) -> Any:
    index = element - _first_of(items, space)
    if index < 0 and not isinstance(items, Mapping):  # which Python would count from the end
        raise IndexError
    return items[index]


def _whole(number: Any) -> int:
    if int(number) != number:
        raise ValueError
    return int(number)
