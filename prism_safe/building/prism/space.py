"""The state space of a PRISM program, whose rewards are evaluated when they are needed."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from prism_safe.building.prism.assembly import Assembler
from prism_safe.building.prism.expansion import Expander
from prism_safe.building.space import StateSpace
from prism_safe.language.semantics.evaluation import States, evaluate
from prism_safe.language.semantics.program import Program
from prism_safe.language.semantics.rationals import ZERO, Rationals
from prism_safe.language.syntax.declarations import Reward
from prism_safe.model.outcomes import Outcomes
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import NEVER


@dataclass(frozen=True, eq=False, kw_only=True)
class ProgramSpace(StateSpace):
    """The state space of a PRISM program.

    Reward items that apply together add up. In a DTMC too, each enabled command is still a choice of its own.
    """

    signature: Program

    def outcomes(self) -> Outcomes:
        expander = Expander(self.signature, NEVER, with_positions=True)
        keys = expander.packing.pack(self.variables, self.mdp.states)
        return Assembler(expander, keys, self.initials).outcomes(self.mdp)

    def rewards(self, name: str) -> tuple[Floats, Floats]:
        totals = np.zeros(self.mdp.states), np.zeros(self.mdp.choices)
        for item, indices, states in self._items(name):
            totals[item.action is not None][indices] += evaluate(item.value, states)
        if not all(np.isfinite(total).all() for total in totals):
            raise self._blame(name)
        return totals

    def exact_rewards(self, name: str, rationals: Rationals) -> tuple[Ints, Ints]:
        totals = np.full(self.mdp.states, ZERO), np.full(self.mdp.choices, ZERO)
        for item, indices, states in self._items(name):
            total = totals[item.action is not None]
            earned = rationals.evaluate(item.value, states)
            total[indices] = rationals.combine(operator.add, total[indices], earned)
        return totals

    def _items(self, name: str) -> Iterator[tuple[Reward, Ints, States]]:
        """Yield each item of a structure with the states or choices that earn it, and the states to evaluate it in."""
        candidates: dict[str | None, tuple[Ints, States]] = {}
        for item in self.signature.rewards[name].items:
            if item.action not in candidates:
                candidates[item.action] = self._earners(item.action)
            indices, states = candidates[item.action]
            holds = np.flatnonzero(evaluate(item.guard, states))
            if len(holds):
                yield item, indices[holds], states.select(holds)

    def _earners(self, action: str | None) -> tuple[Ints, States]:
        """Return the choices of an action, or for None all states, with the states to evaluate their rewards in."""
        if action is None:
            return np.arange(self.mdp.states), self.states()
        choices = np.flatnonzero(self.actions == self.signature.actions.index(action))
        if not action:  # the loop of a deadlock is no command, and earns nothing
            choices = choices[~self.labels["deadlock"][self.mdp.sources[choices]]]
        return choices, self.states(self.mdp.sources[choices])

    def blame_negative(self, name: str, remedy: str) -> Error:
        totals = self.rewards(name)
        for item, indices, states in self._items(name):
            total = totals[item.action is not None][indices]
            if (wrong := (total < 0) & (evaluate(item.value, states) < 0)).any():
                first = int(np.argmax(wrong))
                cause = f'the reward "{name}" is negative ({total[first]:g})'
                return states.fault(first, item.at, cause, remedy)
        raise AssertionError("a negative total has a negative item")

    def _blame(self, name: str) -> Error:
        """Return an error that names a place in which a structure is not finite."""
        for item, _, states in self._items(name):
            if (wrong := ~np.isfinite(own := evaluate(item.value, states))).any():
                first = int(np.argmax(wrong))
                cause = f'the reward "{name}" is undefined ({own[first]})'
                remedy = "rewards must be finite, so correct it or its guard"
                return states.fault(first, item.at, cause, remedy)
        return self.signature.rewards[name].at.error("these rewards add up to infinity; make them smaller")
