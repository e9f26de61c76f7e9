"""A state space as the numbers that model checking needs, in doubles or exactly."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from prism_safe.building.prism.assembly import merge
from prism_safe.building.space import StateSpace, make_mdp
from prism_safe.language.semantics.evaluation import Array
from prism_safe.language.semantics.rationals import Rationals, distinct
from prism_safe.model.mdp import Mdp
from prism_safe.model.ranges import Range


@dataclass(frozen=True, eq=False)
class Numeric:
    """The transitions and rewards of a state space, as doubles or as arrays of `Fraction` objects.

    In a DTMC, a state's commands are equally likely. Rewards go by name, and the name None counts steps.
    """

    space: StateSpace
    sign: int = 0  # with 1 only the gains count, and with -1 only the losses. With 0, a loss is an error

    @cached_property
    def mdp(self) -> Mdp:
        """The transitions as PRISM counts them: in a DTMC, with one choice to a state."""
        mdp = self.space.mdp
        if self.is_plain:
            return mdp
        rationals = Rationals()
        sources = np.repeat(mdp.sources.astype(np.int64), np.diff(mdp.entry_offsets))
        counts, of_state = distinct(np.diff(mdp.choice_offsets))
        divisors = np.array([rationals.code(Fraction(count)) for count in counts.tolist()])[of_state[sources]]
        codes = np.array([rationals.code(Range(*ends)) for ends in mdp.ends])[mdp.probability_ids]
        rows = merge(sources, mdp.targets, rationals.combine(operator.truediv, codes, divisors), rationals)
        return make_mdp(np.ones(mdp.states, np.int64), *rows, rationals)

    @cached_property
    def by_command(self) -> Mdp:
        """A DTMC in which each step is two: the pick of a command, and then that command's move.

        Its states are the model's, followed by one for each enabled command.
        """
        mdp = self.space.mdp
        counts = np.diff(mdp.choice_offsets)
        sizes, of_state = distinct(counts)
        return Mdp(
            mdp.initial,
            np.arange(mdp.states + mdp.choices + 1),
            np.concatenate([mdp.choice_offsets[:-1], mdp.choices + mdp.entry_offsets]),
            np.concatenate([mdp.states + np.arange(mdp.choices), mdp.targets]),
            np.concatenate([len(mdp.fractions) + np.repeat(of_state, counts), mdp.probability_ids]),
            (*mdp.fractions, *(Fraction(1, size) for size in sizes.tolist())),
        )

    def state_rewards(self, name: str | None, exact: bool) -> Array:
        """Return the reward of each state, without those of its choices."""
        return self._rewards(name, exact)[0]

    def costs(self, name: str | None, exact: bool) -> Array:
        """Return, for each choice of `mdp`, its own reward plus that of its state."""
        of_states, of_choices = self._rewards(name, exact)
        groups = self.space.mdp.choice_offsets
        if self.is_plain:
            return of_choices + np.repeat(of_states, np.diff(groups))
        return of_states + np.add.reduceat(of_choices, groups[:-1]) / np.diff(groups).astype(of_states.dtype)

    def command_costs(self, name: str | None) -> Array:
        """Return the exact costs before a DTMC's commands are averaged, which is what a single path gathers."""
        of_states, of_choices = self._rewards(name, exact=True)
        return of_choices + np.repeat(of_states, np.diff(self.space.mdp.choice_offsets))

    @property
    def is_plain(self) -> bool:
        """Whether each command is a choice of `mdp`."""
        return self.space.signature.kind == "mdp" or self.space.mdp.choices == self.space.mdp.states

    @property
    def is_chain(self) -> bool:
        """Whether nothing is left to choose, so that an expected reward is its gains less its losses."""
        return self.space.signature.kind == "dtmc" and not self.mdp.ranges

    def is_negative(self, name: str | None) -> bool:
        """Return whether any state or choice has a negative reward."""
        return name is not None and any((own < 0).any() for own in self._doubles(name))

    def _rewards(self, name: str | None, exact: bool) -> tuple[Array, Array]:
        """Return the rewards of the states and of the commands, as far as `sign` counts them. All are at least 0."""
        if name is not None and not self.sign and self.is_negative(name):
            raise self.space.blame_negative(name, self._remedy_for_negative())
        zero: Any = Fraction(0) if exact else 0.0  # rounding may hide a tiny negative reward in doubles
        of_states, of_choices = self._signed_rewards(name, exact)
        sign = self.sign or 1
        return np.maximum(sign * of_states, zero), np.maximum(sign * of_choices, zero)

    @cached_property
    def _doubles(self) -> Callable[[str], tuple[Array, Array]]:
        """A function from a name to the rewards in doubles, which remembers its last answer."""
        return lru_cache(1)(self.space.rewards)

    def _remedy_for_negative(self) -> str:
        if self.is_chain:
            return (
                "a reward bound, a quantile and multi(...) need rewards of at least 0, so check it by itself"
            )
        remedy = (
            "check takes that only in a DTMC without intervals, so keep gains and losses in two structures"
        )
        if self.space.signature.kind == "mdp" and not self.mdp.ranges:
            return f"{remedy}, or ask solve for the minimum or maximum of F goal or C<=k"
        return remedy

    def _signed_rewards(self, name: str | None, exact: bool) -> tuple[Array, Array]:
        """Return the rewards of the states and of the commands as the model gives them."""
        if name is None:
            one = Fraction(1) if exact else 1.0
            return np.full(self.space.mdp.states, one), np.full(self.space.mdp.choices, 0 * one)
        doubles = self._doubles(name)  # this also refuses undefined rewards
        if not exact:
            return doubles
        rationals = Rationals()
        of_states, of_choices = self.space.exact_rewards(name, rationals)
        values = np.array(rationals.values, object)
        return values[of_states], values[of_choices]
