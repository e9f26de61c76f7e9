"""The wrapper that keeps any agent inside a shield."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, SupportsFloat

import gymnasium
import numpy as np
from numpy.typing import NDArray

from prism_safe.api.schedulers import Shield, table_of
from prism_safe.gym.adversary import AgainstShield
from prism_safe.gym.environment import action_index
from prism_safe.gym.states import StateOf, StepResult, Unknown
from prism_safe.gym.translation import Translation, checked
from prism_safe.shields import runtime
from prism_safe.shields.runtime import Distribution, Part, RuntimeShield, describe
from prism_safe.shields.watch import Watch
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error

# The draws have to be independent of the environment's, and of those of any generator that it spawns.
_STREAM = 2**32 - 1
_REMEMBERED_OFFERS = 100_000


class _Offer(NamedTuple):
    """What an agent may do in one place: the model's choice for each allowed position, as a mask too, and the mixes."""

    allowed: dict[int, Part]
    parts: list[Part]
    mask: NDArray[np.int8]
    mixes: list[Distribution]


class Shielded(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Follows an environment in the model, and lets only those actions through that the shield allows.

    `info` gains `action_mask`, `phase` and any `budget`, and after a step `replaced` and the `action` that was taken.
    A state or a transition that the model lacks is an `Error`, and more violations than chance allows give a warning.
    For a problem from `from_env`, an episode is truncated at the horizon.
    At another player's turn the one action is `pass`, and the environment's own `action` becomes `adversary_action`.

    Args:
        env: Any environment with a `Discrete` action space.
        shield: From `prism_safe.shield`, `Shield.load` or a `Result`.
        state_of: Turns an observation into values of the model's variables.
        actions: The model's name for each action, or None for one that it lacks. Neither is needed for a
            `PrismEnv`, or for a problem from `from_env`.
        on_forbidden: "replace" takes an allowed action; "raise" gives an `Error` and leaves the episode as it was.
        observe_budget: An observation becomes a dictionary of the `observation` and the `budget` that is left.
        on_unknown: "truncate" ends an episode that leaves the model, with `info["unknown"]` and one warning.
            The attribute `unknown_episodes` counts them.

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
        on_unknown: Literal["raise", "truncate"] = "raise",
    ) -> None:
        if not isinstance(shield, Shield):
            raise Error(f"expected a shield, not {shield!r}; use prism_safe.shield(...) or Shield.load(...)")
        if on_forbidden not in ("replace", "raise"):
            raise Error(f'on_forbidden has to be "replace" or "raise", not {on_forbidden!r}')
        if on_unknown not in ("raise", "truncate"):
            raise Error(f'on_unknown has to be "raise" or "truncate", not {on_unknown!r}')
        self._shield: RuntimeShield = table_of(shield)
        self._raises, self._survives = on_forbidden == "raise", on_unknown == "truncate"
        self._problem = self._shield.problem
        self._translation = Translation(self._problem, env, state_of, actions)
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            shield=shield,
            state_of=state_of,
            actions=actions,
            on_forbidden=on_forbidden,
            observe_budget=observe_budget,
            on_unknown=on_unknown,
            _disable_deepcopy=True,
        )
        gymnasium.Wrapper.__init__(self, env)
        self._observes_budget = bool(observe_budget)
        if observe_budget:
            spaces = {"observation": env.observation_space, "budget": _budget_space(self._shield)}
            self.observation_space = gymnasium.spaces.Dict(spaces)
        self._against = AgainstShield(table_of(shield))
        self._random = np.random.default_rng()
        self._place: runtime.Place | None = None  # None while it does not know where the environment is
        self._nothing = self._offer = self._offered([], [])
        # By the identity of the shield's list of options, which is kept beside it.
        self._offers: dict[int, tuple[list[Distribution], _Offer]] = {}
        self._watch, self._warned = Watch(self._problem), False
        # The observation and the info with which the episode has left the model, if it has.
        self._lost: tuple[Any, dict[str, Any]] | None = None
        self.unknown_episodes = 0
        # The risk of a problem from an environment is that of a whole episode, and the shield ends at the horizon.
        origin, self._steps = self._problem.model.origin, 0
        self._horizon = origin and origin.horizon

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, which has to begin in an initial state of the model."""
        self._place, self._lost, self._steps = None, None, 0
        observation, info = checked(self.env.reset(seed=seed, options=options), "reset", 2)
        if seed is not None:
            self._random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
        try:
            state = self._translation.start(observation)
        except Unknown as unknown:
            return self._leave_model(unknown, runtime.BEFORE, observation, info)
        self._watch.episodes += 1
        self._count_violations(runtime.BEFORE, state, False)
        info = info | self._enter(self._shield.start(state), over=False)
        return self._observed(observation, info), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Take the action if the shield allows it, and else one that it does."""
        if self._lost:  # no action is known to be safe, so none is taken
            return self._lost[0], 0.0, False, True, self._lost[1] | {"replaced": True, "action": action}
        place, translation = self._current(), self._translation
        wanted = taken = action_index(action, translation.first, translation.size)
        if (part := self._offer.allowed.get(wanted)) is None:
            part = self._replacement(place, wanted)
            taken = self._position(part.choice)
        self._place = None
        is_theirs = self._problem.model.is_opposed(place.state)
        result = self._pass(place, part, taken) if is_theirs else translation.take(part.choice, taken)
        observation, reward, terminated, truncated, info = result
        if is_theirs and "action" in info:
            info = {**info, "adversary_action": info["action"]}
        info = {**info, "replaced": taken != wanted, "action": translation.first + taken}
        try:
            if is_theirs:
                state = translation.after_turn(place.state, result)[0]
            else:
                state = translation.states.successor(part.choice, result)
        except Unknown as unknown:
            observation, info = self._leave_model(unknown, place, observation, info)
            return observation, reward, terminated, True, info
        following = self._shield.after(place, part, state)
        if following.phase != place.phase:
            self._count_violations(place, state, part.gives_up)
        self._steps += 1
        truncated = truncated or self._steps == self._horizon
        info |= self._enter(following, over=terminated or truncated)
        return self._observed(observation, info), reward, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return the actions that the shield allows now. sb3-contrib looks for this name.

        Where the shield ends with the episode, all are allowed, since loops over vector environments still draw one.
        """
        self._current()
        return self._offer.mask.astype(np.bool_)

    def _pass(self, place: runtime.Place, part: Part, position: int) -> StepResult:
        """Let another player move. The worst adversary of a `PrismEnv` gets to know the shield that it faces."""
        if (simulator := self._translation.simulator) is None:
            return self._translation.take(part.choice, position)
        simulator._against_shield = partial(self._against.actions, place)
        try:
            return self._translation.take(part.choice, position)
        finally:
            simulator._against_shield = None

    def _observed(self, observation: Any, info: dict[str, Any]) -> Any:
        if not self._observes_budget:
            return observation
        return {"observation": observation, "budget": np.array(info["budget"], np.float32, ndmin=1)}

    def _leave_model(
        self, unknown: Unknown, last: runtime.Place, observation: Any, info: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Raise the error, or count the episode as unknown and return its last observation and `info`."""
        if not self._survives:
            raise unknown
        if not self.unknown_episodes:
            warnings.warn(
                f"{unknown}. Such episodes are truncated, and counted in unknown_episodes",
                RuntimeWarning,
                stacklevel=3,
            )
        self.unknown_episodes += 1
        self._place, self._offer = last._replace(budgets=(0,) * len(self._shield.caps)), self._nothing
        info = info | self._info(self._place) | {"unknown": True}
        self._lost = self._observed(observation, info), info
        return self._lost

    def _count_violations(self, place: runtime.Place, state: int, gives_up: bool) -> None:
        violated = runtime.entering(self._problem, place, state, gives_up)[1]
        if violated and not self._warned and (alarm := self._watch.alarm(violated)):
            self._warned = True
            warnings.warn(alarm, RuntimeWarning, stacklevel=3)

    def _current(self) -> runtime.Place:
        if self._place is None:
            raise Error("no episode is under way; call reset() first")
        return self._place

    def _enter(self, place: runtime.Place, over: bool) -> dict[str, Any]:
        """Move to a place, and return what `info` gains there."""
        options = self._shield.options(place)
        if id(options) not in self._offers:
            if len(self._offers) >= _REMEMBERED_OFFERS:
                self._offers.clear()
            self._offers[id(options)] = options, self._usable(options)
        offer = self._offers[id(options)][1]
        # An agent that could pick after seeing a draw would change its odds.
        if not offer.allowed and offer.mixes:
            offer = self._offered([self._draw(offer.mixes[0])], [])
        if not offer.allowed and not over:
            raise self._translation.lacks(
                next(one.choice for one in options[0] if self._translation.position(one.choice) is None)
            )
        self._place, self._offer = place, offer
        return self._info(place)

    def _info(self, place: runtime.Place) -> dict[str, Any]:
        info = {"action_mask": self._offer.mask.copy(), "phase": place.phase}
        if amounts := self._shield.left(place):
            info["budget"] = amounts if len(amounts) > 1 else amounts[0]
        if self._survives:
            info["unknown"] = False
        return info

    def _usable(self, options: list[Distribution]) -> _Offer:
        """Return the offer of those options whose actions the environment has."""
        model, position = self._problem.model, self._translation.position
        usable = [option for option in options if all(position(part.choice) is not None for part in option)]
        # Of two options with the same action, the later one wins, and that should not give up or settle.
        parts = sorted(
            (option[0] for option in usable if len(option) == 1),
            key=lambda part: not (part.gives_up or model.action(part.choice) in model.twins),
        )
        return self._offered(parts, [option for option in usable if len(option) > 1])

    def _offered(self, parts: list[Part], mixes: list[Distribution]) -> _Offer:
        allowed = {self._position(part.choice): part for part in parts}
        mask = np.array(
            [position in allowed or not allowed for position in range(self._translation.size)], np.int8
        )
        return _Offer(allowed, list(allowed.values()), mask, mixes)

    def _replacement(self, place: runtime.Place, wanted: int) -> Part:
        offer = self._offer
        if self._raises or not offer.allowed:
            allowed = [self._translation.first + position for position in sorted(offer.allowed)]
            raise Error(
                f"the shield forbids action {self._translation.first + wanted} in "
                f"{describe(self._problem, *place[:3])}; it allows {allowed}, as info['action_mask'] shows"
            )
        for mix in offer.mixes:  # a randomised shield lets the action through now and then
            if any(self._position(part.choice) == wanted for part in mix):
                return self._draw(mix)
        return offer.parts[self._random.integers(len(offer.parts))]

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
