"""Monitors: deterministic automata that read the states of a run, and decide whether it keeps a property.

A monitor is plain data. `product/` runs it for synthesis, and `shields/phases.py` runs it again for the verifier.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.model.names import unused
from prism_safe.model.rule import Rule
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import Error

# The states of a monitor. The two verdicts come first, and all states from `FIRST` on are open.
KEPT = 0  # the property holds, whatever follows
BROKEN = 1  # the property is violated, whatever follows
FIRST = 2  # the state in which a monitor starts
_MOST_STEPS = 2**31 - 1  # the largest step count that a run remembers
TOO_MUCH_MEMORY = "the properties have to remember too much together; drop one, or lower a step bound"


@dataclass(frozen=True, eq=False)
class Monitor:
    """A deterministic automaton as a table. It reads each state of a run, from the initial one on.

    A step bound could be written into the table. It is a `horizon` instead, so that all monitors share one count.

    Attributes:
        letters: For each state of the model, the letter that the monitor reads there.
        table: In its state `FIRST + i`, the monitor goes on to `table[i, letter]`.
        horizon: The last step at which it reads a letter; the initial state is step 0.
        must_succeed: Whether it is broken, and not kept, if it is still open at the horizon or stays open for ever.
        last_letters: The letters that it reads at the horizon, if those are others.
        rule: What it was translated from, unless it is a plain until. `verify` holds the table to this.
    """

    letters: Ints
    table: Ints
    horizon: int | None = None
    must_succeed: bool = False
    last_letters: Ints | None = None
    rule: Rule | None = None

    @classmethod
    def until(
        cls, hazard: Bools, released: Bools, horizon: int | None = None, *, must_succeed: bool = False
    ) -> Monitor:
        """Return the monitor that is broken if a run meets `hazard` first, and kept if it meets `released` first."""
        letters = np.where(hazard, np.int8(1), np.int8(2) * released)
        return cls(letters, np.array([[FIRST, BROKEN, KEPT]]), horizon, must_succeed)

    @classmethod
    def reaching(cls, goal: Bools, horizon: int | None = None) -> Monitor:
        """Return the monitor that is kept when a run meets `goal`, and never broken."""
        return cls.until(np.zeros_like(goal), goal, horizon)

    def at(self, states: Ints) -> Monitor:
        """Return the monitor for a model whose states are copies of these."""
        last = None if self.last_letters is None else self.last_letters[states]
        rule = self.rule and self.rule.at(states)
        return replace(self, letters=self.letters[states], last_letters=last, rule=rule)

    def kept_in(self, states: Bools, horizon: int | None) -> Monitor:
        """Return the monitor that is also kept in some states and at a horizon, whatever it has read before."""
        table = np.column_stack([self.table, np.full(len(self.table), KEPT)])
        return Monitor(np.where(states, self.table.shape[1], self.letters), table, horizon, rule=self.rule)

    @cached_property
    def hazard(self) -> Bools:
        """The states of the model that can break the monitor."""
        return (self.table == BROKEN).any(axis=0)[self.letters]

    @cached_property
    def last_hazard(self) -> Bools:
        """The states of the model that can break the monitor at its horizon, or before."""
        if self.last_letters is None:
            return self.hazard
        return self.hazard | (self.table == BROKEN).any(axis=0)[self.last_letters]

    @cached_property
    def released(self) -> Bools:
        """The states of the model that keep the monitor, whichever open state it is in."""
        return (self.table == KEPT).all(axis=0)[self.letters]

    @cached_property
    def finishing(self) -> Bools:
        """The states of the model that can keep the monitor."""
        return (self.table == KEPT).any(axis=0)[self.letters]

    @property
    def has_memory(self) -> bool:
        """Whether the monitor has several open states, so that its verdict alone does not say how it goes on."""
        return len(self.table) > 1


class Memory:
    """What a run remembers beside its verdicts, packed into one number.

    That is the step count, and the *rule state* of each monitor: the row of its table, or 0 once it is decided.
    Users see these as further variables, `_steps` and `_rule`, where they can be other than 0.
    The number -1 stands for the moment before the initial state.
    """

    def __init__(self, monitors: Sequence[Monitor], taken: Container[str]) -> None:
        """Lay out the memory of some monitors. Its variables get names that are not `taken`."""
        horizons = [one.horizon for one in monitors if one.horizon is not None]
        self.last_step = min(max(horizons, default=0), _MOST_STEPS)
        self.step_name = unused("_steps", taken) if horizons else None
        # The count has one value to spare, so that adding a step never carries into a rule state.
        self._sizes = [self.last_step + 2, *(len(one.table) for one in monitors)]
        *self._weights, self._size = 1, *itertools.accumulate(self._sizes, operator.mul)
        self.check_room(1)
        rules = [number for number, one in enumerate(monitors) if one.has_memory]
        # The variable of each monitor that has one, by the monitor's position from 0.
        self.rule_names = {n: unused(f"_rule{n + 1}" if len(rules) > 1 else "_rule", taken) for n in rules}
        self.has_rules = bool(rules)
        self._digits = {self.step_name: 0} if self.step_name else {}
        self._digits |= {name: number + 1 for number, name in self.rule_names.items()}

    @property
    def variables(self) -> dict[str, range]:
        """The name of each variable, with the values that it can have."""
        return {name: range(self._sizes[digit] - (digit == 0)) for name, digit in self._digits.items()}

    def check_room(self, places: int) -> None:
        """Raise an `Error` unless one 64-bit number can tell apart so many places, each with any memory."""
        if self._size * places >= 2**63:
            raise Error(TOO_MUCH_MEMORY)

    def pack(self, step: Any, rules: Sequence[Any]) -> Any:
        """Return the number for a step count and a rule state for each monitor. It takes numbers or arrays."""
        parts = zip(rules, self._weights[1:], self._sizes[1:], strict=True)
        return sum((rule * np.int64(weight) for rule, weight, size in parts if size > 1), step)

    def unpack(self, memory: Any) -> tuple[Any, list[Any]]:
        """Return the step count and the rule states that a number stands for."""
        if not self.has_rules:
            return memory, [0] * len(self._sizes[1:])
        digits = zip(self._weights, self._sizes, strict=True)
        step, *rules = (memory // weight % size for weight, size in digits)
        return step, rules

    def columns(self, memory: Any) -> dict[str, Any]:
        """Return the value of each variable in a packed memory, which may be a number or an array."""
        step, rules = self.unpack(memory)
        return {name: [step, *rules][digit] for name, digit in self._digits.items()}

    def number(self, values: dict[str, int]) -> int:
        """Return the packed memory in which the variables have these values."""
        return sum(values[name] * self._weights[digit] for name, digit in self._digits.items())
