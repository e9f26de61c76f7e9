"""Following a run: its place, and what a shield has to offer there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from prism_safe.model.names import find_state
from prism_safe.model.problem import Problem
from prism_safe.shields import phases
from prism_safe.support.errors import Error

_REMEMBERED_STEPS = 200_000  # the most answers of `entering` that are cached for a problem
_ENTERED: WeakKeyDictionary[Problem, dict[tuple[int, ...], tuple[Place, int]]] = WeakKeyDictionary()


class Place(NamedTuple):
    """A state, with all that a run remembers there."""

    state: int
    phase: int
    memory: int  # the step count and the rule states, packed as `Problem.memory` says
    budgets: tuple[int, ...] = ()  # under a shield that has them, what is left of each constraint's bound


class Part(NamedTuple):
    """A choice of the model, with its weight in a distribution."""

    choice: int
    weight: Fraction
    gives_up: bool = False  # from here on, each awaited success counts as missed


Distribution = list[Part]


def describe(problem: Problem, state: int, phase: int, memory: int) -> str:
    """Return a place in a run as messages show it."""
    remembered = problem.memory.columns(memory)
    steps = f" after {remembered.pop(problem.memory.step_name)} steps" if problem.memory.step_name else ""
    rules = "".join(f" with {name}={value}" for name, value in remembered.items())
    return f"state {problem.model.describe(state)} in phase {phase}{steps}{rules}"


class RuntimeShield(Protocol):
    """The interface that keeps an agent compliant with a shield (Definition 5), with or without a budget."""

    @property
    def problem(self) -> Problem: ...

    @property
    def caps(self) -> Sequence[int | None]:
        """The largest value of each budget, or None where there is no limit. A shield without budgets has none."""

    def start(self, state: int) -> Place:
        """Return the place of a run that starts in a state."""

    def options(self, place: Place) -> list[Distribution]:
        """Return what the shield allows in a place. It is mostly the same list as before, so do not change it."""

    def after(self, place: Place, part: Part, state: int) -> Place:
        """Return the place of a run that has taken an allowed choice and entered a state."""

    def left(self, place: Place) -> tuple[float, ...]:
        """Return the budgets of a place, as a risk or a cost for each constraint."""


BEFORE = Place(-1, phases.START, -1)  # from here a run enters the initial state


def entering(problem: Problem, place: Place, state: int, gives_up: bool = False) -> tuple[Place, int]:
    """Return the place of a run that moves on to a state, and a bit for each probability that is thereby violated."""
    # The answers are kept, because numpy is slow on scalars.
    known, key = _ENTERED.setdefault(problem, {}), (place.phase, place.memory, state, gives_up)
    if key not in known:
        if len(known) >= _REMEMBERED_STEPS:
            known.clear()
        phase, memory, violates = phases.enter(problem, *key)
        known[key] = Place(state, int(phase), int(memory)), int(violates)
    return known[key]


def locate(problem: Problem, valuation: Mapping[str, Any], phase: int | None) -> Place:
    """Return the place that a user names. Without a phase, it is the one on entering the state from phase 0."""
    layout, remembered = problem.memory, {}
    if layout.variables and isinstance(valuation, Mapping):
        valuation = dict(valuation)
        for name in layout.variables:
            remembered[name] = _remembered(problem, name, valuation.pop(name, None))
    state = find_state(problem.model, valuation)
    step, rules = layout.unpack(layout.number(remembered))
    if phase is None and not layout.has_rules:
        return entering(problem, Place(-1, phases.START, step - 1), state)[0]
    if phase is None:
        raise Error("a property with memory has no default phase; pass phase=")
    named = phase if isinstance(phase, int | np.integer) else -1  # which is no phase
    if named != phases.OVER and not phases.is_phase(problem, named):
        digits = f"with a digit for each of {len(problem.monitored)} probabilities"
        wanted = digits if len(problem.monitored) > 1 else f"from 0 to {phases.OVER}"
        raise Error(f"the phase has to be a whole number {wanted}, not {phase!r}")
    memory = int(layout.pack(min(step, layout.last_step), rules))
    return Place(state, *phases.as_named(problem, int(named), memory, state))


def _remembered(problem: Problem, name: str, value: object) -> int:
    """Check and return a user's value for a variable of the memory. A step count is capped at one past the last."""
    layout = problem.memory
    if problem.counting and name == layout.step_name:
        if not (isinstance(value, int | np.integer) and value >= 0):
            raise Error(f"{problem.counting[0]} counts steps; add the number of steps so far as {name!r}")
        return min(int(value), layout.last_step + 1)
    if not (isinstance(value, int | np.integer) and value in layout.variables[name]):
        raise Error(f"add the state of the monitor as {name!r}, from 0 to {layout.variables[name][-1]}")
    return int(value)
