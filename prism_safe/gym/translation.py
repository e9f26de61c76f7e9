"""Between an environment's observations and actions, and the model's states and choices."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import gymnasium

from prism_safe.gym.environment import PrismEnv
from prism_safe.gym.states import VOID, FoundStates, NamedStates, StateOf, StepResult, Unknown
from prism_safe.gym.wrappers import (
    WatchedSteps,
    acting,
    active_layers,
    known_change,
    layers,
    name_of,
    not_the_model,
    wrapped_in,
)
from prism_safe.model.model import Model
from prism_safe.model.names import UNNAMED, action_name, check_start
from prism_safe.model.origin import Origin
from prism_safe.model.problem import Problem
from prism_safe.shields.turns import PASS, agent_actions
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, notice, suggestion

_MAPPINGS = dict, Mapping  # the first is much quicker to test


class Translation:
    """Takes the model's choices in an environment. An action's position counts from the first of its space."""

    def __init__(
        self, problem: Problem, env: Any, state_of: StateOf | None, actions: Sequence[str | None] | None
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise Error(f"expected a Gymnasium environment, not {env!r}; make one with gymnasium.make(...)")
        if not isinstance(env.action_space, gymnasium.spaces.Discrete):
            raise Error(f"the action space has to be Discrete, not {env.action_space}; wrap the environment")
        if wrapped_in(env, gymnasium.wrappers.Autoreset):
            raise Error("Autoreset hides where an episode starts; leave it out, or put it outside Shielded")
        model = self._model = problem.model
        self._names, self._numbers = agent_actions(model)
        self.size, self.first = int(env.action_space.n), int(env.action_space.start)
        if isinstance(actions, Iterable) and not isinstance(actions, str | Mapping):
            actions = [str(one) if isinstance(one, numbers.Integral) else one for one in actions]
        # A `PrismEnv` shows the model's own states, unless it is the environment that was explored.
        is_simulated = isinstance(env.unwrapped, PrismEnv) and env.unwrapped._problem.model.name == model.name
        self.simulator: PrismEnv | None = env.unwrapped if is_simulated else None  # type: ignore[assignment]
        origin = None if is_simulated else model.origin
        core = _core(model, origin, env)
        own_actions = self._own_actions(origin, env, core) if actions is None else actions
        state_of = state_of or _own_state(origin, env)
        if not callable(state_of) or own_actions is None:
            raise Error(
                f"say how the environment relates to {model.name}: state_of=... turns an observation "
                f"into values for {listing(origin.variables.names if origin else model.variables)}, and actions=[...] "
                f"names its actions in order, from {listing(self._names)}"
            )
        self._positions = _positions(model, self._names, own_actions, self.size)
        self._env, self._watched = env, core and _watched(model, env, core, actions)
        objective = problem.objective
        structure, sign = (objective.reward, objective.sign) if objective else (None, 1)
        self.states = (
            FoundStates(model, origin, state_of, structure, sign) if origin else NamedStates(model, state_of)
        )

    def _own_actions(self, origin: Origin | None, env: Any, core: Any) -> list[str | None] | None:
        """Return the model's names for the environment's actions, if they are known without being given."""
        outside = list(layers(env))[: -len(list(layers(core))) or None] if core else list(layers(env))
        if any(isinstance(layer, gymnasium.ActionWrapper) for layer in outside):  # which may renumber them
            return None
        if origin is not None:
            own = [str(action) for action in range(self.first, self.first + self.size)]
        else:
            own = list(env.unwrapped.actions) if isinstance(env.unwrapped, PrismEnv) else []
        return (
            [name if name in self._names else None for name in own] if set(own) & set(self._names) else None
        )

    def start(self, observation: Any) -> int:
        """Return the state that an episode starts in. One that the model does not start in is `Unknown`."""
        state = self.states.start(observation)
        try:
            check_start(self._model, state)
        except Error as error:
            raise Unknown(str(error)) from None
        return state

    def take(self, choice: int, position: int) -> StepResult:
        """Take the action at a position, which stands for a choice, and return what the environment's `step` does."""
        result: StepResult = checked((self._watched or self._env.step)(self.first + position), "step", 5)
        if result[4].get("replaced") is True:  # another action has its own risk and its own cost
            raise Error(
                f"the environment replaced {self._model.describe_choice(choice)}, but the guarantee needs it "
                "taken; give an environment without Shielded that has the model's actions"
            )
        return result

    def after_turn(self, state: int, result: StepResult) -> tuple[int, list[int]]:
        """Return the state after another player's turn in a state, and that player's choices that can lead there."""
        model, mdp, entered = self._model, self._model.mdp, self.states.start(result[0])
        offsets = mdp.entry_offsets
        choices = [
            c for c in mdp.choices_of(state) if entered in mdp.targets[offsets[c] : offsets[c + 1]].tolist()
        ]
        if not choices:
            raise Unknown(
                f"the environment moved to {model.describe(entered)} after another player's turn in state "
                f"{model.describe(state)}, but {model.name} rules out such a transition; {VOID}"
            )
        return entered, choices

    def position(self, choice: int) -> int | None:
        """Return the position of the action for a choice, or None if the environment has no such action."""
        return self._positions[self._numbers.item(choice)]

    def lacks(self, choice: int) -> Error:
        state = self._model.describe(self._model.mdp.sources[choice])
        if self._model.is_opposed(self._model.mdp.sources[choice]):
            return Error(
                f"the environment has no action {PASS!r}, which the agent takes at another player's turn, as in state "
                f"{state}; name it in actions=[...]"
            )
        return Error(
            f"the environment has no action {self._names[self._numbers[choice]]!r}, which is needed in state "
            f"{state}; name it in actions=[...], or remove it from {self._model.name}"
        )


class GymSystem:
    """An environment as the `System` that `learn` runs its episodes in.

    After another player's turn, `taken` is the choice of that player if `info["action"]` names it. Else it is None.
    """

    def __init__(
        self, problem: Problem, env: Any, state_of: StateOf | None, actions: Sequence[str | None] | None
    ) -> None:
        self._env, self._translation = env, Translation(problem, env, state_of, actions)
        self._model, self._state = problem.model, -1
        self.taken: int | None = None

    def reset(self, seed: int | None) -> int:
        self._state, self.taken = self._translation.start(self._env.reset(seed=seed)[0]), None
        return self._state

    def step(self, choice: int) -> tuple[int, float, bool, bool]:
        """Take a choice, or with -1 pass. Return the state, the cost, and whether it terminated or was truncated."""
        translation, before, self.taken = self._translation, self._state, None
        if is_theirs := self._model.is_opposed(before):
            choice = self._model.mdp.choices_of(before)[0]  # each of them is `pass` to the agent
        assert choice >= 0, "the agent cannot pass at its own turn"
        if (position := translation.position(choice)) is None:
            raise translation.lacks(choice)
        result = translation.take(choice, position)
        if is_theirs:
            self._state, possible = translation.after_turn(before, result)
            self.taken = self._named(before, possible, result[4].get("action"))
        else:
            self._state = translation.states.successor(choice, result)
        return self._state, translation.states.cost(result), bool(result[2]), bool(result[3])

    def _named(self, state: int, possible: list[int], name: object) -> int | None:
        """Return the choice of a state that has a name, or None. One that is not among the `possible` is `Unknown`."""
        model = self._model
        for choice in model.mdp.choices_of(state) if isinstance(name, str) else ():
            if action_name(model, choice) != name:
                continue
            if choice not in possible:
                raise Unknown(
                    f"the environment moved to {model.describe(self._state)} after {model.describe_choice(choice)}, "
                    f"but {model.name} rules out such a transition; {VOID}"
                )
            return choice
        return None


def checked(result: Any, method: str, length: int) -> Any:
    """Return what a method of an environment has given, if that has so many items and ends with an `info`."""
    try:
        if len(result) == length and isinstance(result[-1], _MAPPINGS):
            return result
    except (TypeError, LookupError):
        pass
    raise Error(
        f"the environment's {method}() gave {str(result)[:200]}; as Gymnasium asks, it has to give {length} values, "
        "of which the last is a dictionary"
    )


def _own_state(origin: Origin | None, env: Any) -> StateOf | None:
    """Return the function from an observation to a state, if it is known without being given."""
    if origin is None:
        return env.unwrapped._valuation if isinstance(env.unwrapped, PrismEnv) else None
    if (function := origin.functions.state) is None:
        return lambda observation: observation
    # The function is for the environment as `from_env` got it, which may have been wrapped further since.
    as_given = [*layers(env), env.unwrapped][-len(origin.wrappers or ()) - 1 :][0]
    return lambda _: function(as_given)


def _core(model: Model, origin: Origin | None, env: Any) -> Any:
    """Return the layer of the environment that the model describes, or None if it may be one of the whole."""
    if origin is not None and origin.wrappers is not None:
        for core in env.unwrapped, *reversed(list(layers(env))):
            if acting(core) == origin.dynamics:
                return _unaltered(env, core)
        raise Error(
            f"{model.name} was explored with the wrappers {listing(origin.dynamics)}, but this environment has "
            f"{listing(acting(env))}; give the environment as from_env got it"
        )
    if isinstance(env.unwrapped, PrismEnv) or hasattr(env.unwrapped, "P"):
        return _unaltered(env, env.unwrapped)
    if change := known_change(env):
        notice("%s; the guarantee holds only if %s describes that too", change, model.name)
    return None


def _unaltered(env: Any, core: Any) -> Any:
    if change := known_change(env, core):
        raise not_the_model(change)
    return core


def _watched(model: Model, env: Any, core: Any, actions: Sequence[str | None] | None) -> WatchedSteps | None:
    """Return a watch on the environment's steps, if wrappers might change them. `actions` are the user's, if any."""
    if len(active_layers(env)) == len(active_layers(core)):
        return None
    space = env.action_space
    inner_actions = {action: action for action in range(space.start, space.start + space.n)}
    if actions is not None:
        is_own = model.origin is not None and model.name == name_of(env)
        numbers = {name: int(name) for name in model.action_names if name} if is_own else {}
        if isinstance(core, PrismEnv) and core._problem.model is model:
            numbers = {name: number for number, name in enumerate(core.actions)}
        pairs = zip(inner_actions, actions, strict=True)
        inner_actions = {action: numbers[name] for action, name in pairs if name in numbers}
    return WatchedSteps(env, core, inner_actions)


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
