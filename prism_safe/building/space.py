"""A state space, which is what every reader builds. It is the one place where a `Model` is made."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from prism_safe.building.intervals import inside_ranges
from prism_safe.language.parsing.property_parser import parse_expression
from prism_safe.language.semantics.evaluation import Array, States, evaluate
from prism_safe.language.semantics.program import Signature
from prism_safe.language.semantics.rationals import Rationals
from prism_safe.language.semantics.scope import Scope
from prism_safe.language.syntax.expressions import Expression
from prism_safe.language.syntax.source import Source
from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Model
from prism_safe.model.outcomes import Outcomes
from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Bools, Floats, Ints, offsets_of
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.wording import listing, notice, option, suggestion

DEFAULT_MAX_STATES = 5_000_000
_MOST_STATES = 2**31 - 2  # targets are 32-bit integers


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpace(ABC):
    """The reachable states with their transitions, on which properties can be evaluated."""

    signature: Signature
    variables: Mapping[str, Array]
    labels: Mapping[str, Bools]  # "deadlock", and the others that no expression defines
    mdp: Mdp
    action_names: tuple[str, ...]
    actions: Ints
    initials: int  # so many states, from 0 on, are initial
    start_weights: Sequence[Fraction] = ()  # their probabilities, unless they are drawn uniformly
    players: tuple[str, ...] = ()  # of a game
    owners: Ints | None = None  # in a game, the player who moves in each state, from 0

    @abstractmethod
    def rewards(self, name: str) -> tuple[Floats, Floats]:
        """Return a structure's reward for each state, and its expected reward for each choice."""

    @abstractmethod
    def exact_rewards(self, name: str, rationals: Rationals) -> tuple[Ints, Ints]:
        """Return the rewards of the states and of the choices as codes of exact rationals."""

    @abstractmethod
    def blame_negative(self, name: str, remedy: str) -> Error:
        """Return an error that names a place in which a structure is negative."""

    @abstractmethod
    def outcomes(self) -> Outcomes:
        """Return the outcomes of each choice. Raise an `Error` if their order differs from state to state."""

    def depends_on_outcome(self, name: str) -> bool:
        """Return whether the outcomes of some choice may have different rewards in a structure."""
        return name in self.signature.averaged_rewards

    @cached_property
    def table(self) -> dict[str, Array]:
        """A column for each variable, and under its name in quotes for each of the `labels` and for "init"."""
        labels = {"init": np.arange(self.mdp.states) < self.initials, **self.labels}
        return {**self.variables, **{f'"{name}"': holds for name, holds in labels.items()}}

    def states(self, rows: Ints | None = None) -> States:
        """Return some states, by default all, in the form in which expressions are evaluated on them."""
        return States(self.table, np.arange(self.mdp.states) if rows is None else rows)

    def values(self, expression: Expression) -> Array:
        """Return a resolved expression's value in each state, as a new array."""
        return np.array(evaluate(expression, self.states()))

    def costs(self, name: str) -> Floats:
        """Return for each choice its own reward plus that of its state."""
        if name not in (names := self.signature.reward_names):
            remedy = suggestion(str(name), names, "the reward structures are " + listing(names, '"'), '"')
            raise Error(f'{self.signature.name}: unknown reward structure "{name}"; {remedy}')
        of_states, of_choices = self.rewards(name)
        return of_choices + np.repeat(of_states, np.diff(self.mdp.choice_offsets))

    def opposed(self, coalition: frozenset[int] | None) -> Bools | None:
        """Return the states in which a player outside a coalition moves, or None if there is no such player."""
        if self.owners is None or coalition is None or len(coalition) == len(self.players):
            return None
        return ~np.isin(self.owners, list(coalition))

    def model(self, scope: Scope, coalition: frozenset[int] | None = None) -> Model:
        """Return the view that planning and learning have, who in a game play for a `coalition`.

        `scope` holds the names that its `where` knows.
        """
        weights = self.start_weights or [Fraction(1, self.initials)] * self.initials
        return Model(
            name=self.signature.name,
            mdp=self.mdp,
            variables=self.variables,
            action_names=self.action_names,
            actions=self.actions,
            reward_names=self.signature.reward_names,
            costs=self.costs,
            where=partial(self._where, scope),
            intervals=self.mdp.ranges,
            averaged_rewards=self.signature.averaged_rewards,
            outcomes=self.outcomes,
            players=self.players,
            owners=self.owners,
            coalition=tuple(self.players[number] for number in sorted(coalition or ())),
            opposed=self.opposed(coalition),
            label_names=tuple(scope.labels),
            starts=dict(enumerate(weights)) if self.initials > 1 else None,
        )

    def notice_deadlocks(self) -> None:
        """Tell the user of the states that had no choice, and were given a loop."""
        if count := int((deadlocks := self.labels["deadlock"]).sum()):
            example = self.states().describe(int(np.argmax(deadlocks)))
            states = "1 deadlock state," if count == 1 else f"{count:,} deadlock states, such as"
            notice(f"{self.signature.name}: added a self-loop to {states} {example}")

    def _where(self, scope: Scope, text: str) -> Bools:
        parsed = parse_expression(Source("<condition>", text), scope.definitions)
        return self.values(scope.typed(parsed, "bool", "a condition on states"))


def state_limit(max_states: int) -> int:
    """Check a user's limit on states, and return the one that holds."""
    if isinstance(max_states, bool) or not isinstance(max_states, int | np.integer) or max_states < 1:
        raise Error(f"the limit on states must be a positive integer, not {max_states!r}")
    return min(int(max_states), _MOST_STATES)


def too_many_states(name: str, max_states: int) -> LimitReached:
    return LimitReached(
        f"{name}: the model has more than {max_states:,} states; raise {option('max_states')}, "
        "or use smaller constants"
    )


def make_mdp(counts: Ints, lengths: Ints, targets: Ints, codes: Ints, rationals: Rationals) -> Mdp:
    """An MDP that starts in state 0 and lists only the rationals that it uses."""
    used = np.zeros(len(rationals.values), bool)
    used[codes] = True
    fractions = tuple(rationals.values[code] for code in np.flatnonzero(used).tolist())
    renumbered = (np.cumsum(used) - 1).astype(np.int32)[codes]
    groups, rows = offsets_of(counts), offsets_of(lengths)
    if any(isinstance(value, Range) for value in fractions):
        return Mdp(0, groups, rows, targets, *inside_ranges(rows, renumbered, fractions))
    return Mdp(0, groups, rows, targets, renumbered, fractions)
