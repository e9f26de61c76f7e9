"""Between an environment's observations and actions, and the model's states and choices."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from prism_safe.gym.environment import PrismEnv
from prism_safe.gym.wrappers import WatchedSteps, active_layers, known_change, not_the_model, wrapped_in
from prism_safe.learning.episodes.external import System
from prism_safe.model.model import Model
from prism_safe.model.names import UNNAMED, action_numbers, find_state
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import SINGLE_PRECISION
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, notice, suggestion

StateOf = Callable[[Any], Any]
_WHOLE, _REAL = (int, np.integer), (int, float, np.number)
_REMEMBERED_STEPS = 200_000
VOID = "the guarantee holds only if they agree"


class Translation:
    """Actions are given by their position in the environment's space."""

    def __init__(
        self, model: Model, env: Any, state_of: StateOf | None, actions: Sequence[str | None] | None
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise Error(f"expected a Gymnasium environment, not {env!r}; make one with gymnasium.make(...)")
        if not isinstance(env.action_space, gymnasium.spaces.Discrete):
            raise Error(f"the action space has to be Discrete, not {env.action_space}; wrap the environment")
        if wrapped_in(env, gymnasium.wrappers.Autoreset):
            raise Error("Autoreset hides where an episode starts; leave it out, or put it outside Shielded")
        names, self._numbers = action_numbers(model)
        if isinstance(actions, Iterable) and not isinstance(actions, str | Mapping):
            actions = [str(one) if isinstance(one, numbers.Integral) else one for one in actions]
        if change := known_change(env) if has_model_inside(env) else None:
            raise not_the_model(change)
        given = actions
        if isinstance(env.unwrapped, PrismEnv):
            state_of = state_of or env.unwrapped._valuation
            if actions is None and not wrapped_in(env, gymnasium.ActionWrapper):  # which may renumber them
                actions = [name if name in names else None for name in env.unwrapped.actions]
        self._from_table = model.outcome_rewards is not None and not isinstance(env.unwrapped, PrismEnv)
        if self._from_table:
            state_of, space = state_of or _as_it_is, env.action_space
            if actions is None and not wrapped_in(env, gymnasium.ActionWrapper):
                actions = [
                    str(a) if str(a) in names else None
                    for a in range(int(space.start), int(space.start + space.n))
                ]
        if not callable(state_of) or actions is None:
            raise Error(
                f"say how the environment relates to {model.name}: state_of=... turns an observation "
                f"into values for {listing(model.variables)}, and actions=[...] names its actions in order, "
                f"from {listing(names)}"
            )
        self._model, self._state_of, self._names = model, state_of, names
        self.size, self.first = int(env.action_space.n), int(env.action_space.start)
        self._positions = _positions(model, names, actions, self.size)
        self._env, self._watched = env, _watched(model, env, given)
        self._successors: dict[tuple[Any, ...], int] = {}

    def step(self, action: int) -> Any:
        """Take one of the environment's actions, and return what its `step` does."""
        return (self._watched or self._env.step)(action)

    def state(self, observation: Any) -> int:
        """The one that an episode starts in."""
        return self._found(self._valuation(observation))

    def successor(self, choice: int, observation: Any, reward: Any, terminated: bool) -> int:
        """Return the state that a step has entered. In a model from a table, it says whether the step was a hazard."""
        if (
            self._state_of is not _as_it_is
            or not isinstance(observation, _WHOLE)
            or not isinstance(reward, _REAL)
        ):
            return self._successor(choice, observation, reward, terminated)
        if (key := (choice, observation, reward, bool(terminated))) not in self._successors:
            if len(self._successors) > _REMEMBERED_STEPS:
                self._successors.clear()
            self._successors[key] = self._successor(choice, observation, reward, terminated)
        return self._successors[key]

    def _successor(self, choice: int, observation: Any, reward: Any, terminated: bool) -> int:
        valuation, model, mdp = self._valuation(observation), self._model, self._model.mdp
        if model.twins and isinstance(
            valuation, Mapping
        ):  # the choice alone says whether the run has settled
            entered = mdp.targets[mdp.entry_offsets[choice]]
            valuation = {name: model.variables[name][entered].item() for name in model.defaults} | dict(
                valuation
            )
        if model.outcome_rewards is None or not self._from_table:
            return self._found(valuation)
        states, done, first = (
            model.variables["state"],
            model.variables["done"],
            int(mdp.entry_offsets[choice]),
        )
        targets = enumerate(mdp.targets[first : mdp.entry_offsets[choice + 1]].tolist(), start=first)
        fitting = {
            t: model.varying_rewards.get(e, (model.outcome_rewards[e],))
            for e, t in targets
            if states[t] == valuation["state"] and done[t] == terminated
        }
        if len(fitting) > 1:
            fitting = {
                t: own
                for t, own in fitting.items()
                if any(math.isclose(one, _number(reward), rel_tol=SINGLE_PRECISION) for one in own)
            }
            if len(fitting) != 1:
                raise Error(
                    f"after {model.describe_choice(choice)}, only the reward tells whether the step was a hazard, "
                    f"and {reward} is not in the table; put wrappers that change rewards outside Shielded, "
                    "or let the hazard depend on the states"
                )
        return next(iter(fitting)) if fitting else self._found({**valuation, "done": bool(terminated)})

    def _valuation(self, observation: Any) -> Any:
        valuation = self._state_of(observation)
        if not self._from_table or (isinstance(valuation, Mapping) and "state" in valuation):
            return valuation
        if not isinstance(valuation, numbers.Integral):
            raise Error(
                f"the observation {str(valuation)[:60]} is no state of the table; put wrappers that change "
                "observations outside Shielded, or give state_of=... to turn one into its number"
            )
        return {"state": int(valuation)}

    def _found(self, valuation: Any) -> int:
        try:
            return find_state(self._model, valuation)
        except Error as error:
            raise Error(
                f"the environment is in a state that the model does not have, and {VOID}: {error}"
            ) from None

    def position(self, choice: int) -> int | None:
        """None if the environment has no such action."""
        return self._positions[self._numbers.item(choice)]

    def check_taken(self, choice: int, info: dict[str, Any]) -> None:
        """Another action than the one asked for would have its own risk and its own cost."""
        if info.get("replaced") is True:
            raise Error(
                f"the environment replaced {self._model.describe_choice(choice)}, but the guarantee needs it "
                "taken; give an environment without Shielded that has the model's actions"
            )

    def lacks(self, choice: int) -> Error:
        state = self._model.describe(self._model.mdp.sources[choice])
        return Error(
            f"the environment has no action {self._names[self._numbers[choice]]!r}, which is needed in state "
            f"{state}; name it in actions=[...], or remove it from {self._model.name}"
        )


def as_system(
    problem: Problem, environment: Any, state_of: StateOf | None, actions: Sequence[str | None] | None
) -> System:
    return _GymSystem(environment, Translation(problem.model, environment, state_of, actions))


@dataclass(frozen=True)
class _GymSystem:
    env: Any
    translation: Translation

    def reset(self, seed: int | None) -> int:
        observation, _ = self.env.reset(seed=seed)
        return self.translation.state(observation)

    def step(self, choice: int) -> tuple[int, float, bool, bool]:
        if (position := self.translation.position(choice)) is None:
            raise self.translation.lacks(choice)
        observation, reward, terminated, truncated, info = self.translation.step(
            self.translation.first + position
        )
        self.translation.check_taken(choice, info)
        cost = 0.0 - _number(reward) - info.get("failure_cost", 0.0)  # which is known, and not learned
        return (
            self.translation.successor(choice, observation, reward, terminated),
            cost,
            bool(terminated),
            bool(truncated),
        )


def _as_it_is(observation: Any) -> Any:
    return observation


def _number(reward: Any) -> float:
    try:
        return float(reward)
    except (TypeError, ValueError):
        raise Error(f"the environment gave the reward {reward!r}; a reward has to be one number") from None


def _watched(model: Model, env: Any, actions: Sequence[str | None] | None) -> WatchedSteps | None:
    """Return a watch on the environment's steps, if wrappers might change them. `actions` are the user's, if any."""
    core, space = env.unwrapped, env.action_space
    if not has_model_inside(env):  # the model may be one of the wrapped system
        if change := known_change(env):
            notice("%s; the guarantee holds only if %s describes that too", change, model.name)
        return None
    is_own_table = model.outcome_rewards is not None and model.name == name_of(env)
    if not active_layers(env):
        return None
    inner_actions = {action: action for action in range(space.start, space.start + space.n)}
    if actions is not None:
        numbers = {name: int(name) for name in model.action_names if name} if is_own_table else {}
        if isinstance(core, PrismEnv) and core._problem.model is model:
            numbers = {name: number for number, name in enumerate(core.actions)}
        pairs = zip(inner_actions, actions, strict=True)
        inner_actions = {action: numbers[name] for action, name in pairs if name in numbers}
    return WatchedSteps(env, inner_actions)


def has_model_inside(env: Any) -> bool:
    """Return whether the innermost environment states its own transitions, so that a model is one of that."""
    return isinstance(env.unwrapped, PrismEnv) or hasattr(env.unwrapped, "P")


def name_of(env: Any) -> str:
    """Return the name that a model from this environment's table has."""
    core = env.unwrapped
    return core.spec.id if core.spec else type(core).__name__


def _positions(
    model: Model, names: Sequence[str], actions: Sequence[str | None], size: int
) -> list[int | None]:
    """For each of the model's names, where it stands among the environment's actions."""
    if (
        isinstance(actions, str | Mapping)
        or not isinstance(actions, Iterable)
        or len(actions := list(actions)) != size
    ):
        raise Error(
            f"actions has to be a list of {size} names, one for each of the environment's, not {actions!r}"
        )
    given = [UNNAMED if action == "" else action for action in actions]
    for action in given:
        if action is not None and action not in names and action not in model.action_names:
            hint = suggestion(
                str(action), names, f"its actions are {listing(names)}, and None stands for any other"
            )
            raise Error(f"actions: {model.name} has no action {action!r}; {hint}")
        if action not in names and (shared := [name for name in names if name.startswith(f"{action}#")]):
            raise Error(
                f"actions: several choices of one state are named {action}; they go by {listing(shared)}"
            )
        if action is not None and given.count(action) > 1:
            raise Error(f"actions: {action!r} is given twice; each action needs its own name")
    known = (name if name in given else model.twins.get(name, name) for name in names)
    return [given.index(name) if name in given else None for name in known]
