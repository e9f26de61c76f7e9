"""What a table says about one place in a run."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from prism_safe.errors import Error
from prism_safe.mdp.problem import Problem
from prism_safe.tables import phases
from prism_safe.tables.names import find_state
from prism_safe.tables.table import Distribution, Table, describe


class Place(NamedTuple):
    """A state, with what the run remembers."""

    state: int
    phase: int
    step: int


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
                problem, Place(-1, phases.RELEASED if problem.performance else phases.OVER, last), state
            )
        return after(problem, Place(-1, phases.START, int(step) - 1), state)
    if phase not in range(phases.OVER + 1):
        raise Error(f"the phase has to be a whole number from 0 to {phases.OVER}, not {phase!r}")
    # A run that has arrived is done with phases 1 and 3, and without a goal there is no such phase at all.
    arrived = problem.performance is None or problem.performance.goal[state]
    over = arrived and not phases.at_risk(phase)
    return Place(state, phases.OVER if over else int(phase), min(int(step), last))


def options(table: Table, place: Place) -> list[Distribution]:
    """The options in a place. Where nothing is left to decide, every choice is one."""
    if (entry := int(table.find(*place))) >= 0:
        return table.distributions(entry)
    if table.dispensable(place.state, place.phase):
        return [[(choice, Fraction(1))] for choice in table.problem.model.mdp.choices_of(place.state)]
    kind = "shield" if table.permissive else "scheduler"
    others = [str(phase) for phase in range(phases.OVER) if table.find(place.state, phase, place.step) >= 0]
    hint = f"; it has that state in phase {' and '.join(others)}" if others else ""
    raise Error(
        f"the {kind} does not cover {describe(table.problem, *place)}, "
        f"because no run that keeps to it gets there{hint}"
    )
