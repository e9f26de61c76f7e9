"""The model of a system whose labels and costs are functions of a step.

A label holds in the state that the step enters. So a state of the model is one of the system, with a flag for each
label and one for the end of the episode.
"""

from __future__ import annotations

import math
import numbers
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

from prism_safe.building.explorer import Choice, Explorer, Outcome, Rewards, State, as_rational, normalised
from prism_safe.building.intervals import tightened
from prism_safe.model.names import unused
from prism_safe.model.origin import REWARD, Origin, Step, StepFunctions
from prism_safe.model.ranges import Range
from prism_safe.model.variables import Values, Variables
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice, state_text

DONE = "done"
FORM = "a list of (probability, successor, reward, terminated)"


class StepExplorer(Explorer):
    """A subclass gives the start states with `begun`, and the `rows` of each state of the system with `entered`."""

    has_ordered_outcomes = True

    def __init__(self, name: str, functions: StepFunctions) -> None:
        self.name, self.functions, self.system_variables = name, functions, Variables()
        self.label_names = (*functions.labels, DONE)
        self.reward_names = tuple(
            f"{one}{end}" for one in (REWARD, *functions.costs) for end in ("", "_lower", "_upper")
        )
        self.has_fixed_rewards = True
        self.other_rewards: set[float] = set()  # that were seen where the state does not fix them
        self._given: dict[Values, Any] = {}  # each state of the system as the user's code first gave it
        self._rows: dict[Values, list[Choice]] = {}
        self._is_rescaled = False
        self.given_actions: dict[str, Any] = {}  # each action as the user's code gave it, by its name

    @abstractmethod
    def rows(self, values: Values) -> list[Choice]:
        """Return the choices of the system's state with these values."""

    @cached_property
    def flags(self) -> dict[str, str]:
        """The variable that says whether a label holds, by the label's name."""
        names: dict[str, str] = {}
        for label in self.label_names:
            spelled = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in label)
            names[label] = unused(spelled, (*self.system_variables.names, *names.values()))
        return names

    @property
    def variables(self) -> Sequence[str]:  # type: ignore[override]
        return *self.system_variables.names, *self.flags.values()

    def choices(self, state: State) -> Iterable[Choice]:
        values = state[: -len(self.label_names)]
        if not state[-1] and values not in self._rows:
            self._rows[values] = self.rows(values)
        return (not state[-1] and self._rows[values]) or [Choice("", [Outcome(Fraction(1), state)])]

    def labels(self, state: State) -> Collection[str]:
        flags = state[-len(self.label_names) :]
        return [name for name, holds in zip(self.label_names, flags, strict=True) if holds]

    def begun(self, given: Any) -> State:
        """Return the model's state at the start of an episode, in which no label holds."""
        self._given.setdefault(values := self.system_variables.values(given), given)
        return *values, *[False] * len(self.label_names)

    def entered(self, step: Step, *, is_over: bool) -> tuple[State, Rewards]:
        """Return the model's state after a step, and what the step adds to each reward structure."""
        self._given.setdefault(values := self.system_variables.values(step.successor), step.successor)
        flags = [
            called(bool, function, step, f'the label "{name}"')
            for name, function in self.functions.labels.items()
        ]
        rewards = {REWARD: step.reward}
        for name, function in self.functions.costs.items():
            rewards[name] = called(finite, function, step, f'the cost "{name}"')
        return (*values, *flags, is_over), rewards

    def completed(self, origin: Origin) -> Origin:
        """Return the model's origin, with what only this kind of explorer knows of it."""
        return origin

    def expanded(self, values: Values) -> list[Choice] | None:
        """Return the choices that the model has in a state, or None if they have not been looked for."""
        return self._rows.get(values)

    def given(self, values: Values) -> Any:
        """Return a state of the system in the user's form."""
        return self._given[values]

    def describe(self, values: Values) -> str:
        """Return a state of the system as messages show it."""
        return state_text(dict(zip(self.variables, values, strict=False)))

    def listed(self, values: Values, action: Any, entries: Any, what: str, info: Mapping[str, Any]) -> Choice:
        """Return the choice whose outcomes the user's code lists. `what` names that list in messages."""
        try:
            rows = [(probability(p), successor, float(r), bool(done)) for p, successor, r, done in entries]
        except (TypeError, ValueError, OverflowError):
            raise Error(
                f"{what} has to be {FORM}, with no negative probability; it is {str(entries)[:200]}"
            ) from None
        if not all(math.isfinite(reward) for p, _, reward, _ in rows if p):
            raise Error(f"{what} has a reward that is not finite; correct it")
        probabilities, outcomes = self.scaled([row[0] for row in rows], what), []
        positions = [position for position, p in enumerate(probabilities) if p]
        for position in positions:
            _, successor, reward, done = rows[position]
            step = Step(self.given(values), action, successor, reward, done, info)
            outcomes.append(Outcome(probabilities[position], *self.entered(step, is_over=done)))
        self.given_actions[str(action)] = action
        return Choice(str(action), outcomes, positions=positions)

    def scaled(self, probabilities: list[Any], what: str) -> list[Any]:
        """Return probabilities that sum to exactly 1, or ranges that hold such a distribution."""
        if any(isinstance(p, Range) for p in probabilities):
            ranges = [Range.of(p) for p in probabilities]
            if not sum(one.low for one in ranges) <= 1 <= sum(one.high for one in ranges):
                raise Error(f"no distribution fits the ranges of {what}; widen them")
            return list(tightened(probabilities))
        probabilities, is_off = normalised(probabilities, what)
        if is_off and not self._is_rescaled:
            self._is_rescaled = True
            notice("the probabilities of %s do not quite sum to 1, so each is divided by their sum", what)
        return probabilities


def step_functions(state: Any, labels: Any, costs: Any) -> StepFunctions:
    """Check the user's functions."""
    if not (state is None or callable(state)):
        raise Error(
            'state has to be a function of the environment, such as lambda env: {"x": env.unwrapped.x}'
        )
    for keyword, given, reserved in (
        ("labels", labels, (DONE, "init", "deadlock")),
        ("costs", costs, (REWARD,)),
    ):
        if not (given is None or (isinstance(given, Mapping) and all(map(callable, given.values())))):
            raise Error(
                f'{keyword} has to map names to functions of a step, as in {{"name": lambda step: ...}}'
            )
        for name in given or ():
            if not (isinstance(name, str) and name and '"' not in name and name.isprintable()):
                raise Error(
                    f"{keyword}: {name!r} cannot stand in double quotes in a property; choose another name"
                )
            if name in reserved or (keyword == "costs" and name.endswith(("_lower", "_upper"))):
                raise Error(f'{keyword}: the name "{name}" is taken; choose another')
    return StepFunctions(state, dict(labels or {}), dict(costs or {}))


def called(convert: Callable[[Any], Any], function: Callable[[Any], Any], argument: Any, what: str) -> Any:
    """Return the converted result of a user's function. An exception in that becomes an `Error` that names it."""
    try:
        return convert(function(argument))
    except Error:
        raise
    except Exception as error:
        raise Error(f"{what} raised {error!r} on {str(argument)[:300]}") from error


def finite(number: Any) -> float:
    """Return a number as a float, or raise a `ValueError` if it is not finite."""
    if not math.isfinite(number := float(number)):
        raise ValueError(f"{number} is not finite")
    return number


def probability(given: Any) -> Fraction | Range:
    """Return the exact value of a probability, or of a pair `(low, high)`. Anything else is a `ValueError`."""
    ends: Any = (given, given) if isinstance(given, numbers.Real) else given
    low, high = ends
    if not 0 <= low <= high < math.inf:
        raise ValueError
    return as_rational(low) if low == high else Range(as_rational(low), as_rational(high))
