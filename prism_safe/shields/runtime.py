"""Following a run: its place, and what a shield has to offer there."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from prism_safe.model.names import find_state
from prism_safe.model.problem import Problem
from prism_safe.shields import phases
from prism_safe.support.errors import Error

_REMEMBERED_STEPS = 200_000
_ENTERED: WeakKeyDictionary[Problem, dict[tuple[int, ...], tuple[Place, int]]] = WeakKeyDictionary()


class Place(NamedTuple):
    """A state, with what the run remembers."""

    state: int
    phase: int
    step: int


class Part(NamedTuple):
    """A choice of the model, with its weight in a distribution."""

    choice: int
    weight: Fraction
    gives_up: bool = False  # from here on, each awaited success counts as missed


Distribution = list[Part]


def describe(problem: Problem, state: int, phase: int, step: int) -> str:
    """A place in a run, as messages show it."""
    steps = f" after {step} steps" if problem.counting else ""
    return f"state {problem.model.describe(state)} in phase {phase}{steps}"


class RuntimeShield(Protocol):
    """All that it takes to keep an agent compliant (Definition 5). Its places begin with the fields of `Place`."""

    @property
    def problem(self) -> Problem: ...

    def start(self, state: int) -> Any: ...

    def options(self, place: Any) -> list[Distribution]: ...

    def after(self, place: Any, part: Part, state: int) -> Any: ...


BEFORE = Place(-1, phases.START, -1)  # from here a run enters the initial state


def starts(problem: Problem) -> list[Place]:
    """In the order of the model's initial distribution."""
    states = np.array(list(problem.model.initial_distribution))
    phase = phases.enter(problem, phases.START, -1, states)[0]
    return [Place(*place, 0) for place in zip(states.tolist(), phase.tolist(), strict=True)]


def after(problem: Problem, place: Place, state: int, gives_up: bool = False) -> Place:
    """Where a run is once it has moved on to a state."""
    return entering(problem, place, state, gives_up)[0]


def entering(problem: Problem, place: Place, state: int, gives_up: bool = False) -> tuple[Place, int]:
    """The same, with a bit for each probability that is thereby violated. It is kept, as numpy is slow on scalars."""
    known, key = _ENTERED.setdefault(problem, {}), (place.phase, place.step, state, gives_up)
    if key not in known:
        if len(known) >= _REMEMBERED_STEPS:
            known.clear()
        phase, step, violates = phases.enter(problem, *key)
        known[key] = Place(state, int(phase), int(step)), int(violates)
    return known[key]


def locate(problem: Problem, valuation: Mapping[str, Any], phase: int | None) -> Place:
    """The place that a user names. Without a phase, it is the one on entering the state from phase 0."""
    name, step = phases.step_name(problem), 0
    if problem.counting and isinstance(valuation, Mapping):
        valuation = dict(valuation)
        step = valuation.pop(name or "", None)
        if not (isinstance(step, int | np.integer) and step >= 0):
            raise Error(f"{problem.counting[0]} counts steps; add the number of steps so far as {name!r}")
    state, last = find_state(problem.model, valuation), phases.last_step(problem)
    if phase is None:
        return after(problem, Place(-1, phases.START, min(int(step), last + 1) - 1), state)
    if not (
        isinstance(phase, int | np.integer) and (phase == phases.OVER or phases.is_phase(problem, phase))
    ):
        digits = f"with a digit for each of {len(problem.monitored)} probabilities"
        wanted = digits if len(problem.monitored) > 1 else f"from 0 to {phases.OVER}"
        raise Error(f"the phase has to be a whole number {wanted}, not {phase!r}")
    # A run that has arrived is done with phases 1 and 3, and without a goal there is no such phase at all.
    horizon = problem.objective.horizon if problem.objective else None
    arrived = problem.goal is None or problem.goal[state] or (horizon is not None and step >= horizon)
    is_open = any(phases.verdict(phase, number) == phases.START for number in range(len(problem.monitored)))
    return Place(state, phases.OVER if arrived and not is_open else int(phase), min(int(step), last))
