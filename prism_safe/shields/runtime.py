"""Following a run: its place, and what a shield has to offer there."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

import numpy as np

from prism_safe.model.names import find_state
from prism_safe.model.problem import Problem
from prism_safe.shields import phases
from prism_safe.support.errors import Error


class Place(NamedTuple):
    """A state, with what the run remembers."""

    state: int
    phase: int
    step: int


Distribution = list[tuple[int, Fraction]]  # choices of the model, with their weights


def describe(problem: Problem, state: int, phase: int, step: int) -> str:
    """A place in a run, as messages show it."""
    steps = "" if problem.safety.steps is None else f" after {step} steps"
    return f"state {problem.model.describe(state)} in phase {phase}{steps}"


class RuntimeShield(Protocol):
    """All that it takes to keep an agent compliant (Definition 5). `Shielded` uses nothing else."""

    @property
    def problem(self) -> Problem: ...

    def start(self) -> Place: ...

    def options(self, place: Place) -> list[Distribution]: ...

    def after(self, place: Place, choice: int, state: int) -> Place: ...


BEFORE = Place(-1, phases.START, -1)  # from here a run enters the initial state


def start(problem: Problem) -> Place:
    return after(problem, BEFORE, int(problem.model.mdp.initial))


def after(problem: Problem, place: Place, state: int) -> Place:
    """Where a run is once it has moved on to a state."""
    phase, step, _ = phases.enter(problem, place.phase, place.step, state)
    return Place(state, int(phase), int(step))


def locate(problem: Problem, valuation: Mapping[str, Any], phase: int | None) -> Place:
    """The place that a user names. Without a phase, it is the one on entering the state from phase 0."""
    name, step = phases.step_name(problem), 0
    if name is not None and isinstance(valuation, Mapping):
        valuation = dict(valuation)
        step = valuation.pop(name, None)
        if not (isinstance(step, int | np.integer) and step >= 0):
            raise Error(f"{problem.safety.text} counts steps; add the number of steps so far as {name!r}")
    state, last = find_state(problem.model, valuation), phases.last_step(problem)
    if phase is None:
        if problem.safety.steps is not None and step > last:  # too late for a hazard to count
            return after(
                problem, Place(-1, phases.RELEASED if problem.objective else phases.OVER, last), state
            )
        return after(problem, Place(-1, phases.START, int(step) - 1), state)
    if phase not in range(phases.OVER + 1):
        raise Error(f"the phase has to be a whole number from 0 to {phases.OVER}, not {phase!r}")
    # A run that has arrived is done with phases 1 and 3, and without a goal there is no such phase at all.
    arrived = problem.objective is None or problem.objective.goal[state]
    over = arrived and not phases.at_risk(phase)
    return Place(state, phases.OVER if over else int(phase), min(int(step), last))
