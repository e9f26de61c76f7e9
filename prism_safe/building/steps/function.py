"""A problem from dynamics that are written as a Python function."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from prism_safe.building.explored import explore
from prism_safe.building.explorer import Choice, State
from prism_safe.building.space import DEFAULT_MAX_STATES
from prism_safe.building.steps.episodes import Asked, checked_horizon, episodic_problem
from prism_safe.building.steps.explorer import FORM, StepExplorer, called, probability, step_functions
from prism_safe.language.files import property_sources
from prism_safe.model.origin import Step, StepFunctions
from prism_safe.model.problem import Problem
from prism_safe.model.variables import Values
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline

Transitions = Callable[[Any], Mapping[Any, Sequence[tuple[Any, Any, float, bool]]]]


def from_function(
    start: Any,
    transitions: Transitions,
    *,
    labels: Mapping[str, Callable[[Step], object]] | None = None,
    costs: Mapping[str, Callable[[Step], float]] | None = None,
    properties: Sequence[str] | None = None,
    horizon: float | None = None,
    max_states: int = DEFAULT_MAX_STATES,
    timeout: float | None = None,
) -> Problem:
    """Return the problem on a system whose dynamics are a function. A state is a dictionary of integers and Booleans.

    Args:
        start: A state, or a list of `(probability, state)`.
        transitions: Maps each action of a state, by name, to a list of `(probability, successor, reward, terminated)`.
        labels: By name, functions that say whether a label holds after a step. A step has a `state`, an `action`,
            a `successor`, a `reward` and `terminated`.
        costs: By name, functions that give a step's cost.
        properties: The constraints, and perhaps an objective. By default the expected return is maximised.
        horizon: The most steps of an episode.
        max_states: The most states.
        timeout: The most seconds.

    Example:
        >>> def transitions(state):
        ...     return {"walk": [(1, {"x": 1}, 1, True)], "jump": [(0.9, {"x": 1}, 5, True), (0.1, {"x": 2}, 0, True)]}
        >>> fell = {"fell": lambda step: step.successor["x"] == 2}
        >>> problem = prism_safe.from_function({"x": 0}, transitions, labels=fell, properties=['P<=0.1 [ F "fell" ]'])
        >>> round(prism_safe.solve(problem).lower, 6)
        4.5
    """
    if not callable(transitions):
        raise Error(f"transitions has to be a function that maps each action of a state to {FORM}")
    asked, deadline = Asked(property_sources(properties), checked_horizon(horizon)), Deadline(timeout)
    explorer = _FunctionExplorer(start, transitions, step_functions(None, labels, costs))
    space = explore(explorer, max_states, deadline, asked.horizon)
    return episodic_problem(explorer, space, asked, deadline)


class _FunctionExplorer(StepExplorer):
    def __init__(self, start: Any, transitions: Transitions, functions: StepFunctions) -> None:
        super().__init__(getattr(transitions, "__name__", "transitions"), functions)
        self._start, self._transitions = start, transitions

    def starts(self) -> Mapping[State, Fraction]:
        try:
            pairs = (
                [(probability(p), state) for p, state in self._start]
                if isinstance(self._start, list)
                else [(Fraction(1), self._start)]
            )
            if not all(isinstance(p, Fraction) for p, _ in pairs):
                raise ValueError
        except (TypeError, ValueError):
            raise Error(
                f"start has to be a state, or a list of (probability, state), not {str(self._start)[:200]}"
            ) from None
        starts: dict[State, Fraction] = defaultdict(Fraction)
        for p, (_, state) in zip(self.scaled([p for p, _ in pairs], "start"), pairs, strict=True):
            if p:
                starts[self.begun(copy.deepcopy(state))] += p
        return starts

    def rows(self, values: Values) -> list[Choice]:
        # The function gets a copy, which it may change and return as a successor.
        what, state = f"{self.name}{self.describe(values)}", copy.deepcopy(self.given(values))
        rows = called(lambda result: result, self._transitions, state, self.name)
        if isinstance(rows, Mapping):
            rows = {action: list(row) if isinstance(row, Iterable) else row for action, row in rows.items()}
        if not (isinstance(rows, Mapping) and any(rows.values())):
            raise Error(f"{what} has to map at least one action to {FORM}; it is {str(rows)[:200]}")
        if len({str(action) for action in rows}) < len(rows):
            raise Error(f"{what} has two actions with the same name; rename one")
        return [
            self.listed(values, action, row, f"{what}[{action!r}]", {}) for action, row in rows.items() if row
        ]
