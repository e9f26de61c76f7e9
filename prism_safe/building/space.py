"""A program with its states and transitions, on which its labels and rewards are evaluated when needed."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from prism_safe.language.parsing.property_parser import parse_expression
from prism_safe.language.semantics.evaluation import Array, States, evaluate
from prism_safe.language.semantics.program import Program
from prism_safe.language.semantics.rationals import ZERO, Rationals
from prism_safe.language.semantics.scope import Scope
from prism_safe.language.syntax.declarations import Reward
from prism_safe.language.syntax.expressions import Expression
from prism_safe.language.syntax.source import Source
from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Model
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, suggestion


@dataclass(frozen=True, eq=False)
class StateSpace:
    """In a DTMC too, each enabled command is still a choice of its own."""

    program: Program
    variables: Mapping[str, Array]
    initials: int  # so many states, from 0 on, are initial
    mdp: Mdp
    actions: Ints
    deadlocks: Bools

    @cached_property
    def table(self) -> dict[str, Array]:
        """A column for each variable and each built-in label."""
        initial = np.arange(self.mdp.states) < self.initials
        return {**self.variables, '"init"': initial, '"deadlock"': self.deadlocks}

    def states(self, rows: Ints | None = None) -> States:
        return States(self.table, np.arange(self.mdp.states) if rows is None else rows)

    def values(self, expression: Expression) -> Array:
        """A resolved expression's value in each state, as a new array."""
        return np.array(evaluate(expression, self.states()))

    def model(self, scope: Scope) -> Model:
        """The view that planning and learning have. `scope` holds the names that its `where` knows."""
        program, rewards = self.program, tuple(self.program.rewards)
        return Model(
            name=program.name,
            mdp=self.mdp,
            variables=self.variables,
            action_names=program.actions,
            actions=self.actions,
            reward_names=rewards,
            costs=self.costs,
            where=partial(self._where, scope),
            intervals=self.mdp.ranges,
            label_names=tuple(scope.labels),
            starts=dict.fromkeys(range(self.initials), Fraction(1, self.initials))
            if self.initials > 1
            else None,
        )

    def _where(self, scope: Scope, text: str) -> Bools:
        parsed = parse_expression(Source("<condition>", text), scope.definitions)
        return self.values(scope.typed(parsed, "bool", "a condition on states"))

    def costs(self, name: str) -> Floats:
        """For each choice, its own reward plus that of its state."""
        of_states, of_choices = self.rewards(name)
        return of_choices + np.repeat(of_states, np.diff(self.mdp.choice_offsets))

    def rewards(self, name: str) -> tuple[Floats, Floats]:
        """The rewards of the states and of the choices. Items that apply together add up."""
        totals = np.zeros(self.mdp.states), np.zeros(self.mdp.choices)
        for item, indices, states in self._items(name):
            totals[item.action is not None][indices] += evaluate(item.value, states)
        if not all(np.isfinite(total).all() for total in totals):
            raise self._blame(name)
        return totals

    def exact_rewards(self, name: str, rationals: Rationals) -> tuple[Ints, Ints]:
        """The same as codes of exact rationals."""
        totals = np.full(self.mdp.states, ZERO), np.full(self.mdp.choices, ZERO)
        for item, indices, states in self._items(name):
            total = totals[item.action is not None]
            total[indices] = rationals.combine(
                operator.add, total[indices], rationals.evaluate(item.value, states)
            )
        return totals

    def _items(self, name: str) -> Iterator[tuple[Reward, Ints, States]]:
        """Each item with the states or choices that earn it, and the states to evaluate it in."""
        if name not in self.program.rewards:
            known = "the reward structures are " + listing(self.program.rewards, '"')
            remedy = suggestion(str(name), self.program.rewards, known, '"')
            raise Error(f'{self.program.name}: unknown reward structure "{name}"; {remedy}')
        candidates: dict[str | None, tuple[Ints, States]] = {}
        for item in self.program.rewards[name].items:
            if item.action not in candidates:
                candidates[item.action] = self._earners(item.action)
            indices, states = candidates[item.action]
            holds = np.flatnonzero(evaluate(item.guard, states))
            if len(holds):
                yield item, indices[holds], states.select(holds)

    def _earners(self, action: str | None) -> tuple[Ints, States]:
        if action is None:
            return np.arange(self.mdp.states), self.states()
        choices = np.flatnonzero(self.actions == self.program.actions.index(action))
        if not action:  # the loop of a deadlock is no command, and earns nothing
            choices = choices[~self.deadlocks[self.mdp.sources[choices]]]
        return choices, self.states(self.mdp.sources[choices])

    def blame_negative(self, name: str, remedy: str) -> Error:
        """Return an error that names an item and a state in which a structure is negative."""
        totals = self.rewards(name)
        for item, indices, states in self._items(name):
            total = totals[item.action is not None][indices]
            if (wrong := (total < 0) & (evaluate(item.value, states) < 0)).any():
                first = int(np.argmax(wrong))
                return states.fault(
                    first, item.at, f'the reward "{name}" is negative ({total[first]:g})', remedy
                )
        raise AssertionError("a negative total has a negative item")

    def _blame(self, name: str) -> Error:
        for item, _, states in self._items(name):
            if (wrong := ~np.isfinite(own := evaluate(item.value, states))).any():
                first = int(np.argmax(wrong))
                cause = f'the reward "{name}" is undefined ({own[first]})'
                return states.fault(
                    first, item.at, cause, "rewards must be finite, so correct it or its guard"
                )
        return self.program.rewards[name].at.error("these rewards add up to infinity; make them smaller")
