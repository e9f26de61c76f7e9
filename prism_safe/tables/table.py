"""A scheduler or a shield as flat arrays over the model's own states and choices."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.errors import Error
from prism_safe.mdp.arrays import Bools, Ints, spans
from prism_safe.mdp.problem import Problem
from prism_safe.tables import phases

Integers = NDArray[Any]  # of Python's integers, which never overflow
Distribution = list[tuple[int, Fraction]]  # choices of the model, with their weights


class Refuted(Error):
    """A table does not fit the problem, or is not safe. The message names the state at fault."""


@dataclass(frozen=True, eq=False)
class Table:
    """Entry e is a state with a phase and a step count. It has the options `options[e]:options[e + 1]`.

    Option o is a distribution with the parts `parts[o]:parts[o + 1]`, mostly a single one. Part i takes the
    model's choice `choice[i]` with the probability `weights[codes[i]]`. A scheduler has one option in
    each entry.
    """

    problem: Problem
    state: Ints
    phase: Ints
    step: Ints
    options: Ints
    parts: Ints
    choice: Ints
    codes: Ints
    weights: tuple[Fraction, ...]
    bounds: tuple[Integers, Integers] | None  # a shield's certificate: numerators and denominators

    def __len__(self) -> int:
        return len(self.state)

    @property
    def permissive(self) -> bool:
        return self.bounds is not None

    @cached_property
    def owners(self) -> Ints:
        """The entry of each option."""
        return np.repeat(np.arange(len(self)), np.diff(self.options))

    @cached_property
    def outright(self) -> Bools:
        """The options that are a single choice and no mix."""
        return np.diff(self.parts) == 1

    def distributions(self, entry: int) -> list[Distribution]:
        return [
            [
                (int(self.choice[i]), self.weights[self.codes[i]])
                for i in range(self.parts[o], self.parts[o + 1])
            ]
            for o in range(self.options[entry], self.options[entry + 1])
        ]

    def find(self, state: Any, phase: Any, step: Any) -> Any:
        """The entry for a state, a phase and a step count, or -1. It takes numbers or arrays."""
        keys, entries = self._sorted
        wanted = self.key(state, phase, step)
        places = keys.searchsorted(wanted)
        return np.where(keys[places] == wanted, entries[places], -1)

    def key(self, state: Any, phase: Any, step: Any) -> Any:
        """One number for the three."""
        return (np.int64(step) * (phases.OVER + 1) + phase) * self.problem.model.mdp.states + state

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        keys = self.key(self.state, self.phase, self.step)
        order = np.argsort(keys, kind="stable")
        return np.append(keys[order], np.iinfo(np.int64).max), np.append(order, -1)

    def dispensable(self, state: Any, phase: Any) -> Any:
        """Whether neither cost nor risk is left to decide, so that no entry is needed."""
        over, unpaid = phase == phases.OVER, np.logical_not(phases.pays(self.problem, phase))
        return over | (unpaid & self._harmless[state]) if np.any(unpaid != over) else over

    @cached_property
    def _harmless(self) -> Bools:
        return phases.harmless(self.problem)

    def only(self, entries: Ints) -> Table:
        """The table of these entries."""
        kept_options, options = spans(self.options, entries)
        kept, parts = spans(self.parts, kept_options)
        bounds = self.bounds and (self.bounds[0][entries], self.bounds[1][entries])
        return Table(
            self.problem,
            self.state[entries],
            self.phase[entries],
            self.step[entries],
            options,
            parts,
            self.choice[kept],
            self.codes[kept],
            weights=self.weights,
            bounds=bounds,
        )

    def columns(self) -> dict[str, Ints | Bools]:
        """The value of each variable in each entry, and under a step bound the count."""
        columns = {name: values[self.state] for name, values in self.problem.model.variables.items()}
        name = phases.step_name(self.problem)
        return columns if name is None else {**columns, name: self.step}

    def describe(self, entry: int) -> str:
        return describe(self.problem, self.state[entry], self.phase[entry], self.step[entry])


def describe(problem: Problem, state: int, phase: int, step: int) -> str:
    """A place in a run, as messages show it."""
    steps = "" if problem.safety.steps is None else f" after {step} steps"
    return f"state {problem.model.describe(state)} in phase {phase}{steps}"
