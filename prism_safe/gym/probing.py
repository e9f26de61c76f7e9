"""Finds out what an environment's wrappers do to the transitions of its table.

Copies of the wrappers are put round a stand-in that plays those transitions one by one, with a tap between each two
layers. So a change is traced to the wrapper that made it, and the user's objects stay as they are. One episode is as
long as an episode can be, and draws of `np_random` take their rare outcomes as often as their common ones. A change
that still does not show here is caught by `WatchedSteps`, if it concerns the actions.
"""

from __future__ import annotations

import copy
import io
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple
from unittest import mock

import gymnasium
import numpy as np

from prism_safe.building.explored import ExploredSpace
from prism_safe.building.steps.explorer import DONE
from prism_safe.gym.exploring.chance import fresh_generators_as
from prism_safe.gym.exploring.generator import ScriptedGenerator
from prism_safe.gym.exploring.script import Refused, Script
from prism_safe.gym.exploring.time_limit import declared_limit
from prism_safe.gym.wrappers import NO_STEP, SEVERAL_STEPS, active_layers, is_gymnasiums, is_toy_text, layers
from prism_safe.model.origin import REWARD
from prism_safe.numerics.tolerances import SINGLE_PRECISION
from prism_safe.support.wording import listing, notice

_LEAST_STEPS, _MOST_STEPS = 2000, 50_000
_TRUNCATED = 0.02  # the share of steps at which the stand-in plays a time limit
_LONGEST_EPISODE = 3000  # in steps, if there is no time limit


class Change(NamedTuple):
    wrapper: str
    what: str

    def __str__(self) -> str:
        return f"the wrapper {self.wrapper} {self.what}"


class _Step(NamedTuple):
    action: Any
    reward: Any
    terminated: bool
    truncated: bool


def first_change(env: Any, space: ExploredSpace) -> Change | None:
    """Return a way in which the wrappers change the table that a space was read from. Renaming actions is none."""
    wrappers = [one for one in active_layers(env) if not isinstance(one, gymnasium.wrappers.Autoreset)]
    if not wrappers:
        return None
    if getattr(env.action_space, "n", None) != env.unwrapped.action_space.n:
        culprit = next(one for one in wrappers if one.action_space != one.env.action_space)
        return Change(type(culprit).__name__, "changes which actions there are")
    if own := [type(one).__name__ for one in wrappers if not is_gymnasiums(type(one))]:
        notice(
            "trying out a copy of %s on made-up steps, which it may log; env.unwrapped has the table without that",
            listing(own),
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            generator = ScriptedGenerator(_EvenScript())
            # After a draw that has no list of outcomes, such as noise on an observation, real draws have to do.
            with suppress(Refused, Exception), fresh_generators_as(generator):
                return _Probe(env, wrappers, space, generator).run()
            return _Probe(env, wrappers, space, np.random.default_rng(0)).run()
    except Exception as error:  # the wrappers are the user's code, and may need more than the stand-in has
        notice(
            "the wrappers of %s could not be tried out (%r), and are taken to change nothing",
            space.signature.name,
            error,
        )
        return None


class _EvenScript(Script):
    """Gives each outcome of a draw the same chance, so that a rare one shows as soon as a common one."""

    def __init__(self) -> None:
        super().__init__()
        self._random = np.random.Generator(np.random.PCG64(0))

    def begin_call(self) -> None:
        """Start the count of draws anew, which ends a loop that draws until it is content."""
        self._draws = 0

    def pick(self, weights: Sequence[Fraction] | int) -> int:
        return int(self._random.integers(weights if isinstance(weights, int) else len(weights)))


class _Info(dict[str, Any]):
    """A made-up `info`, which reports each key that it is asked for and lacks."""

    def __init__(self, items: dict[str, Any], lacking: set[str]) -> None:
        super().__init__(items)
        self._lacking = lacking

    def __contains__(self, key: Any) -> bool:
        if not (is_known := super().__contains__(key)):
            self._lacking.add(key)
        return is_known

    def __missing__(self, key: str) -> Any:
        self._lacking.add(key)
        raise KeyError(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


class _Tap(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Records the steps that pass through it, and the state of the innermost environment after each call."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.steps: list[_Step] = []
        self.states: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)

    def reset(self, **options: Any) -> Any:
        outcome = self.env.reset(**options)
        self.states.append(getattr(self.unwrapped, "s", None))
        return outcome

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self.steps.append(_Step(action, outcome[1], bool(outcome[2]), bool(outcome[3])))
        self.states.append(getattr(self.unwrapped, "s", None))
        return outcome


class _Probe:
    def __init__(
        self, env: Any, wrappers: Sequence[Any], table: ExploredSpace, generator: np.random.Generator
    ) -> None:
        """The wrappers draw from the `generator`."""
        self._model, self._space = table.model(table.signature.scope), env.action_space
        self._rewards, self._varying = table.transition_rewards(REWARD), table.varying_rewards(REWARD)
        self._is_done = table.labels[DONE]
        self._state = self._outcome = self._length = 0
        self._generator, self._random = generator, np.random.default_rng(0)
        self._longest = min(declared_limit(env) or _LONGEST_EPISODE, _MOST_STEPS)
        self._may_truncate, self._is_toy_text = True, is_toy_text(env.unwrapped)
        self._lacking: set[str] = set()  # the keys that wrappers have looked for in an `info` in vain
        self._core = _twin(env.unwrapped, step=self._step, reset=self._reset, _np_random=generator)
        self._names, self._taps = [type(one).__name__ for one in reversed(wrappers)], [_Tap(self._core)]
        twins: dict[int, Any] = {id(env.unwrapped): self._taps[0]}
        for layer in reversed(list(layers(env))):
            if any(layer is one for one in wrappers):
                self._taps.append(_Tap(_twin(layer, **_copied(vars(layer), twins) | {"env": self._taps[-1]})))
            twins[id(layer)] = self._taps[-1]
        self._renamings: list[dict[Any, Any]] = [{} for _ in wrappers]
        self._limits: dict[str, int] = {}  # the steps after which a wrapper has truncated episodes

    def run(self) -> Change | None:
        mdp, actions = self._model.mdp, range(self._space.start, self._space.start + self._space.n)
        states = np.flatnonzero(~self._is_done)
        shape = len(states), len(actions), mdp.longest_row
        trials = np.random.default_rng(0).permutation(max(math.prod(shape), _LEAST_STEPS))[:_MOST_STEPS]
        steps = [
            (states[state], actions[action], outcome)
            for state, action, outcome in zip(
                *np.unravel_index(trials % math.prod(shape), shape), strict=True
            )
        ]
        onward = [step for step in steps if not self._is_done[mdp.targets[self._entry(*step)]]]
        try:
            change = self._played(steps)
            self._may_truncate = False
            change = change or self._played(itertools.islice(itertools.cycle(onward), self._longest))
        except KeyError:
            if not self._needs_info():
                raise
            change = None
        if change or (change := self._needs_info()):
            return change
        for name, limit in self._limits.items():
            notice(
                "the wrapper %s ends episodes after %d steps; horizon=%d takes that into account",
                name,
                limit,
                limit,
            )
        return None

    def _played(self, steps: Iterable[tuple[int, int, int]]) -> Change | None:
        """Return the first change to some steps, each of which is a state, an action and the number of an outcome."""
        is_over = True
        for state, action, outcome in steps:
            if isinstance(script := getattr(self._generator, "script", None), _EvenScript):
                script.begin_call()
            if is_over:
                self._taps[-1].reset()
                if change := self._compared():
                    return change
            self._enter(state)
            self._outcome = outcome
            is_over = any(self._taps[-1].step(action)[2:4])
            if change := self._compared():
                return change
        return None

    def _needs_info(self) -> Change | None:
        """Return a change if a wrapper has looked for something that the real `info` may have."""
        if not self._lacking:
            return None
        return Change(
            " or ".join(self._names), f"reads info[{min(map(repr, self._lacking))}], which no table has"
        )

    def _compared(self) -> Change | None:
        """Compare what went into each wrapper with what came out, from the outside in, and clear the taps."""
        records = [(tap.steps, tap.states) for tap in self._taps]
        for tap in self._taps:
            tap.steps, tap.states = [], []
        for layer in reversed(range(len(self._names))):
            name, (inner, inner_states), (outer, outer_states) = (
                self._names[layer],
                *records[layer : layer + 2],
            )
            what = None
            if outer:
                what = _difference(inner, outer[0], self._renamings[layer])
                if not what and outer[0].truncated and not inner[0].truncated:
                    is_timed = self._limits.setdefault(name, self._length) == self._length
                    what = None if is_timed else "truncates episodes by more than their length"
            elif inner:
                what = "takes steps of its own at the start"
            if what := what or (
                "moves the environment to another state" if inner_states != outer_states else None
            ):
                return Change(name, what)
        return None

    def _enter(self, state: int) -> int:
        self._state = state
        # The toy text environments keep their state in the attribute `s`.
        self._core.s = observation = int(self._model.variables["state"][state])
        return observation

    def _reset(self, **_: Any) -> tuple[int, dict[str, Any]]:
        self._length = 0
        return self._enter(next(iter(self._model.initial_distribution))), self._info(1.0)

    def _entry(self, state: int, action: Any, outcome: int) -> int:
        """Return the transition for an outcome of an action, or the action's last if it has fewer."""
        model, mdp = self._model, self._model.mdp
        choices = mdp.choices_of(state)
        choice = next((c for c in choices if model.action(c) == str(action)), choices[0])
        return int(min(mdp.entry_offsets[choice] + outcome, mdp.entry_offsets[choice + 1] - 1))

    def _step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        mdp, entry = self._model.mdp, self._entry(self._state, action, self._outcome)
        reward, target = self._varying.get(entry, (self._rewards[entry],))[0], mdp.targets[entry]
        self._length += 1
        is_done = bool(self._is_done[target])
        return (
            self._enter(target),
            float(reward),
            is_done,
            self._may_truncate and self._random.random() < _TRUNCATED,
            self._info(float(mdp.probabilities[entry])),
        )

    def _info(self, probability: float) -> dict[str, Any]:
        """Return what Gymnasium's own environments with a table give. Nothing is known of any other's `info`."""
        if not self._is_toy_text:
            return _Info({"prob": probability}, self._lacking)
        if hasattr(self._core, "action_mask"):  # Taxi's
            return {"prob": probability, "action_mask": self._core.action_mask(self._core.s)}
        return {"prob": probability}


def _difference(steps: Sequence[_Step], outer: _Step, renaming: dict[Any, Any]) -> str | None:
    """Return what a wrapper changed that made the outer step of the inner ones. It extends the renaming."""
    if len(steps) != 1:
        return SEVERAL_STEPS if steps else NO_STEP
    inner = steps[0]
    is_consistent = renaming.setdefault(int(outer.action), int(inner.action)) == inner.action
    if not is_consistent or len(set(renaming.values())) < len(renaming):
        return "changes actions by more than their names"
    if not math.isclose(outer.reward, inner.reward, rel_tol=SINGLE_PRECISION):
        return f"turns a reward of {inner.reward:g} into {outer.reward:g}"
    return None if inner.terminated == outer.terminated else "changes where episodes terminate"


def _twin(original: Any, /, **attributes: Any) -> Any:
    """Return a shallow copy with other attributes. `copy.copy` would build some environments anew."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **attributes)
    return twin


def _copied(value: Any, twins: dict[int, Any], depth: int = 4) -> Any:
    """Return a deep copy. A part that has none, such as an open log, becomes something that ignores all calls."""
    with suppress(Exception):
        return copy.deepcopy(value, dict(twins))
    if depth and isinstance(value, dict):
        return {key: _copied(item, twins, depth - 1) for key, item in value.items()}
    if depth and type(value) in (list, tuple):
        return type(value)(_copied(item, twins, depth - 1) for item in value)
    with suppress(Exception):
        if depth and not isinstance(value, io.IOBase):
            return _twin(value, **_copied(vars(value), twins, depth))
    return mock.MagicMock()
