"""What the updates of a command add to the keys of states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from prism_safe.building.prism.packing import Packing
from prism_safe.language.semantics.evaluation import Fault, States, evaluate
from prism_safe.language.syntax.declarations import Assignment, Update
from prism_safe.language.syntax.expressions import Literal
from prism_safe.support.arrays import Bools, Ints


class Effects:
    """An evaluator of updates into changes of keys.

    Updates that differ only in the constants they assign have one *shape*, which is evaluated once. Keys are linear, so
    the changes of such updates differ by the same offset in all states.
    """

    def __init__(self, packing: Packing) -> None:
        self._packing = packing
        self._shapes: dict[frozenset, int] = {}
        # The shape and the offsets of an update, by the identity of its assignments.
        self._known: dict[int, tuple[int, ...]] = {}

    def changes(self, updates: Sequence[Update], states: States, possible: Bools) -> Ints:
        """Return what updates add to the keys: a row for each word, with a column for each update in each state.

        A column is right only where `possible` holds for its update and its state.
        """
        known = [self._known.get(id(update.assignments)) or self._split(update) for update in updates]
        offsets = np.array(known, np.int64).T[1:, :, None]
        counts = possible.sum(axis=1).tolist()
        bases = [np.zeros((len(offsets), len(states)), np.int64)]
        picks, evaluated = [0] * len(updates), {}
        for index, count in enumerate(counts):
            if count == possible.shape[1]:
                if (shape := known[index][0]) not in evaluated:
                    evaluated[shape] = len(bases)
                    bases.append(self._evaluate(updates[index], states) - offsets[:, index])
                picks[index] = evaluated[shape]
            elif count:
                picks[index], some = len(bases), np.flatnonzero(possible[index])
                bases.append(bases[0].copy())
                bases[-1][:, some] = self._evaluate(updates[index], states.select(some)) - offsets[:, index]
        changes = np.array(bases).transpose(1, 0, 2).take(picks, axis=1)
        changes += offsets
        return changes.reshape(len(offsets), -1)

    def _split(self, update: Update) -> tuple[int, ...]:
        """Return and remember the number of an update's shape, followed by the offset of its constants in each word."""
        offsets, shape = [0] * len(self._packing.capacities), list[str | Assignment]()
        for item in update.assignments:
            variable = self._packing.variables[item.variable]
            if isinstance(item.value, Literal) and variable.low <= item.value.value <= variable.high:
                word, weight = self._packing.digits[variable.name]
                offsets[word] += (int(item.value.value) - variable.low) * weight
                shape.append(variable.name)
            else:
                shape.append(item)
        known = self._shapes.setdefault(frozenset(shape), len(self._shapes)), *offsets
        self._known[id(update.assignments)] = known
        return known

    def _evaluate(self, update: Update, states: States) -> Ints:
        """Return what one update adds to the key of each state."""
        changes = np.zeros((len(self._packing.capacities), len(states)), np.int64)
        try:
            for item in update.assignments:
                word, weight = self._packing.digits[item.variable]
                values = self._values(item, states)
                changes[word] += np.subtract(values, states[item.variable], dtype=np.int64) * weight
        except Fault as fault:
            raise fault.moved(update.own(fault.at)) from None
        return changes

    def _values(self, item: Assignment, states: States) -> Ints | int:
        """Return the value that an assignment gives in each state. Raise a `Fault` if one is out of range."""
        variable = self._packing.variables[item.variable]
        if isinstance(item.value, Literal) and variable.low <= item.value.value <= variable.high:
            return int(item.value.value)
        values = evaluate(item.value, states)
        if values.min() < variable.low or values.max() > variable.high:
            first = int(np.argmax((values < variable.low) | (values > variable.high)))
            raise states.fault(
                first,
                item.at,
                f"this update sets {variable.name} to {values[first]}, "
                f"outside its range {variable.low}..{variable.high},",
                "widen the range, or exclude that state with the guard",
            )
        return values
