"""The value or truth of one P, S or R operator in each state."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.checking.numeric import Numeric
from prism_safe.checking.turns import first_to_end
from prism_safe.checking.unfolding import Monitor, unfold
from prism_safe.language.queries import Measure
from prism_safe.language.semantics.evaluation import Array
from prism_safe.language.semantics.rationals import to_float
from prism_safe.numerics.tolerances import CHECK_MARGIN, CHECK_PRECISION, NEARLY_ONE, TINY
from prism_safe.storm import worker
from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline, orderly_interrupts

MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COARSE = ("LTL", "||", "S", "LRA")  # Storm's error in these may be absolute, and as large as the margin
_FEW_STATES = 100  # up to here exact arithmetic costs nothing


class _NotEnclosed(Exception):
    pass


@dataclass(frozen=True)
class Checker:
    """`conditions` are the states in which each of a measure's conditions holds."""

    numeric: Numeric
    deadline: Deadline
    max_states: int  # of a model in which rewards are counted
    enclosed: Bools | None = None  # if given, unbounded values are enclosed by our own solver in these states

    @cached_property
    def prefers_exact(self) -> bool:
        mdp = self.numeric.mdp
        extremes = [*mdp.fractions, *(1 - one.low for one in mdp.ranges)]
        return mdp.states <= _FEW_STATES or any(NEARLY_ONE < p < 1 for p in extremes)

    def values(self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, exact: bool) -> Array:
        """The answer to `=?`, as doubles. It is right in the `wanted` states."""
        maximise = (measure.direction == "max") != measure.complement
        if exact:
            values = self._signed_optimum(measure, conditions, wanted, maximise, True)
        else:
            values, exact = self._quickest(measure, conditions, wanted, maximise)
        values = 1 - values if measure.complement else values
        doubles = np.array([to_float(value) for value in values]) if exact else values
        return np.clip(doubles, 0, 1) if measure.is_probability else doubles

    def truths(self, measure: Measure, conditions: Sequence[Bools], wanted: Bools) -> Bools:
        """Where the threshold holds. In the `wanted` states, a tie is decided exactly."""
        relation, threshold = measure.relation or "", measure.threshold or Fraction(0)
        maximise = measure.direction == "max" if measure.direction else relation.startswith("<")
        if measure.complement:
            relation, threshold, maximise = MIRRORED[relation], 1 - threshold, not maximise
        unbounded = measure.is_unbounded
        if measure.bounds and threshold in (0, 1):
            question = f"{_direction(maximise)}{relation}{threshold}"
            return self._reward_bounded(measure, conditions, wanted, question, exact=False).astype(bool)
        if measure.form == "U" and unbounded and threshold in (0, 1):  # a question about the graph alone
            formula = f'P{_direction(maximise)}{relation}{threshold} [ "a" U "b" ]'
            return self._ask(formula, False, labels=dict(zip("ab", conditions, strict=True)))
        if not self._has_negative_rewards(measure):  # whose error is not relative to the value
            (values, exact), bound = (
                self._quickest(measure, conditions, wanted, maximise),
                to_float(threshold),
            )
            margin = (
                10 * CHECK_MARGIN * max(bound, 1) if measure.form in _COARSE else CHECK_MARGIN * bound + TINY
            )
            if exact or not (np.abs(values[wanted] - bound) <= margin).any():
                return _RELATIONS[relation](values, threshold if exact else bound).astype(bool)
        values = self._signed_optimum(measure, conditions, wanted, maximise, True)
        return _RELATIONS[relation](values, threshold).astype(bool)

    def _quickest(
        self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, maximise: bool
    ) -> tuple[Array, bool]:
        """Return the values by whichever method ends first, and whether they are exact."""
        question, exact = (measure, conditions, wanted, maximise), self.prefers_exact and measure.is_unbounded
        if measure.last is not None or measure.bounds or measure.form == "X":
            return self._signed_optimum(*question, exact), exact

        def by_storm(deadline: Deadline, is_exact: bool) -> Array:
            return replace(self, deadline=deadline)._signed_optimum(*question, is_exact)

        def by_us() -> Array | None:
            with suppress(_NotEnclosed):
                if measure.form in ("U", "F", "C"):
                    return replace(self, enclosed=wanted | (measure.first > 0))._signed_optimum(
                        *question, False
                    )
            return None

        return first_to_end(by_storm, by_us, self.numeric.mdp.transitions, self.deadline, only_exact=exact)

    def unbounded(
        self, query: StormQuery, form: str, maximise: bool, precision: Fraction = CHECK_PRECISION
    ) -> Array:
        """Return the values of a query of the form "U", "F" or "C" that has no step bound."""
        if self.enclosed is None:
            return worker.call("prism_safe.storm.solver:values", query, precision, deadline=self.deadline)
        from prism_safe.checking.enclosed import (
            enclosed_values,
        )  # it needs numba, which `check` mostly does without

        with orderly_interrupts(self.deadline):
            values = enclosed_values(
                query,
                form,
                maximise=maximise,
                wanted=self.enclosed,
                precision=float(CHECK_PRECISION),
                deadline=self.deadline,
            )
        if values is None:
            raise _NotEnclosed
        return values

    def _has_negative_rewards(self, measure: Measure) -> bool:
        return (
            self.numeric.is_chain and not measure.is_probability and self.numeric.is_negative(measure.reward)
        )

    def _signed_optimum(
        self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, maximise: bool, exact: bool
    ) -> Array:
        """Storm needs rewards of at least 0, so others are split into gains and losses."""
        if not self._has_negative_rewards(measure):
            return self._optimum(measure, conditions, wanted, maximise, exact)
        parts = (replace(self, numeric=replace(self.numeric, sign=sign)) for sign in (1, -1))
        gains, losses = (part._optimum(measure, conditions, wanted, maximise, exact) for part in parts)
        if measure.form == "C" and ((gains == np.inf) & (losses == np.inf))[wanted].any():
            raise measure.at.error(
                "the gains and the losses both add up to infinity; use C<=k, or the average S"
            )
        return gains - np.where(gains == np.inf, 0, losses)

    def task(self, formula: str, exact: bool, **parts: Any) -> StormQuery:
        return StormQuery.on(self.numeric.mdp, formula, exact, **parts)

    def costs(self, measure: Measure, conditions: Sequence[Bools], exact: bool) -> Array:
        """What each choice earns. A long-run share is the long-run average of a reward of 1."""
        if measure.form == "S":
            return numbers_of(conditions[0], exact)[self.numeric.mdp.sources]
        return self.numeric.costs(measure.reward, exact)

    def _optimum(
        self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, maximise: bool, exact: bool
    ) -> Array:
        best = _direction(maximise)
        if measure.bounds:
            return self._reward_bounded(measure, conditions, wanted, f"{best}=?", exact)
        if measure.form == "||":
            return self._conditional(measure, conditions, wanted, best, exact)
        if measure.form == "LTL":
            return self._ltl(measure, conditions, best, exact)
        if measure.form == "U":
            return self._until(measure, conditions, best, exact)
        if measure.form == "X":
            return self._after(1, numbers_of(conditions[0], exact), best)
        if measure.form == "I":
            return self._after(measure.last or 0, self.numeric.state_rewards(measure.reward, exact), best)
        rewards = {"r": self.costs(measure, conditions, exact)}
        steps = "" if measure.last is None else f"<={measure.last}"
        path = {"F": 'F "a"', "C": f"C{steps}"}.get(measure.form, "LRA")
        labels = dict(zip("a", conditions, strict=False))
        task = self.task(f'R{{"r"}}{best}=? [ {path} ]', exact, labels=labels, choice_rewards=rewards)
        return self.unbounded(task, measure.form, maximise) if path in ("C", 'F "a"') else self._run(task)

    def _until(self, measure: Measure, conditions: Sequence[Bools], best: str, exact: bool) -> Array:
        """`a U[i,j] b` is i steps within a, and from there `a U<=j-i b`."""
        if measure.last == measure.first:
            rest = numbers_of(conditions[1], exact)
        else:
            steps = "" if measure.last is None else f"<={measure.last - measure.first}"
            labels = dict(zip("ab", conditions, strict=True))
            task = self.task(f'P{best}=? [ "a" U{steps} "b" ]', exact, labels=labels)
            rest = self._run(task) if steps else self.unbounded(task, "U", best == "max")
        return self._after(measure.first, rest, best, within=conditions[0])

    def _ltl(self, measure: Measure, conditions: Sequence[Bools], best: str, exact: bool) -> Array:
        """Storm fails if nothing leads to the last state of its product, so the last state here is a loop."""
        labels = {f"c{index}": np.append(mask, False) for index, mask in enumerate(conditions)}
        task = self.task(f"P{best}=? [ {measure.ltl} ]", exact, labels=labels)
        return self._run(task.with_last_state(task.states))[:-1]

    def _reward_bounded(
        self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, question: str, exact: bool
    ) -> Array:
        values = numbers_of(np.zeros(len(wanted), bool), exact)
        if not wanted.any():
            return values
        mdp, (allowed, goal) = self.numeric.mdp, conditions
        costs = [self.numeric.command_costs(bound.reward) for bound in measure.bounds]
        if not self.numeric.is_plain:  # the average of the commands' rewards is not what any path gathers
            mdp = self.numeric.by_command
            between = np.ones(mdp.states - len(goal), bool)
            costs = [np.append(np.zeros(len(goal), object), own) for own in costs]
            allowed, goal = np.append(allowed, between), np.append(goal, ~between)
        monitors, starts = [Monitor(measure, allowed, goal, costs)], np.flatnonzero(wanted)
        product = unfold(mdp, monitors, starts, max_states=self.max_states, deadline=self.deadline)
        task = StormQuery.on(product.mdp, f'P{question} [ F "b" ]', exact, labels={"b": product.arrived[0]})
        values[wanted] = self._run(task)[product.starts]
        return values

    def _conditional(
        self, measure: Measure, conditions: Sequence[Bools], wanted: Bools, best: str, exact: bool
    ) -> Array:
        labels = dict(zip("ab", conditions, strict=True))
        if (undefined := wanted & ~self._ask('Pmax>0 [ F "b" ]', False, labels=labels)).any():
            state = self.numeric.space.states().describe(int(np.argmax(undefined)))
            raise measure.at.error(
                f"this is undefined, as the condition after || has probability 0 from the state {state}; "
                "widen the condition, or leave that state out with a filter"
            )
        task = self.task(f'P{best}=? [ F "a" || F "b" ]', exact, labels=labels)
        starts = np.flatnonzero(wanted)
        return worker.call(
            "prism_safe.storm.solver:values_at", task, CHECK_PRECISION, starts, deadline=self.deadline
        )

    def _after(self, steps: int, values: Array, best: str, within: Bools | None = None) -> Array:
        """The expectation of `values` after some steps. A run that steps from outside `within` counts 0."""
        if steps == 0:
            return values
        task = self.task(
            f'R{{"r"}}{best}=? [ I={steps} ]', values.dtype == object, state_rewards={"r": values}
        )
        if within is not None and not within.all():
            kept = np.repeat(within, np.diff(task.entry_offsets[task.choice_offsets]))
            task = replace(task, probabilities=np.where(kept, task.probabilities, 0))
        return self._run(task)

    def _ask(self, formula: str, exact: bool, **parts: Any) -> Array:
        return self._run(self.task(formula, exact, **parts))

    def _run(self, task: StormQuery) -> Array:
        return worker.call("prism_safe.storm.solver:values", task, CHECK_PRECISION, deadline=self.deadline)


def _direction(maximise: bool) -> str:
    return "max" if maximise else "min"


def numbers_of(mask: Bools, exact: bool) -> Array:
    return mask.astype(np.int64).astype(object if exact else np.float64)
