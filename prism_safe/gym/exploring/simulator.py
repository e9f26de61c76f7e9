"""A simulator as an explorer. Each state is expanded from the first snapshot in which it was met."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prism_safe.building.explorer import Choice, Outcome, State
from prism_safe.building.steps.explorer import StepExplorer, called, finite
from prism_safe.gym.exploring.chance import outside_states, own_states, refuse_other_draws
from prism_safe.gym.exploring.generator import ScriptedGenerator
from prism_safe.gym.exploring.large import LargeTables
from prism_safe.gym.exploring.sandbox import Sandbox, Snapshot
from prism_safe.gym.exploring.uniform import Uniform
from prism_safe.gym.wrappers import acting, layers, name_of
from prism_safe.model.origin import Origin, Step, StepFunctions
from prism_safe.model.variables import Values
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline


class Moment(NamedTuple):
    """A point in an episode: the values of the state, all attributes, and the steps so far."""

    values: Values
    snapshot: Snapshot
    depth: int


# One way in which a call can go, and the moment after it unless the episode has ended.
Branch = tuple[Outcome, Moment | None]
_CERTAIN = Fraction(1)


class Simulator(StepExplorer):
    """Enumerates the resets and the steps of an environment whose sandbox is entered."""

    def __init__(
        self,
        sandbox: Sandbox,
        generator: ScriptedGenerator,
        functions: StepFunctions,
        deadline: Deadline,
        large: LargeTables,
        suspects: Sequence[Any],
    ) -> None:
        """The `suspects` are generators outside the environment, from which it may be drawing."""
        super().__init__(name_of(sandbox.env), functions)
        self.sandbox, self.generator, self._deadline, self._env = sandbox, generator, deadline, sandbox.env
        self.large, self._suspects = large, suspects
        space = sandbox.env.action_space
        self.actions = range(int(space.start), int(space.start + space.n))
        self.given_actions = {str(action): action for action in self.actions}
        # A truncation before this step ends the episode as a termination does.
        self.time_limit: int | None = None
        self.has_own_limit = False  # whether that is the environment's, and not a wrapper's
        self.has_outlasted = False  # set by a step that neither the time limit nor anything else ends
        self.firsts: dict[Values, Moment] = {}
        self.start_weights: dict[State, Any] = defaultdict(Fraction)
        self.runs = 0
        # They are called with each moment that exploring meets, after the one before it, and with each expanded one.
        self.on_moment: Callable[[Moment | None, Moment], None] = lambda before, moment: None
        self.on_expanded: Callable[[Moment], None] = lambda moment: None
        self._initial = sandbox.save()

    def starts(self) -> Mapping[State, Fraction]:
        for outcome, moment in self.resets(self._initial):
            self.start_weights[outcome.successor] += outcome.probability
            self._meet(None, moment)
        return self.start_weights

    def rows(self, values: Values, actions: Sequence[int] | None = None) -> list[Choice]:
        """Return the choices of a state, for all actions or for the given ones."""
        first, actions = self.firsts[values], self.actions if actions is None else actions
        rows = self.steps(first, actions)
        for _, moment in (branch for row in rows for branch in row):
            self._meet(first, moment)
        self._rows[values] = [
            Choice(str(action), [one for one, _ in row]) for action, row in zip(actions, rows, strict=True)
        ]
        self.on_expanded(first)
        return self._rows[values]

    def completed(self, origin: Origin) -> Origin:
        return replace(
            origin,
            wrappers=tuple(type(layer).__name__ for layer in layers(self._env)),
            dynamics=acting(self._env),
        )

    def resets(self, snapshot: Snapshot) -> list[Branch]:
        """Return all ways in which a reset can go from a snapshot."""
        return self._enumerated(snapshot, [self.reset])[0]

    def steps(self, moment: Moment, actions: Sequence[int], *, goes_on: bool = True) -> list[list[Branch]]:
        """Return for each action all ways in which a step can go. Only if the caller `goes_on` do they have moments."""
        return self._enumerated(
            moment.snapshot, [partial(self.step, moment, one, goes_on) for one in actions]
        )

    def reset(self) -> Branch:
        """Reset the environment once, as it is."""
        try:
            observation, _ = self._env.reset()
        except Exception as error:
            raise Error(f"{self.name}.reset() raised {error!r}") from error
        state = self.begun(self._state(observation))
        return Outcome(_CERTAIN, state), self._moment(state, 0)

    def step(self, moment: Moment, action: int, goes_on: bool = True) -> Branch:
        """Take one step in the environment, which has to be at the moment."""
        try:
            observation, reward, terminated, truncated, info = self._env.step(action)
        except Exception as error:
            raise Error(
                f"{self.name}.step({action}) raised {error!r} in state {self.describe(moment.values)}"
            ) from error
        self.large.after_step()
        try:
            terminated, truncated = bool(terminated), bool(truncated)
        except ValueError:
            raise Error(
                f"{self.name}.step({action}) gave terminated={terminated!r} and truncated={truncated!r}; each has to "
                "be one truth value"
            ) from None
        depth = moment.depth + 1
        is_over = terminated or (truncated and not self._is_time_up(moment))
        self.has_outlasted |= depth == self.time_limit and not (terminated or truncated)
        successor = self._state(observation)
        step = Step(self.given(moment.values), action, successor, _reward(reward), terminated, info)
        state, rewards = self.entered(step, is_over=is_over)
        after = self._moment(state, depth) if goes_on and not is_over else None
        return Outcome(_CERTAIN, state, rewards), after

    def _is_time_up(self, moment: Moment) -> bool:
        """Return whether the truncation of a step is left to the horizon, and is no part of the model.

        It is a part if no episode is in the state any earlier, as where the state has a clock.
        """
        if self.time_limit is None or moment.depth + 1 < self.time_limit:
            return False
        return not self.has_own_limit or self.firsts[moment.values].depth + 1 < self.time_limit

    def _enumerated(self, snapshot: Snapshot, calls: list[Callable[[], Branch]]) -> list[list[Branch]]:
        sandbox, script, has_drawn = self.sandbox, self.generator.script, False
        before = outside_states(self.generator, self._suspects)

        def run(call: Callable[[], Branch]) -> Branch:
            nonlocal has_drawn
            self._deadline.check()
            self.runs += 1
            sandbox.restore(snapshot)
            if not sandbox.generators:
                return call()
            states, branch = own_states(sandbox.generators), call()
            has_drawn |= states != own_states(sandbox.generators)
            return branch

        def run_all() -> list[list[Branch]]:
            rows = (script.runs(partial(run, call)) for call in calls)
            return [[(Outcome(p, *outcome[1:]), moment) for p, (outcome, moment) in row] for row in rows]

        try:
            return run_all()
        finally:
            if has_drawn or outside_states(self.generator, self._suspects) != before:
                refuse_other_draws(run_all, self.generator, self._suspects, lambda: sandbox.generators)

    def _moment(self, state: State, depth: int) -> Moment:
        return Moment(state[: -len(self.label_names)], self.sandbox.save(), depth)

    def _meet(self, before: Moment | None, moment: Moment | None) -> None:
        if moment is not None:
            self.firsts.setdefault(moment.values, moment)
            self.on_moment(before, moment)

    def _state(self, observation: Any) -> Any:
        """Return the state in the user's form, as an object that later steps do not change."""
        function = self.functions.state
        return detached(
            observation if function is None else called(lambda state: state, function, self._env, "state")
        )


def detached(state: Any) -> Any:
    """Return a copy of a state. An environment may give the same array or list each time, and change it in place."""
    if isinstance(state, Uniform):
        state.refuse()
    if isinstance(state, np.ndarray):
        if not state.dtype.hasobject:
            return state.copy()
        return np.array(list(map(detached, state.flat))).reshape(state.shape)
    if isinstance(state, dict):
        return {key: value if type(value) is int else detached(value) for key, value in state.items()}
    return type(state)(map(detached, state)) if type(state) in (list, tuple, set) else state


def _reward(reward: Any) -> float:
    try:
        return finite(reward)
    except (TypeError, ValueError):
        raise Error(
            f"the environment gave the reward {reward!r}; a reward has to be one finite number, so for a vector "
            "add a wrapper that weighs its parts"
        ) from None
