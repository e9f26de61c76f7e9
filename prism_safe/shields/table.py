"""A scheduler or a shield as flat arrays over the model's own states and choices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.model.names import GIVING_UP, action_name
from prism_safe.model.problem import Problem
from prism_safe.shields import phases
from prism_safe.shields.runtime import BEFORE, Distribution, Part, Place, describe, entering
from prism_safe.support.arrays import Bools, Ints, spans
from prism_safe.support.errors import Error

Integers = NDArray[Any]  # of Python's integers, which never overflow
REMEMBERED_PLACES = 50_000  # the most places whose options are kept at hand


class Refuted(Error):
    """The error for a table that does not fit the problem, or is not safe. The message names the state at fault."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """A scheduler or a shield as a list of entries, each with its options. It is a `RuntimeShield`.

    An entry is a state with a phase and a memory. Its options lie between two `option_offsets`, and a scheduler has
    just one, except at another player's turn. An option is a distribution, whose parts lie between two `part_offsets`;
    mostly there is one. Part i takes the model's choice `choice[i]` with the probability `weights[weight_ids[i]]`.
    """

    problem: Problem
    state: Ints
    phase: Ints
    memory: Ints
    option_offsets: Ints
    part_offsets: Ints
    choice: Ints
    gives_up: Bools
    weight_ids: Ints
    weights: tuple[Fraction, ...]
    # A shield's certificates: numerators and denominators, a row for each constraint.
    bounds: tuple[Integers, Integers] | None

    def __len__(self) -> int:
        return len(self.state)

    @property
    def permissive(self) -> bool:
        """Whether the table is a shield, and not a scheduler."""
        return self.bounds is not None

    @cached_property
    def owners(self) -> Ints:
        """The entry of each option."""
        return np.repeat(np.arange(len(self)), np.diff(self.option_offsets))

    @cached_property
    def outright(self) -> Bools:
        """The options that are a single choice and no mix."""
        return np.diff(self.part_offsets) == 1

    @cached_property
    def opposed(self) -> Bools:
        """The entries in which it is the turn of another player. Each choice of that player is an option there."""
        opposed = self.problem.model.opposed
        return np.zeros(len(self), np.bool_) if opposed is None else opposed[self.state]

    def start(self, state: int) -> Place:
        return entering(self.problem, BEFORE, state)[0]

    def options(self, place: Place) -> list[Distribution]:
        """Return what the table allows in a place. Where nothing is left to decide, that is every choice."""
        if (options := self._options.get(key := place[:3])) is None:
            if len(self._options) >= REMEMBERED_PLACES:
                self._options.clear()
            options = self._options[key] = self._look_up(place)
        return options

    @cached_property
    def _options(self) -> dict[tuple[int, ...], list[Distribution]]:
        return {}

    def _look_up(self, place: Place) -> list[Distribution]:
        if (entry := self.entry(place)) >= 0:
            return self.distributions(entry)
        if self.dispensable(place.state, place.phase):
            return [[Part(choice, Fraction(1))] for choice in self.problem.model.mdp.choices_of(place.state)]
        kind = "shield" if self.permissive else "scheduler"
        others = np.sort(self.phase[(self.state == place.state) & (self.memory == place.memory)])
        hint = f"; it has that state in phase {' and '.join(map(str, others))}" if len(others) else ""
        raise Error(
            f"the {kind} does not cover {describe(self.problem, *place[:3])}, "
            f"because no run that keeps to it gets there{hint}"
        )

    def after(self, place: Place, part: Part, state: int) -> Place:
        return entering(self.problem, place, state, part.gives_up)[0]

    @property
    def caps(self) -> Sequence[int | None]:
        return ()

    def left(self, place: Place) -> tuple[float, ...]:
        return ()

    def funded(self, place: Place, budget: object) -> Place:
        """Return a place with the budgets that a user names, which for this kind of table have to be None."""
        if budget is not None:
            raise Error(
                "this shield has no budget; leave out budget=..., or make one with shield(budget=True)"
            )
        return place

    def needs(self, entry: int) -> dict[Part, tuple[Fraction, ...]]:
        """Return the least budgets with which each choice of an entry is allowed. This kind of table needs none."""
        return {}

    def entry(self, place: Place) -> int:
        """Return the entry for a place, or -1."""
        return int(self.find(place.state, place.phase, place.memory))

    def named(self, distribution: Distribution) -> dict[str, float]:
        """Return the weight of each action in a distribution, by the name that users know it by."""
        shares: dict[str, float] = {}
        for choice, weight, gives_up in distribution:
            name = action_name(self.problem.model, choice) + GIVING_UP * gives_up
            shares[name] = shares.get(name, 0) + float(weight)
        return shares

    def counts(self) -> tuple[int, int, int]:
        """Count the agent's entries in phase 0, the choices that they allow outright, and all their choices."""
        counted = (self.phase == phases.START) & ~self.opposed
        allowed = self.outright & counted[self.owners] & ~self.gives_up[self.part_offsets[:-1]]
        enabled = np.diff(self.problem.model.mdp.choice_offsets)[self.state[counted]]
        return int(counted.sum()), int(allowed.sum()), int(enabled.sum())

    def distributions(self, entry: int) -> list[Distribution]:
        """Return the options of an entry."""
        return [
            [
                Part(int(self.choice[i]), self.weights[self.weight_ids[i]], bool(self.gives_up[i]))
                for i in range(self.part_offsets[o], self.part_offsets[o + 1])
            ]
            for o in range(self.option_offsets[entry], self.option_offsets[entry + 1])
        ]

    def find(self, state: Any, phase: Any, memory: Any) -> Any:
        """Return the entry for a state, a phase and a memory, or -1. It takes numbers or arrays."""
        keys, entries = self._sorted
        wanted = self.key(state, phase, memory)
        places = keys.searchsorted(wanted)
        return np.where(keys[places] == wanted, entries[places], -1)

    def key(self, state: Any, phase: Any, memory: Any) -> Any:
        """Return one number for a state, a phase and a memory, by which entries are looked up."""
        ranks = self._phases.searchsorted(phase)
        ranks = np.where(self._phases[ranks] == phase, ranks, len(self._phases) - 1)
        return (np.int64(memory) * len(self._phases) + ranks) * self.problem.model.mdp.states + state

    @cached_property
    def _phases(self) -> Ints:
        """The phases of the entries in ascending order, and a last one that stands for all others."""
        known = np.append(np.unique(self.phase), np.iinfo(np.int64).max)
        self.problem.memory.check_room(len(known) * self.problem.model.mdp.states)  # so that keys differ
        return known

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        """The keys in ascending order and their entries, with a sentinel whose entry is -1."""
        keys = self.key(self.state, self.phase, self.memory)
        order = np.argsort(keys, kind="stable")
        return np.append(keys[order], np.iinfo(np.int64).max), np.append(order, -1)

    def dispensable(self, state: Any, phase: Any) -> Any:
        """Return whether neither cost nor risk is left to decide in a state and a phase, so that no entry is needed."""
        over = phase == phases.OVER
        decided = np.logical_not(phases.before_goal(self.problem, phase))
        if not np.any(decided != over):
            return over
        for number, harmless in enumerate(self._harmless):
            decided = decided & (harmless[state] | (phases.verdict(phase, number) != phases.START))
        return decided

    @cached_property
    def _harmless(self) -> list[Bools]:
        return [phases.harmless(self.problem, safety.monitor) for safety in self.problem.monitored]

    def only(self, entries: Ints) -> Table:
        """Return the table that has just these entries, in this order."""
        kept_options, options = spans(self.option_offsets, entries)
        kept, parts = spans(self.part_offsets, kept_options)
        fields = {name: getattr(self, name)[entries] for name in ("state", "phase", "memory")}
        fields |= {name: getattr(self, name)[kept] for name in ("choice", "gives_up", "weight_ids")}
        bounds = self.bounds and (self.bounds[0][:, entries], self.bounds[1][:, entries])
        return replace(self, option_offsets=options, part_offsets=parts, bounds=bounds, **fields)

    def columns(self) -> dict[str, Ints | Bools]:
        """Return the value in each entry of each variable of the model and of the memory."""
        columns = {name: values[self.state] for name, values in self.problem.model.variables.items()}
        return columns | self.problem.memory.columns(self.memory)

    def describe(self, entry: int) -> str:
        """Return an entry as messages show it."""
        return describe(self.problem, self.state[entry], self.phase[entry], self.memory[entry])
