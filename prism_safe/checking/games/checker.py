"""Operators on a game, and on an interval model, in which nature picks the probabilities anew at each step.

Both are an `Arena`. Operators with a step bound are solved by backward induction, and the others as a `Total`: in
rationals on a small model, and else in doubles between proven bounds. Where those are too far apart, rationals decide.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from prism_safe.checking.games.arena import Arena
from prism_safe.checking.games.exact import exact_values
from prism_safe.checking.games.totals import Total, range_ends, reward_until, until, whole_reward
from prism_safe.checking.measures import RELATIONS, Checker, NotEnclosed, Question, doubles_of, numbers_of
from prism_safe.language.semantics.evaluation import Array
from prism_safe.model.nature import Nature
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import orderly_interrupts


@dataclass(frozen=True)
class GameChecker(Checker):
    """A `Checker` for a model with players or with ranges. What all players do together is left to Storm."""

    def _arena(self, question: Question) -> Arena | None:
        """Return the two sides of a question, or None if there is only one."""
        measure, _, _, maximise = question
        mdp, opposed = self.numeric.mdp, self.numeric.space.opposed(measure.coalition)
        if opposed is None and not mdp.ranges:
            return None
        # Under a bare threshold, nature is on the scheduler's side: both try to break it.
        nature = maximise if measure.nature is None else (measure.nature == "max") != measure.complement
        sides = np.full(mdp.states, maximise) if opposed is None else opposed != maximise
        return Arena(mdp, sides, nature, self.deadline)

    def _by_graph(self, question: Question, relation: str, threshold: int) -> Bools | None:
        if (arena := self._arena(question)) is None:
            return super()._by_graph(question, relation, threshold)
        if not question.measure.is_probability:
            return None

        # Here 1 stands for all probabilities above a threshold of 0, and 0 for all below a threshold of 1.
        def expected(values: Array) -> Array:
            leads = ~arena.leads_into(False, values == 0) if threshold else arena.leads_into(True, values > 0)
            return numbers_of(leads, False)

        def unbounded(within: Bools, target: Bools) -> Array:
            if threshold:
                return numbers_of(arena.surely(True, target, within).states, False)
            return numbers_of(arena.possibly(True, target, within[arena.mdp.sources]).states, False)

        values = _Steps(arena, expected, exact=False).probabilities(question, unbounded)
        return RELATIONS[relation](values, threshold)

    def _quickest(self, question: Question) -> tuple[Array, bool]:
        if self._arena(question) is None:
            return super()._quickest(question)
        measure = question.measure
        is_bounded = measure.last is not None or measure.form == "X"
        if is_bounded or measure.first or not self.is_small:
            with suppress(NotEnclosed):
                return self._optimum(question, False), False
        return self._optimum(question, True), True

    def _optimum(self, question: Question, exact: bool) -> Array:
        if (arena := self._arena(question)) is None:
            return super()._optimum(question, exact)
        measure, conditions, wanted, _ = question
        steps = _Steps(arena, _expectation(arena, exact), exact)
        if measure.is_probability:
            needed = wanted | (measure.first > 0)  # the first steps may lead anywhere
            return steps.probabilities(
                question, lambda *sets: self._solved(until(arena, *sets), needed, exact)
            )
        if measure.form == "I":
            return steps.back(measure.last or 0, self.numeric.state_rewards(measure.reward, exact))
        costs = self.costs(measure, conditions, exact)
        if measure.last is not None:
            return steps.back(measure.last, numbers_of(np.zeros_like(wanted), exact), costs=costs)
        if measure.form == "F":
            return self._solved(reward_until(arena, conditions[0], costs), wanted, exact)
        if arena.mdp.may_cut:
            raise measure.at.error(
                "a total without an end, R [ C ], is not supported where an interval starts at 0; use F goal or C<=k"
            )
        return self._solved(whole_reward(arena, costs), wanted, exact)

    def _solved(self, total: Total, wanted: Bools, exact: bool) -> Array:
        """Return the values of a total, which are right in the `wanted` states."""
        if not (wanted & total.is_open).any():
            values = numbers_of(total.won, exact)
        elif self.is_small:
            values = exact_values(total, self._run)
            values = values if exact else doubles_of(values)
        else:
            values = self._from_doubles(total, wanted, exact)
        return np.where(total.infinite, np.inf, values)

    def _from_doubles(self, total: Total, wanted: Bools, exact: bool) -> Array:
        """Return the finite values of a total by strategy iteration in doubles, from whose result rationals go on."""
        # This is imported late because it needs numba, which `check` mostly does without.
        from prism_safe.checking.games.enclosed import enclosed_values, proposal

        rounded = replace(total, rewards=doubles_of(total.rewards))
        with orderly_interrupts(self.deadline):
            proposed = proposal(rounded, self.deadline)
            values = enclosed_values(rounded, proposed, wanted) if proposed and not exact else None
        if exact and proposed:
            return exact_values(replace(total, policy=proposed.policy), self._run, proposed.values)
        if exact:
            return exact_values(total, self._run)
        if values is None:
            raise NotEnclosed
        return values


def _expectation(arena: Arena, exact: bool) -> Callable[[Array], Array]:
    """Return a function from the values of the states to those of the choices, at nature's best picks."""
    mdp, (lows, highs) = arena.mdp, range_ends(arena.mdp, exact)
    nature = Nature(mdp.entry_offsets, lows, highs) if mdp.ranges else None

    def expected(values: Array) -> Array:
        ahead = values[mdp.targets]
        picks = nature.worst(ahead if arena.nature else -ahead) if nature else lows
        return np.add.reduceat(picks * ahead, mdp.entry_offsets[:-1])

    return expected


@dataclass(frozen=True)
class _Steps:
    """Backward induction in an arena. `expected` gives the values of the choices from those of the states."""

    arena: Arena
    expected: Callable[[Array], Array]
    exact: bool

    def probabilities(self, question: Question, unbounded: Callable[[Bools, Bools], Array]) -> Array:
        """Return the values of the form "X" or "U". `unbounded` gives those of an until with no step bound."""
        measure, conditions = question.measure, question.conditions
        if measure.form == "X":
            return self.back(1, numbers_of(conditions[0], self.exact))
        within, target = conditions
        if measure.last is None:
            rest = unbounded(within, target)
        else:
            rest = self.back(measure.last - measure.first, numbers_of(target, self.exact), within & ~target)
        return self.back(measure.first, rest, within, otherwise=numbers_of(np.zeros_like(within), self.exact))

    def back(
        self,
        steps: int,
        values: Array,
        moving: Bools | None = None,
        *,
        otherwise: Array | None = None,
        costs: Array | int = 0,
    ) -> Array:
        """Return the values so many steps earlier.

        States that are not `moving` keep their values, or get those of `otherwise` if that is given.
        """
        for _ in self.arena.deadline.during(range(steps)):
            earlier = self.arena.best(costs + self.expected(values))
            if moving is not None:
                earlier = np.where(moving, earlier, values if otherwise is None else otherwise)
            if (earlier == values).all():
                break
            values = earlier
        return values
