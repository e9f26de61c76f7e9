"""The value or truth of one P, S or R operator in each state."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from prism_safe.checking.numeric import Numeric
from prism_safe.checking.turns import first_to_end
from prism_safe.checking.unfolding import RewardMonitor, unfold
from prism_safe.language.queries import Measure
from prism_safe.language.semantics.evaluation import Array
from prism_safe.language.semantics.rationals import to_float
from prism_safe.numerics.tolerances import CHECK_MARGIN, CHECK_PRECISION, NEARLY_ONE, TINY
from prism_safe.storm import worker
from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline, orderly_interrupts

MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COARSE = ("LTL", "||", "S", "LRA")  # Storm's error in these may be absolute, and as large as the margin
_FEW_STATES = 100  # up to this many states, exact arithmetic costs nothing


class NotEnclosed(Exception):
    """Our own solver could not prove its values to the precision."""


class Question(NamedTuple):
    """A request for the greatest or the least value of a measure, before any complement is taken."""

    measure: Measure
    conditions: Sequence[Bools]
    wanted: Bools
    maximise: bool

    @property
    def direction(self) -> str:
        return "max" if self.maximise else "min"


@dataclass(frozen=True)
class Checker:
    """A model checker for single operators on one model, which mostly asks Storm.

    In its methods, `conditions` has the states in which each of a measure's conditions holds, and `wanted` the states
    in which the result has to be right. With `exact`, numbers are computed as fractions.
    """

    numeric: Numeric
    deadline: Deadline
    max_states: int  # the most states of a model that is unfolded to count rewards
    enclosed: Bools | None = None  # if given, unbounded values are enclosed by our own solver in these states

    @property
    def is_small(self) -> bool:
        """Whether the model has so few states that exact arithmetic costs nothing."""
        return self.numeric.mdp.states <= _FEW_STATES

    @cached_property
    def prefers_exact(self) -> bool:
        """Whether to use fractions from the start: the model is small, or has a probability very near 1."""
        return self.is_small or any(NEARLY_ONE < p < 1 for p in self.numeric.mdp.fractions)

    def values(self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, exact: bool) -> Array:
        """Return the answer to `=?` for each state, as doubles. It is right in the `wanted` states."""
        question = Question(measure, conditions, wanted, (measure.direction == "max") != measure.complement)
        values = self._signed_optimum(question, True) if exact else self._quickest(question)[0]
        values = 1 - values if measure.complement else values
        doubles = doubles_of(values)
        return np.clip(doubles, 0, 1) if measure.is_probability else doubles

    def truths(self, measure: Measure, conditions: Sequence[Bools], wanted: Bools) -> Bools:
        """Return the states in which a measure keeps its threshold. In the `wanted` ones, a tie is decided exactly."""
        relation, threshold = measure.relation or "", measure.threshold or Fraction(0)
        maximise = measure.direction == "max" if measure.direction else relation.startswith("<")
        if measure.complement:
            relation, threshold, maximise = MIRRORED[relation], 1 - threshold, not maximise
        question = Question(measure, conditions, wanted, maximise)
        if threshold in (0, 1) and (truths := self._by_graph(question, relation, int(threshold))) is not None:
            return truths
        if not self._has_negative_rewards(measure):  # with those, the error is not relative to the value
            values, exact = self._quickest(question)
            bound = to_float(threshold)
            is_coarse = measure.form in _COARSE
            margin = 10 * CHECK_MARGIN * max(bound, 1) if is_coarse else CHECK_MARGIN * bound + TINY
            if exact or not (np.abs(values[wanted] - bound) <= margin).any():
                return RELATIONS[relation](values, threshold if exact else bound).astype(bool)
        return RELATIONS[relation](self._signed_optimum(question, True), threshold).astype(bool)

    def _by_graph(self, question: Question, relation: str, threshold: int) -> Bools | None:
        """Return the states in which a threshold of 0 or 1 is kept, or None unless the graph alone decides that."""
        measure, comparison = question.measure, f"{question.direction}{relation}{threshold}"
        if measure.bounds:
            return self._reward_bounded(question, comparison, exact=False).astype(bool)
        if measure.form == "U" and measure.is_unbounded:
            return self._run(self.query(f'P{comparison} [ "a" U "b" ]', False, question.conditions))
        return None

    def _quickest(self, question: Question) -> tuple[Array, bool]:
        """Return the values by whichever method ends first, and whether they are exact."""
        measure = question.measure
        exact = self.prefers_exact and measure.is_unbounded
        if measure.last is not None or measure.bounds or measure.form == "X":
            return self._signed_optimum(question, exact), exact

        def by_storm(deadline: Deadline, is_exact: bool) -> Array:
            return replace(self, deadline=deadline)._signed_optimum(question, is_exact)

        def by_us() -> Array | None:
            with suppress(NotEnclosed):
                if measure.form in ("U", "F", "C"):
                    needed = question.wanted | (measure.first > 0)  # the first steps may lead anywhere
                    return replace(self, enclosed=needed)._signed_optimum(question, False)
            return None

        return first_to_end(by_storm, by_us, self.numeric.mdp.transitions, self.deadline, only_exact=exact)

    def _unbounded(self, query: StormQuery, form: str, maximise: bool) -> Array:
        """Return the values of a query of the form "U", "F" or "C" that has no step bound."""
        if self.enclosed is None:
            return self._run(query)
        # This is imported late because it needs numba, which `check` mostly does without.
        from prism_safe.checking.enclosed import enclosed_values

        with orderly_interrupts(self.deadline):
            values = enclosed_values(query, form, self.enclosed, self.deadline, maximise=maximise)
        if values is None:
            raise NotEnclosed
        return values

    def _has_negative_rewards(self, measure: Measure) -> bool:
        numeric = self.numeric
        return numeric.is_chain and not measure.is_probability and numeric.is_negative(measure.reward)

    def _signed_optimum(self, question: Question, exact: bool) -> Array:
        """Return the optimal values for rewards of any sign, which are split into gains and losses for Storm."""
        measure = question.measure
        if not self._has_negative_rewards(measure):
            return self._optimum(question, exact)
        parts = (replace(self, numeric=replace(self.numeric, sign=sign)) for sign in (1, -1))
        gains, losses = (part._optimum(question, exact) for part in parts)
        if measure.form == "C" and ((gains == np.inf) & (losses == np.inf))[question.wanted].any():
            raise measure.at.error(
                "the gains and the losses both add up to infinity; use C<=k, or the average S"
            )
        return gains - np.where(gains == np.inf, 0, losses)

    def query(self, formula: str, exact: bool, conditions: Sequence[Bools] = (), **parts: Any) -> StormQuery:
        """Return a query on this model, in which up to two conditions are the labels "a" and "b"."""
        labels = dict(zip("ab", conditions, strict=False))
        return StormQuery.on(self.numeric.mdp, formula, exact, labels=labels, **parts)

    def costs(self, measure: Measure, conditions: Sequence[Bools], exact: bool) -> Array:
        """Return what each choice adds to a measure. A long-run share is the long-run average of a reward of 1."""
        if measure.form == "S":
            return numbers_of(conditions[0], exact)[self.numeric.mdp.sources]
        return self.numeric.costs(measure.reward, exact)

    def _optimum(self, question: Question, exact: bool) -> Array:
        """Return the optimal value in each state, for rewards that are at least 0."""
        measure, conditions, best = question.measure, question.conditions, question.direction
        if measure.bounds:
            return self._reward_bounded(question, f"{best}=?", exact)
        if measure.form == "||":
            return self._conditional(question, exact)
        if measure.form == "LTL":
            return self._ltl(question, exact)
        if measure.form == "U":
            return self._until(question, exact)
        if measure.form == "X":
            return self._after(1, numbers_of(conditions[0], exact), best)
        if measure.form == "I":
            return self._after(measure.last or 0, self.numeric.state_rewards(measure.reward, exact), best)
        rewards = {"r": self.costs(measure, conditions, exact)}
        steps = "" if measure.last is None else f"<={measure.last}"
        path = {"F": 'F "a"', "C": f"C{steps}"}.get(measure.form, "LRA")
        query = self.query(f'R{{"r"}}{best}=? [ {path} ]', exact, conditions, choice_rewards=rewards)
        is_total = path in ("C", 'F "a"')
        return self._unbounded(query, measure.form, question.maximise) if is_total else self._run(query)

    def _until(self, question: Question, exact: bool) -> Array:
        """Return the probabilities of `a U[i,j] b`, which is i steps within a, and from there `a U<=j-i b`."""
        measure, conditions, best = question.measure, question.conditions, question.direction
        if measure.last == measure.first:
            rest = numbers_of(conditions[1], exact)
        else:
            steps = "" if measure.last is None else f"<={measure.last - measure.first}"
            query = self.query(f'P{best}=? [ "a" U{steps} "b" ]', exact, conditions)
            rest = self._run(query) if steps else self._unbounded(query, "U", question.maximise)
        return self._after(measure.first, rest, best, within=conditions[0])

    def _ltl(self, question: Question, exact: bool) -> Array:
        """Return the probabilities of an LTL formula."""
        # Storm fails if nothing leads to the last state of its product, so a last state with a loop is added.
        labels = {f"c{index}": np.append(mask, False) for index, mask in enumerate(question.conditions)}
        formula = f"P{question.direction}=? [ {question.measure.ltl} ]"
        query = StormQuery.on(self.numeric.mdp, formula, exact, labels=labels)
        return self._run(query.with_last_state(query.states))[:-1]

    def _reward_bounded(self, question: Question, asked: str, exact: bool) -> Array:
        """Return the values of an until with reward bounds. `asked` is what follows the P, such as "max=?"."""
        measure, (allowed, goal), wanted, _ = question
        values = numbers_of(np.zeros(len(wanted), bool), exact)
        if not wanted.any():
            return values
        mdp = self.numeric.mdp
        costs = [self.numeric.command_costs(bound.reward) for bound in measure.bounds]
        if not self.numeric.is_plain:  # the average of the commands' rewards is not what any path gathers
            mdp = self.numeric.by_command
            between = np.ones(mdp.states - len(goal), bool)
            costs = [np.append(np.zeros(len(goal), object), own) for own in costs]
            allowed, goal = np.append(allowed, between), np.append(goal, ~between)
        starts = np.flatnonzero(wanted)
        monitors = [RewardMonitor(measure, allowed, goal, costs)]
        product = unfold(mdp, monitors, starts, max_states=self.max_states, deadline=self.deadline)
        query = StormQuery.on(product.mdp, f'P{asked} [ F "b" ]', exact, labels={"b": product.arrived[0]})
        values[wanted] = self._run(query)[product.starts]
        return values

    def _conditional(self, question: Question, exact: bool) -> Array:
        """Return the probabilities of `F a` given `F b`, or raise an error if b cannot follow a wanted state."""
        measure, conditions, wanted, _ = question
        is_possible = self._run(self.query('Pmax>0 [ F "b" ]', False, conditions))
        if (undefined := wanted & ~is_possible).any():
            state = self.numeric.space.states().describe(int(np.argmax(undefined)))
            raise measure.at.error(
                f"this is undefined, as the condition after || has probability 0 from the state {state}; "
                "widen the condition, or leave that state out with a filter"
            )
        query = self.query(f'P{question.direction}=? [ F "a" || F "b" ]', exact, conditions)
        starts = np.flatnonzero(wanted)
        return worker.call(
            "prism_safe.storm.solver:values_at", query, CHECK_PRECISION, starts, deadline=self.deadline
        )

    def _after(self, steps: int, values: Array, best: str, within: Bools | None = None) -> Array:
        """Return the expectation of `values` after some steps. A run that steps from outside `within` counts 0."""
        if steps == 0:
            return values
        exact = values.dtype == object
        query = self.query(f'R{{"r"}}{best}=? [ I={steps} ]', exact, state_rewards={"r": values})
        if within is not None and not within.all():
            kept = np.repeat(within, np.diff(query.entry_offsets[query.choice_offsets]))
            query = replace(query, probabilities=np.where(kept, query.probabilities, 0))
        return self._run(query)

    def _run(self, query: StormQuery) -> Array:
        return worker.call("prism_safe.storm.solver:values", query, CHECK_PRECISION, deadline=self.deadline)


def doubles_of(values: Array) -> Array:
    """Return numbers as doubles, which they may be already."""
    return np.array([to_float(value) for value in values] if values.dtype == object else values, np.float64)


def numbers_of(mask: Bools, exact: bool) -> Array:
    """Return a mask as zeros and ones, which are Python's integers if `exact`, and else doubles."""
    return mask.astype(np.int64).astype(object if exact else np.float64)
