"""The wrappers round an environment, and whether one step through them is still one step of the model.

A table or a `PrismEnv` describes the innermost environment. A wrapper that repeats or swaps actions makes another
system of it, for which no shield of that model holds. Gymnasium's own such wrappers are refused by their class.
Any other is watched at each step, since its code could do anything.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium

from prism_safe.support.errors import Error
from prism_safe.support.wording import listing

_PASSIVE = (
    "HumanRendering",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
)
SEVERAL_STEPS, NO_STEP = "takes several steps for one", "leaves out steps"
_ALTERING = {
    "AtariPreprocessing": SEVERAL_STEPS,
    "DelayObservation": "shows an earlier state than the present one",
    "MaxAndSkipObservation": SEVERAL_STEPS,
    "RepeatAction": SEVERAL_STEPS,
    "StickyAction": "sometimes takes the last action in place of the one asked for",
}


def layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers, from the outside in."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def wrapped_in(env: Any, kind: type) -> bool:
    return any(isinstance(layer, kind) for layer in layers(env))


def is_gymnasiums(kind: type) -> bool:
    return kind.__module__.startswith("gymnasium.wrappers")


def is_toy_text(core: Any) -> bool:
    """Return whether an environment resets and steps by the code of one of Gymnasium's own with a table."""
    modules = (getattr(method, "__module__", None) or "" for method in (core.reset, core.step))
    return all(module.startswith("gymnasium.envs.toy_text.") for module in modules)


def active_layers(env: Any) -> list[Any]:
    """Return the wrappers that may do more than watch or limit the time, from the outside in."""
    return [one for one in layers(env) if not (is_gymnasiums(type(one)) and type(one).__name__ in _PASSIVE)]


def acting(env: Any) -> tuple[str, ...]:
    """Return the names of the wrappers that could change where a step leads, from the outside in."""
    harmless = gymnasium.ObservationWrapper, gymnasium.RewardWrapper
    return tuple(type(one).__name__ for one in active_layers(env) if not isinstance(one, harmless))


def name_of(env: Any) -> str:
    """Return the name that a model of this environment has."""
    core = env.unwrapped
    return core.spec.id if core.spec else type(core).__name__


def known_change(env: Any, core: Any = None) -> str | None:
    """Return which of Gymnasium's wrappers outside a `core` changes the steps and how, if one does."""
    for layer in itertools.takewhile(lambda one: one is not core, layers(env)):
        for kind in filter(is_gymnasiums, type(layer).__mro__):
            if kind.__name__ in _ALTERING:
                return f"the wrapper {type(layer).__name__} {_ALTERING[kind.__name__]}"
    return None


def not_the_model(change: str) -> Error:
    return Error(
        f"{change}, so the environment is not the one that the model describes, and the guarantee would be void; "
        "leave the wrapper out, or put it outside Shielded"
    )


class WatchedSteps:
    """Steps an environment, and lets only one step with the expected action reach the modelled `core`."""

    def __init__(self, env: Any, core: Any, inner_actions: Mapping[int, int]) -> None:
        """An action that `inner_actions` lacks is expected to become whatever it became the first time."""
        self._env, self._core, self._inner_actions = env, core, dict(inner_actions)
        names = [type(layer).__name__ for layer in active_layers(env)][: -len(active_layers(core)) or None]
        self._culprit = (
            f"the wrapper {names[0]}" if len(names) == 1 else f"one of the wrappers {listing(names)}"
        )

    def __call__(self, action: int) -> Any:
        attributes, real_step, steps = vars(self._core), self._core.step, 0
        faults: list[Error] = []

        def step(inner: Any) -> Any:
            nonlocal steps
            steps += 1
            if steps > 1:
                faults.append(not_the_model(f"{self._culprit} {SEVERAL_STEPS}"))
            elif (expected := self._inner_actions.setdefault(action, inner)) != inner:
                faults.append(self._swapped(action, inner, expected))
            if faults:
                raise faults[0]
            return real_step(inner)

        own_step, attributes["step"] = attributes.get("step"), step
        try:
            outcome = self._env.step(action)
        finally:
            attributes["step"] = own_step
            if own_step is None:
                del attributes["step"]
        if faults or not steps:  # a wrapper may have swallowed the exception
            raise faults[0] if faults else not_the_model(f"{self._culprit} {NO_STEP}")
        return outcome

    def _swapped(self, action: int, inner: Any, expected: int) -> Error:
        return Error(
            f"{self._culprit} turned action {action} into {inner} where the model has {expected}, so the guarantee "
            "would be void; leave it out, or if it only renames actions, give their names in actions=[...]"
        )
