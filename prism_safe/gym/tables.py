"""A problem from an environment's own transition table."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sized
from fractions import Fraction
from typing import Any

import gymnasium
import numpy as np

from prism_safe.building.explorer import Choice, Outcome, State, as_rational, normalised
from prism_safe.building.table import REWARD, TableExplorer, from_table
from prism_safe.gym.probing import first_change
from prism_safe.gym.translation import name_of
from prism_safe.gym.wrappers import known_change, layers
from prism_safe.model.problem import Problem
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice

Hazard = Callable[[int, int, int, float], object]
_FORM = "a list of (probability, successor, reward, terminated)"


def from_env(
    env: gymnasium.Env[Any, Any],
    hazard: Hazard | None = None,
    risk: float | None = None,
    *,
    horizon: float | None = None,
) -> Problem:
    """The problem of maximising an episode's expected return, with a bound on the probability of a hazard in it.

    It reads `P` and `initial_state_distrib` of `env.unwrapped`. `Shielded` and `learn` then need no `state_of` or
    `actions`. A state is `{"state": observation}`, and an action's name is its number. A wrapper that changes the
    rewards or the steps is an `Error`, since the table does not show that.

    Args:
        env: An environment such as Gymnasium's FrozenLake, CliffWalking or Taxi.
        hazard: Says of a state, an action, the successor and the reward whether that transition is to be avoided.
        risk: The bound on the probability that an episode has such a transition.
        horizon: The most steps of an episode. By default the environment's time limit; `math.inf` for none.

    Example:
        >>> import gymnasium
        >>> from prism_safe.gym import from_env
        >>> env = gymnasium.make("CliffWalking-v1")
        >>> problem = from_env(env, hazard=lambda state, action, successor, reward: reward == -100, risk=0)
        >>> round(prism_safe.solve(problem).lower, 6)
        -13.0
    """
    if not isinstance(env, gymnasium.Env):
        raise Error(f"expected a Gymnasium environment, not {env!r}; make one with gymnasium.make(...)")
    if (hazard is None) != (risk is None) or not (hazard is None or callable(hazard)):
        raise Error(
            "give hazard=lambda state, action, successor, reward: ... and its risk=... together, or neither"
        )
    if risk is not None and not (isinstance(risk, numbers.Real) and 0 <= risk <= 1):
        raise Error(f"risk has to be a probability, from 0 to 1, not {risk!r}")
    reader = _Reader(env, hazard)
    bound = None if risk is None else as_rational(risk)
    problem = from_table(reader, bound, _horizon(env, horizon))
    if change := known_change(env) or first_change(env, problem.model):
        raise Error(
            f"{change}, which the table of {reader.name} does not show; give from_env the environment without "
            "that wrapper, or one whose table P has the change"
        )
    if reader.rescaled:
        notice(
            "the probabilities of %s do not quite sum to 1, so each is divided by their sum",
            reader.rescaled[0],
        )
    return problem


def _horizon(env: Any, given: float | None) -> int | None:
    if given is None:
        limits = [
            layer._max_episode_steps
            for layer in layers(env)
            if isinstance(layer, gymnasium.wrappers.TimeLimit)
        ]
        return min(limits, default=None)
    if given != math.inf and not (isinstance(given, numbers.Integral) and given > 0):
        raise Error(f"horizon has to be a positive whole number, or math.inf for none, not {given!r}")
    return None if given == math.inf else int(given)


class _Reader(TableExplorer):
    def __init__(self, env: Any, hazard: Hazard | None) -> None:
        self._core, self._hazard = env.unwrapped, hazard
        self.name = name_of(env)
        self.rescaled: list[str] = []
        self._rows: dict[int, list[Choice]] = {}  # several states of the model stand for one of the table
        if not hasattr(self._core, "P") or not isinstance(self._core.action_space, gymnasium.spaces.Discrete):
            raise Error(
                f"{self.name} has no table of transitions. Give it Discrete actions and P[state][action], {_FORM}; "
                "or write a PRISM model of it, and give Shielded and learn state_of=... and actions=[...]"
            )
        if getattr(self._core, "fickle_passenger", False):
            raise Error(
                f"{self.name} changes the destination outside its table; make it with fickle_passenger=False"
            )

    def starts(self) -> dict[State, Fraction]:
        what = f"{self.name}.initial_state_distrib"
        try:
            shares = self._core.initial_state_distrib
            first = _first_of(shares, getattr(self._core, "observation_space", None))
            pairs = shares.items() if isinstance(shares, Mapping) else enumerate(np.asarray(shares), first)
            weights: dict[State, Fraction] = {
                (_whole(state), False, False): _probability(p) for state, p in pairs if p != 0
            }
        except (AttributeError, TypeError, ValueError):
            raise Error(
                f"{what} has to list the probability of starting in each state; add or correct it"
            ) from None
        return dict(zip(weights, self._normalised(list(weights.values()), what), strict=True))

    def rows(self, state: int) -> list[Choice]:
        if state in self._rows:
            return self._rows[state]
        space = self._core.action_space
        actions = range(int(space.start), int(space.start + space.n))
        if not (
            rows := [Choice(str(action), row) for action in actions if (row := self._outcomes(state, action))]
        ):
            raise Error(f"{self.name}.P has no transitions for state {state}, which can be reached; add them")
        return self._rows.setdefault(state, rows)

    def _outcomes(self, state: int, action: int) -> list[Outcome]:
        what = f"{self.name}.P[{state}][{action}]"
        try:
            rows = _at(self._core.P, state, getattr(self._core, "observation_space", None))
            listed = _at(rows, action, self._core.action_space)
        except LookupError:  # the state does not have this action
            return []
        except TypeError:
            raise Error(f"{what} has to be {_FORM}; correct the table") from None
        try:
            entries = [
                (_probability(p), _whole(t), float(r), bool(done)) for p, t, r, done in listed if p != 0
            ]
        except (TypeError, ValueError, OverflowError):
            raise Error(
                f"{what} has to be {_FORM}, with no negative probability; it is {str(listed)[:200]}"
            ) from None
        if not all(math.isfinite(reward) for _, _, reward, _ in entries):
            raise Error(f"{what} has a reward that is not finite; correct it")
        probabilities = self._normalised([entry[0] for entry in entries], what) if len(listed) else []
        is_hazard = self._hazard or (lambda *_: False)
        return [
            Outcome(p, (successor, bool(is_hazard(state, action, successor, reward)), done), {REWARD: reward})
            for p, (_, successor, reward, done) in zip(probabilities, entries, strict=True)
        ]

    def _normalised(self, probabilities: list[Fraction], what: str) -> list[Fraction]:
        probabilities, is_rescaled = normalised(probabilities, what)
        self.rescaled += [what] * is_rescaled
        return probabilities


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


def _probability(number: Any) -> Fraction:
    if not 0 <= number < math.inf:
        raise ValueError
    return as_rational(number)


def _whole(number: Any) -> int:
    if int(number) != number:
        raise ValueError
    return int(number)
