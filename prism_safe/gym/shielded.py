"""The wrapper that keeps any agent inside a shield."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, Literal, SupportsFloat

import gymnasium
import numpy as np

from prism_safe.api.schedulers import Shield, table_of
from prism_safe.gym.environment import action_index
from prism_safe.gym.translation import VOID, StateOf, Translation
from prism_safe.model.names import check_start
from prism_safe.shields import runtime
from prism_safe.shields.runtime import Distribution, Part, RuntimeShield, describe
from prism_safe.shields.watch import Watch
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error

# The draws have to be independent of the environment's, and of those of any generator that it spawns.
_STREAM = 2**32 - 1


class Shielded(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Follows an environment in the model, and lets only those actions through that the shield allows.

    `info` gains `action_mask`, `phase` and any `budget`, and after a step `replaced` and the `action` that was taken.
    A state or a transition that the model lacks is an `Error`, and more violations than chance allows give a warning.
    For a problem from `from_env`, an episode is truncated at the horizon.

    Args:
        env: Any environment with a `Discrete` action space.
        shield: From `prism_safe.shield`, `Shield.load` or a `Result`.
        state_of: Turns an observation into values of the model's variables.
        actions: The model's name for each action, or None for one that it lacks. Neither is needed for a
            `PrismEnv`, or for a problem from `from_env`.
        on_forbidden: "replace" takes an allowed action; "raise" gives an `Error` and leaves the episode as it was.
        observe_budget: An observation becomes a dictionary of the `observation` and the `budget` that is left.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> env = Shielded(PrismEnv(problem), prism_safe.shield(problem, forbid="a"))
        >>> observation, info = env.reset(seed=0)
        >>> env.step(env.unwrapped.actions.index("a"))[4]["replaced"]
        True
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        shield: Shield,
        state_of: StateOf | None = None,
        actions: Sequence[str | None] | None = None,
        on_forbidden: Literal["replace", "raise"] = "replace",
        observe_budget: bool = False,
    ) -> None:
        if not isinstance(shield, Shield):
            raise Error(f"expected a shield, not {shield!r}; use prism_safe.shield(...) or Shield.load(...)")
        if on_forbidden not in ("replace", "raise"):
            raise Error(f'on_forbidden has to be "replace" or "raise", not {on_forbidden!r}')
        self._shield: RuntimeShield = table_of(shield)
        self._raises = on_forbidden == "raise"
        self._model = self._shield.problem.model
        self._translation = Translation(self._model, env, state_of, actions)
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            shield=shield,
            state_of=state_of,
            actions=actions,
            on_forbidden=on_forbidden,
            observe_budget=observe_budget,
            _disable_deepcopy=True,
        )
        gymnasium.Wrapper.__init__(self, env)
        self._observes_budget = bool(observe_budget)
        if observe_budget:
            spaces = {"observation": env.observation_space, "budget": _budget_space(self._shield)}
            self.observation_space = gymnasium.spaces.Dict(spaces)
        self._random = np.random.default_rng()
        self._place: runtime.Place | None = None  # None while it does not know where the environment is
        self._allowed: dict[int, Part] = {}  # the model's choice for each allowed action
        self._mixes: list[Distribution] = []
        self._watch, self._warned = Watch(self._shield.problem), False
        # The risk of a problem from a table is that of a whole episode, and the shield ends at the horizon.
        objective, self._steps = self._shield.problem.objective, 0
        self._horizon = objective.horizon if objective and self._model.outcome_rewards is not None else None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, which has to begin in an initial state of the model."""
        self._place, self._steps = None, 0
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
        check_start(self._model, state := self._translation.state(observation))
        self._watch.episodes += 1
        self._count_violations(runtime.BEFORE, state, False)
        info = info | self._enter(self._shield.start(state), over=False)
        return self._observed(observation, info), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Take the action if the shield allows it, and else one that it does."""
        place, wanted, mdp = self._current(), action_index(action, self.action_space), self._model.mdp
        part = self._allowed[wanted] if wanted in self._allowed else self._replacement(place, wanted)
        choice = part.choice
        taken, self._place = self._position(choice), None
        observation, reward, terminated, truncated, info = self._translation.step(
            self._translation.first + taken
        )
        self._translation.check_taken(choice, info)
        state = self._translation.successor(choice, observation, reward, terminated)
        if state not in mdp.targets[mdp.entry_offsets[choice] : mdp.entry_offsets[choice + 1]]:
            raise Error(
                f"the environment moved to {self._model.describe(state)} after "
                f"{self._model.describe_choice(choice)}, which {self._model.name} rules out; {VOID}"
            )
        self._count_violations(place, state, part.gives_up)
        self._steps += 1
        truncated = truncated or self._steps == self._horizon
        added = self._enter(self._shield.after(place, part, state), over=terminated or truncated)
        added |= {"replaced": taken != wanted, "action": self._translation.first + taken}
        return self._observed(observation, added), reward, terminated, truncated, info | added

    def action_masks(self) -> Bools:
        """Return the actions that the shield allows now. sb3-contrib looks for this name.

        Where the shield ends with the episode, all are allowed, since loops over vector environments still draw one.
        """
        self._current()
        mask = np.full(self._translation.size, not self._allowed)
        mask[list(self._allowed)] = True
        return mask

    def _observed(self, observation: Any, info: dict[str, Any]) -> Any:
        if not self._observes_budget:
            return observation
        return {"observation": observation, "budget": np.array(info["budget"], np.float32, ndmin=1)}

    def _count_violations(self, place: runtime.Place, state: int, gives_up: bool) -> None:
        violated = runtime.entering(self._shield.problem, place, state, gives_up)[1]
        if violated and not self._warned and (alarm := self._watch.alarm(violated)):
            self._warned = True
            warnings.warn(alarm, RuntimeWarning, stacklevel=3)

    def _current(self) -> runtime.Place:
        if self._place is None:
            raise Error("no episode is under way; call reset() first")
        return self._place

    def _enter(self, place: runtime.Place, over: bool) -> dict[str, Any]:
        options, position = self._shield.options(place), self._translation.position
        usable = [option for option in options if all(position(part.choice) is not None for part in option)]
        if not usable and not over:
            raise self._translation.lacks(
                next(part.choice for part in options[0] if position(part.choice) is None)
            )
        # Of two options with the same action, the later one wins, and that should not give up or settle.
        choices = sorted(
            (option[0] for option in usable if len(option) == 1),
            key=lambda part: not (part.gives_up or self._model.action(part.choice) in self._model.twins),
        )
        self._mixes = [option for option in usable if len(option) > 1]
        if self._mixes and not choices:  # an agent that could pick after seeing a draw would change its odds
            choices, self._mixes = [self._draw(self._mixes[0])], []
        self._place, self._allowed = place, {self._position(part.choice): part for part in choices}
        info = {"action_mask": self.action_masks().astype(np.int8), "phase": place.phase}
        if amounts := self._shield.left(place):
            info["budget"] = amounts if len(amounts) > 1 else amounts[0]
        return info

    def _replacement(self, place: runtime.Place, wanted: int) -> Part:
        if self._raises or not self._allowed:
            allowed = [self._translation.first + position for position in sorted(self._allowed)]
            raise Error(
                f"the shield forbids action {self._translation.first + wanted} in "
                f"{describe(self._shield.problem, *place[:3])}; it allows {allowed}, as info['action_mask'] shows"
            )
        for mix in self._mixes:  # a randomised shield lets the action through now and then
            if any(self._position(part.choice) == wanted for part in mix):
                return self._draw(mix)
        return list(self._allowed.values())[self._random.integers(len(self._allowed))]

    def _draw(self, mix: Distribution) -> Part:
        return mix[self._random.choice(len(mix), p=[float(part.weight) for part in mix])]

    def _position(self, choice: int) -> int:
        if (position := self._translation.position(choice)) is None:
            raise self._translation.lacks(choice)
        return position


def _budget_space(shield: RuntimeShield) -> gymnasium.spaces.Box:
    if not shield.caps:
        raise Error("observe_budget needs a shield with a budget; make one with shield(problem, budget=True)")
    most = [np.inf if cap is None else 1 for cap in shield.caps]
    return gymnasium.spaces.Box(np.zeros(len(most), np.float32), np.array(most, np.float32))
