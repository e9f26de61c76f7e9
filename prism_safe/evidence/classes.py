"""Which choices have the same probabilities, so that their steps are counted together.

Tied choices make a *family*, whose *outcomes* have one probability each. A step shows only its successor, so it cannot
tell outcomes apart that merge into one transition. A *class* therefore has the choices of a family whose outcomes merge
in the same way, and a *slot* for each of their transitions.

Invariant: the steps of a class are independent draws from one distribution over its slots.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from prism_safe.model.model import Model
from prism_safe.model.names import action_numbers
from prism_safe.support.arrays import Ints, offsets_of, spans
from prism_safe.support.errors import Error
from prism_safe.support.wording import option

DEPENDS_ON = "probability_depends_on"


def state_groups(model: Model, variables: Sequence[str], keyword: str) -> Ints:
    """Return a number for each state, shared by those with the same values of the variables.

    An unknown variable is an `Error` that names the option `keyword`.
    """
    groups: Ints = np.zeros(model.mdp.states, np.int64)
    for name in variables:
        if name not in model.variables:
            known = ", ".join(model.variables)
            raise Error(
                f"{option(keyword)}: {model.name} has no variable {name!r}; its variables are {known}"
            )
        groups = _refined(groups, model.variables[name])
    return groups


class Classes:
    """The classes of a model's choices. With `depends_on` None, each choice is a family of its own.

    Attributes:
        of_choices: The class of each choice.
        families: The family of each class.
        offsets: Class i has the slots `offsets[i]:offsets[i + 1]`.
        owners: The class of each slot.
        slots: The slot of each transition.
        examples: For each slot, the transition of its class's first choice.
        outcome_offsets: Family i has the outcomes `outcome_offsets[i]:outcome_offsets[i + 1]`.
        parts: Pairs of a slot and an outcome that is part of it, as two arrays in the order of the slots.
        merged: The slots of those classes with merging outcomes whose family also has a class without.
    """

    def __init__(self, model: Model, depends_on: Sequence[str] | None) -> None:
        mdp, self._model = model.mdp, model
        families: Ints
        if depends_on is None:
            families, offsets, transitions = (
                np.arange(mdp.choices),
                mdp.entry_offsets,
                np.arange(mdp.transitions),
            )
        else:
            groups = state_groups(model, depends_on, DEPENDS_ON)[mdp.sources]
            offsets, positions, transitions = model.outcomes()
            families = _refined(_refined(groups, action_numbers(model)[1]), _row_numbers(offsets, positions))
        # A choice's transitions take its slots in the order of their first outcomes.
        order = np.argsort(np.unique(transitions, return_index=True)[1])
        lengths, ranks = np.diff(mdp.entry_offsets), np.empty(mdp.transitions, np.int64)
        ranks[order] = np.arange(mdp.transitions) - np.repeat(mdp.entry_offsets[:-1], lengths)
        self.of_choices = _refined(families, _row_numbers(offsets, ranks[transitions]))
        firsts = np.unique(self.of_choices, return_index=True)[1]
        self.families, self.offsets = families[firsts], offsets_of(lengths[firsts])
        self.owners = np.repeat(np.arange(len(firsts)), lengths[firsts])
        self.slots = np.repeat(self.offsets[self.of_choices], lengths) + ranks
        self.examples = order[spans(mdp.entry_offsets, firsts)[0]]

        written, packed = spans(offsets, firsts)
        sizes = np.diff(packed)
        self.outcome_offsets = offsets_of(sizes[np.unique(self.families, return_index=True)[1]])
        slots, outcomes = self.slots[transitions[written]], spans(self.outcome_offsets, self.families)[0]
        by_slot = np.argsort(slots, kind="stable")
        self.parts = slots, outcomes = slots[by_slot], outcomes[by_slot]

        is_single = (sizes == lengths[firsts])[self.owners[slots]]
        singles = np.full(self.outcome_offsets[-1], -1)
        singles[outcomes[is_single]] = slots[is_single]
        summed = ~is_single & (singles[outcomes] >= 0)
        self.merged, self._starts = np.unique(slots[summed], return_index=True)
        self._terms = singles[outcomes[summed]]

    def sums(self, values: Ints) -> Ints:
        """Return for each slot the sum of the values of its class's slots."""
        return np.add.reduceat(values, self.offsets[:-1])[self.owners]

    def sibling_sums(self, values: np.ndarray) -> np.ndarray:
        """Return for each of the `merged` slots the sum of its outcomes' values where they do not merge."""
        return np.add.reduceat(values[self._terms], self._starts)

    def sibling(self, slot: int) -> int:
        """Return the slot that the first outcome of a `merged` slot has where outcomes do not merge."""
        return int(self._terms[self._starts[self.merged.searchsorted(slot)]])

    def describe(self, transition: int) -> str:
        """Return a transition as messages show it."""
        model = self._model
        choice = int(model.mdp.entry_choices(transition))
        return f"{model.describe_choice(choice)} leads to {model.describe(model.mdp.targets[transition])}"

    def broken_tie(self, one: tuple[int, str], other: tuple[int, str]) -> Error:
        """Return the `Error` for two tied transitions, each given with its probability in words, that differ."""
        first, second = (f"{self.describe(transition)} with {words}" for transition, words in (one, other))
        return Error(
            f"{option(DEPENDS_ON)} ties choices of {self._model.name} whose probabilities differ: {first}, but "
            f"{second}; name all variables on which the probabilities depend"
        )


def _refined(numbers: Ints, values: np.ndarray) -> Ints:
    """Return numbers from 0 that are equal where both the given numbers and the values are."""
    kinds, ranks = np.unique(values, return_inverse=True)
    return np.unique(numbers.astype(np.int64) * len(kinds) + ranks, return_inverse=True)[1]


def _row_numbers(offsets: Ints, values: Ints) -> Ints:
    """Return a number for each row `values[offsets[i]:offsets[i + 1]]`, shared by the rows that are equal."""
    lengths = np.diff(offsets)
    numbers, rows = np.zeros(len(lengths), np.int64), np.arange(len(lengths))
    for column in range(lengths.max()):
        rows = rows[lengths[rows] > column]
        numbers[rows] = _refined(numbers[rows], values[offsets[rows] + column])
    return _refined(numbers, lengths)
