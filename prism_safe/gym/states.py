"""Which state of the model an environment is in, after a reset and after each step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from prism_safe.building.steps.explorer import DONE, called, finite
from prism_safe.gym.exploring.simulator import detached
from prism_safe.model.model import Model
from prism_safe.model.names import find_state, state_numbers
from prism_safe.model.origin import Origin, Step
from prism_safe.model.variables import Values
from prism_safe.numerics.tolerances import SINGLE_PRECISION
from prism_safe.support.errors import Error
from prism_safe.support.wording import state_text

StateOf = Callable[[Any], Any]
StepResult = tuple[Any, Any, bool, bool, dict[str, Any]]  # as an environment's `step` returns it
VOID = "the guarantee holds only if they agree"
_REMEMBERED_CHOICES = 200_000


class Unknown(Error):
    """The environment is in a state, or has taken a transition, that the model does not have."""


class NamedStates:
    """For a model that the user wrote. `state_of` turns an observation into values of its variables."""

    def __init__(self, model: Model, state_of: StateOf) -> None:
        self._model, self._state_of = model, state_of

    def start(self, observation: Any) -> int:
        """Return the state after a reset."""
        return self._found(self._state_of(observation))

    def successor(self, choice: int, result: StepResult) -> int:
        """Return the state after the environment has taken an action for a choice of the model."""
        valuation, model, mdp = self._state_of(result[0]), self._model, self._model.mdp
        targets = mdp.targets[mdp.entry_offsets[choice] : mdp.entry_offsets[choice + 1]].tolist()
        if model.twins and isinstance(valuation, Mapping):
            # The choice alone says whether the run has settled.
            implied = {name: model.variables[name][targets[0]].item() for name in model.defaults}
            valuation = implied | dict(valuation)
        if (state := self._found(valuation)) not in targets:
            raise self._ruled_out(choice, model.describe(state))
        return state

    def cost(self, result: StepResult) -> float:
        """Return the cost of the latest step. A failure cost is known, and not learned."""
        return 0.0 - _number(result[1]) - result[4].get("failure_cost", 0.0)

    def _found(self, valuation: Any) -> int:
        try:
            return find_state(self._model, valuation)
        except Error as error:
            raise Unknown(
                f"the environment is in a state that the model does not have, and {VOID}: {error}"
            ) from None

    def _ruled_out(self, choice: int, state: str) -> Unknown:
        return Unknown(
            f"the environment moved to {state} after {self._model.describe_choice(choice)}, but "
            f"{self._model.name} rules out such a transition; {VOID}"
        )


class FoundStates(NamedStates):
    """For a model from an environment or a function, whose states also say what the last step was."""

    def __init__(
        self, model: Model, origin: Origin, state_of: StateOf, structure: str | None, sign: int
    ) -> None:
        """`cost` is to give a reward `structure`, or else 1 for each step, times a `sign`."""
        super().__init__(model, state_of)
        self._origin, self._structure, self._sign = origin, structure, sign
        self._columns = [model.variables[name] for name in origin.variables.names]
        self._is_done = model.variables[origin.flags[DONE]]
        self._successors: dict[int, dict[tuple[Values, bool], list[tuple[int, int]]]] = {}
        # These are in the user's form, for the functions of a step.
        self._state: Any = None
        self._before: Any = None
        self._choice = 0
        # A table may be shielded under wrappers that change rewards, so its labels are asked only in case of doubt.
        self._checks_labels = origin.wrappers is not None and not origin.functions.are_lost
        self._labels = [
            (f'the label "{name}"', function, model.variables[origin.flags[name]])
            for name, function in origin.functions.labels.items()
        ]

    def start(self, observation: Any) -> int:
        self._state = detached(self._state_of(observation))
        values = self._values(self._state)
        state = state_numbers(self._model).get((*values, *[False] * len(self._origin.flags)))
        return self._found(self._named(values)) if state is None else state

    def successor(self, choice: int, result: StepResult) -> int:
        observation, _, terminated, truncated, _ = result
        state = self._state_of(observation)
        self._before, self._choice = self._state, choice
        self._state = state if type(state) is int else detached(state)
        values, successors = self._values(self._state), self._successors.get(choice) or self._listed(choice)
        fitting = successors.get((values, bool(terminated)))
        # A truncation ends the episode in an explored model too, unless it is that of a time limit.
        if truncated and not terminated and (ending := successors.get((values, True))):
            is_explored = self._origin.wrappers is not None
            fitting = (self._with_labels(ending, result) if is_explored else []) or fitting or ending
        if not fitting:
            raise self._ruled_out(choice, state_text(self._named(values) | {DONE: bool(terminated)}))
        if len(fitting) > 1:
            return self._by_labels(choice, fitting, result)
        if self._checks_labels and not self._with_labels(fitting, result):
            raise self._other_labels(choice, fitting[0][1], result)
        return fitting[0][1]

    def cost(self, result: StepResult) -> float:
        if self._structure is None:
            return self._sign
        if (function := self._origin.functions.costs.get(self._structure)) is None:
            return self._sign * _number(result[1]) + 0.0
        return (
            self._sign * called(finite, function, self._step(result), f'the cost "{self._structure}"') + 0.0
        )

    def _named(self, values: Values) -> dict[str, int | bool]:
        return dict(zip(self._origin.variables.names, values, strict=True))

    def _values(self, state: Any) -> Values:
        variables = self._origin.variables
        if isinstance(state, Mapping) and self._origin.is_table and "state" in state:
            state = state["state"]
        if self._origin.is_table and not isinstance(state, int | np.integer):
            raise Error(
                f"the observation {str(state)[:60]} is no state of the table; put wrappers that change "
                "observations outside Shielded, or give state_of=... to turn one into its number"
            )
        return variables.values(state)

    def _listed(self, choice: int) -> dict[tuple[Values, bool], list[tuple[int, int]]]:
        """Return the transitions of a choice and their targets, by the system's state and the end of the episode."""
        if len(self._successors) > _REMEMBERED_CHOICES:
            self._successors.clear()
        mdp, listed = self._model.mdp, self._successors.setdefault(choice, {})
        for entry in range(mdp.entry_offsets[choice], mdp.entry_offsets[choice + 1]):
            target = mdp.targets.item(entry)
            values = tuple(column.item(target) for column in self._columns)
            listed.setdefault((values, bool(self._is_done[target])), []).append((entry, target))
        return listed

    def _by_labels(self, choice: int, fitting: list[tuple[int, int]], result: StepResult) -> int:
        """Return one of several targets that differ only in their labels. The reward decides, or else the labels."""
        origin, reward = self._origin, _number(result[1])
        if origin.rewards is not None:
            listed = ((one, origin.varying_rewards.get(one[0], (origin.rewards[one[0]],))) for one in fitting)
            fitting = [
                one
                for one, own in listed
                if any(math.isclose(r, reward, rel_tol=SINGLE_PRECISION) for r in own)
            ]
        if len(fitting) > 1 or self._checks_labels:
            fitting = self._with_labels(fitting, result)
        if len(fitting) != 1:
            raise Unknown(
                f"after {self._model.describe_choice(choice)}, only the reward and the labels tell what the step was, "
                f"and with a reward of {reward} they fit none of the model; put wrappers that change rewards outside "
                "Shielded, or let the labels depend on the states"
            )
        return fitting[0][1]

    def _with_labels(self, transitions: list[tuple[int, int]], result: StepResult) -> list[tuple[int, int]]:
        """Return those transitions whose targets have the labels of the latest step."""
        step = self._step(result)
        for what, function, flags in self._labels:
            holds = called(bool, function, step, what)
            transitions = [one for one in transitions if flags.item(one[1]) == holds]
        return transitions

    def _other_labels(self, choice: int, target: int, result: StepResult) -> Unknown:
        step = self._step(result)
        differing = (what for what, function, flags in self._labels if bool(function(step)) != flags[target])
        return Unknown(
            f"after {self._model.describe_choice(choice)}, {next(differing, 'a label')} is not as in the model, which "
            f"has {self._model.describe(target)}; {VOID}. Put wrappers that change rewards outside Shielded"
        )

    def _step(self, result: StepResult) -> Step:
        name = self._model.action(self._choice)
        action = self._origin.actions.get(self._model.twins.get(name, name))
        return Step(self._before, action, self._state, _number(result[1]), bool(result[2]), result[4])


def _number(reward: Any) -> float:
    try:
        return float(reward)
    except (TypeError, ValueError):
        raise Error(f"the environment gave the reward {reward!r}; a reward has to be one number") from None
