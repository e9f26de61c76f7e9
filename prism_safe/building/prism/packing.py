"""States as numbers, and a hash table from those to state indices that answers whole arrays at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from prism_safe.language.semantics.evaluation import Array
from prism_safe.language.semantics.program import Variable
from prism_safe.support.arrays import Ints

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, the multiplier of Fibonacci hashing


class Packing:
    """A layout of the variables as digits of as few 63-bit words as they need. A state's key is a column of words.

    Keys are linear in the variables, so the changes that synchronised commands make simply add up.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.digits: dict[str, tuple[int, int]] = {}  # the word and the weight of each variable
        self.capacities = [1]
        for variable in variables:
            size = variable.high - variable.low + 1
            if self.capacities[-1] * size >= 2**63:
                self.capacities.append(1)
            self.digits[variable.name] = (len(self.capacities) - 1, self.capacities[-1])
            self.capacities[-1] *= size

    def pack(self, table: Mapping[str, Array], count: int) -> Ints:
        """Return the keys of `count` states, given a column of values for each variable."""
        keys = np.zeros((len(self.capacities), count), np.int64)
        for name, (word, weight) in self.digits.items():
            keys[word] += (table[name].astype(np.int64) - self.variables[name].low) * weight
        return keys

    def unpack(self, keys: Ints) -> dict[str, Array]:
        """Return a column of values for each variable, given the keys of some states."""
        table = {}
        for name, (word, weight) in self.digits.items():
            variable = self.variables[name]
            values = keys[word] // weight % (variable.high - variable.low + 1) + variable.low
            table[name] = values.astype(column_type(variable))
        return table


def column_type(variable: Variable) -> type:
    """Return the numpy type that holds the values of a variable."""
    if variable.type == "bool":
        return np.bool_
    return np.int32 if variable.low >= -(2**31) and variable.high < 2**31 else np.int64


class StateIndex:
    """A map from keys to the numbers of states: a plain array if the keys are dense, else with open addressing."""

    def __init__(self, keys: Ints, packing: Packing) -> None:
        count = keys.shape[1]
        self._keys = keys
        self._direct = len(keys) == 1 and packing.capacities[0] <= 16 * count
        self._bits = (4 * count).bit_length()
        self._table = np.full(packing.capacities[0] if self._direct else 2**self._bits, -1, np.int32)
        waiting, slots = np.arange(count, dtype=np.int32), self._slots(keys)
        while len(waiting):
            free = self._table[slots] < 0
            self._table[slots[free]] = waiting[free]
            lost = self._table[slots] != waiting
            waiting, slots = waiting[lost], (slots[lost] + 1) % len(self._table)

    def find(self, keys: Ints) -> Ints:
        """Return the number of the state with each key, or -1."""
        slots = self._slots(keys)
        found = self._table[slots]
        if self._direct:
            return found
        unsure = np.flatnonzero(self._differ(found, keys))
        while len(unsure):
            slots[unsure] = (slots[unsure] + 1) % len(self._table)
            found[unsure] = self._table[slots[unsure]]
            unsure = unsure[self._differ(found[unsure], keys[:, unsure])]
        return found

    def _differ(self, found: Ints, keys: Ints) -> Array:
        """Return where a slot holds a state with another key than the wanted one."""
        return (found >= 0) & (self._keys.take(found, axis=1) != keys).any(axis=0)

    def _slots(self, keys: Ints) -> Ints:
        """Return the slot at which the search for each key begins."""
        if self._direct:
            return keys[0]
        mixed = np.zeros(keys.shape[1], np.uint64)
        for word in keys:
            mixed = (mixed ^ word.view(np.uint64)) * _GOLDEN
            mixed ^= mixed >> np.uint64(29)
        return ((mixed * _GOLDEN) >> np.uint64(64 - self._bits)).view(np.int64)
