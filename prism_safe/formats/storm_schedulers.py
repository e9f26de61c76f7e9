"""Reads a scheduler as Storm writes it. It has no phases, so each entry applies whatever a run remembers.

Storm numbers the choices of the model that it built. If it built that for one property, it stopped at the target and
has other numbers than we do. Then a choice is found by its action, wherever the action tells it from the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from prism_safe.model.names import find_state
from prism_safe.model.problem import Problem
from prism_safe.shields import phases
from prism_safe.shields.table import Table
from prism_safe.support.arrays import spans
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline


def is_storms(entry: Any) -> bool:
    """Return whether an entry is one of a memoryless scheduler that has no phase."""
    return type(entry) is dict and "m" not in entry and "bound" not in entry and "bounds" not in entry


def has_memory(entry: Any) -> bool:
    """Return whether an entry updates Storm's own memory, so that its `m` is no phase."""
    choices = entry.get("c") if type(entry) is dict else None
    return type(choices) is list and any(type(one) is dict and "memory-updates" in one for one in choices)


class StormEntries:
    """A translator of Storm's entries into ours, in phase 0 and at step 0."""

    def __init__(self, problem: Problem) -> None:
        self._model, self._memory = problem.model, problem.memory.columns(0)
        self._is_given = np.zeros(self._model.mdp.states, np.bool_)
        self._last_state = -1
        self._are_numbers_ours = True  # so far, the order of the states and each index fit our model
        self._needs_numbers = False  # some state or choice is identified by its number alone
        self._is_unconfirmed = False  # no later index has shown that such a choice has our number

    def translated(self, entry: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Yield Storm's entry as one of ours, unless it gives no choice. What is malformed is passed on as it is."""
        named, choices = entry.get("s"), entry.get("c")
        if type(named) is int:  # which may be the number of another state here
            self._are_numbers_ours, self._needs_numbers = False, True
        if type(named) is int or type(choices) is str:  # the latter is "undefined"
            return
        if type(named) is not dict or type(choices) is not list:
            yield {**entry, "m": phases.START}
            return
        state = find_state(self._model, named)
        self._are_numbers_ours &= state > self._last_state
        self._last_state = state
        parts = [self._part(state, part) for part in choices]
        if None not in parts:
            self._is_given[state] = True
            yield self._entry(state, parts)

    def rest(self) -> Iterator[dict[str, Any]]:
        """Yield the entries of the states with just one choice, which Storm may leave out."""
        groups = self._model.mdp.choice_offsets
        for state in np.flatnonzero(~self._is_given & (np.diff(groups) == 1)).tolist():
            yield self._entry(state, [{"index": int(groups[state]), "prob": 1}])

    def check(self, name: str) -> None:
        """Raise an `Error` if the file's numbers may mean other states or choices than they do here."""
        if self._is_unconfirmed or (self._needs_numbers and not self._are_numbers_ours):
            raise Error(
                f"{name}: its numbers may not be those of {self._model.name}; have Storm build state valuations "
                "and choice labels, and give each command of a state its own action"
            )

    def _entry(self, state: int, parts: list[Any]) -> dict[str, Any]:
        return {"s": self._model.valuation(state) | self._memory, "m": phases.START, "c": parts}

    def _part(self, state: int, part: Any) -> Any:
        """Return a choice with our index, or None if the state has no such choice, as where Storm cut it short."""
        if type(part) is not dict or type(index := part.get("index")) is not int:
            return part
        model, labels, own = self._model, part.get("labels"), self._model.mdp.choices_of(state)
        fitting = [c for c in own if labels is None or labels == [model.action(c)] * bool(model.action(c))]
        self._are_numbers_ours &= index in fitting
        self._needs_numbers |= len(fitting) > 1
        # A cut only lowers the later numbers. So the highest that fits shows that none before it has moved.
        self._is_unconfirmed = (self._is_unconfirmed or len(fitting) > 1) and [index] != fitting[-1:]
        if len(fitting) == 1:
            return {**part, "index": fitting[0]}
        return part if index in fitting or (labels and not fitting) else None


def in_all_phases(table: Table, deadline: Deadline) -> Table:
    """Return a table with the same entries in each phase and with each memory that they may lead to."""
    problem, mdp = table.problem, table.problem.model.mdp
    targets = np.unique(mdp.targets[spans(mdp.entry_offsets, table.choice)[0]])
    _, first_phases, first_memories, _ = phases.at_start(problem)
    places = list(dict.fromkeys(zip(first_phases.tolist(), first_memories.tolist(), strict=True)))
    known = set(places)
    for phase, memory in deadline.during(places):  # which grows
        if phase != phases.OVER:
            entered = np.column_stack(phases.enter(problem, phase, memory, targets)[:2])
            new = set(map(tuple, np.unique(entered, axis=0).tolist())) - known
            places += sorted(new)
            known |= new
    kept = np.array([one for one in places if one[0] != phases.OVER], np.int64).reshape(-1, 2)
    phase, memory = np.repeat(kept, len(table), axis=0).T
    return replace(table.only(np.tile(np.arange(len(table)), len(kept))), phase=phase, memory=memory)
