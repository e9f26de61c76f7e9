"""Checks a monitor against the formula of its rule, before `verify` follows a file by that monitor.

The method is a tableau for the negation of the formula: a nondeterministic automaton whose states are sets of claims
on the rest of a run. It is run beside the monitor on all words of the model's letters. A word that satisfies the
negation and that the monitor lets pass is a fault. A monitor that is broken too often only overstates the risk.

Invariant: a word satisfies the negation exactly if the tableau has a run on it that leaves no F or U waiting for ever.
Nothing here is shared with the translation in `building/rules/`.
"""

from __future__ import annotations

import graphlib
import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.model.monitor import BROKEN, FIRST, KEPT, Monitor
from prism_safe.model.problem import Problem
from prism_safe.model.rule import CONDITION, Formula, Rule
from prism_safe.shields.table import Refuted
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline

_MOST_WORK = 5_000_000  # claims that the tableau may handle, which take some seconds
_MOST_PAIRS = 500_000_000  # of a set of claims and a state of the monitor. Each takes a byte

_Truths = tuple[bool, ...]


class _Claim(NamedTuple):
    """The claim that a formula `holds` from here on, or does not, with the steps that are left of its bounds."""

    formula: Formula
    holds: bool
    first: int
    last: float

    @property
    def is_eventual(self) -> bool:
        """Whether this claim on a temporal operator is met by some step, as opposed to all of them."""
        return (self.formula.operator in ("F", "U")) == self.holds


_Claims = frozenset[_Claim]
_Ways = set[_Claims]  # alternatives


class _Letter(NamedTuple):
    """What a step shows to the formula, and the state to which it takes each state of the monitor."""

    truths: _Truths
    following: Ints
    repeats: bool  # all later steps show the same


def check_rules(problem: Problem, deadline: Deadline) -> None:
    """Raise `Refuted` if the monitor of a constraint, or that of the goal, passes a run that violates its formula."""
    everywhere, objective = np.ones(problem.model.mdp.states, np.bool_), problem.objective
    checks = [(one.text, one.monitor, everywhere, False) for one in problem.probabilities]
    if objective and objective.goal_monitor:
        playing = everywhere if objective.failed is None else ~objective.failed
        checks.append((objective.text, problem.monitors[-1], playing, True))
    for text, monitor, states, is_goal in checks:
        if (rule := monitor.rule) is not None:
            letters = _letters(problem.model.mdp, monitor, rule, states)
            ends_in_time = is_goal or monitor.horizon == rule.horizon
            if not (
                ends_in_time and _is_sound(text, rule, letters, is_goal or monitor.must_succeed, deadline)
            ):
                raise Refuted(
                    f"the monitor of {text} passes a run that violates the formula, so nothing can be confirmed; "
                    "this is a fault in prism_safe"
                )


def _letters(mdp: Mdp, monitor: Monitor, rule: Rule, states: Bools) -> list[_Letter]:
    """Return the different letters that some states show."""
    truths, last_truths = rule.truths, rule.truths if rule.last_truths is None else rule.last_truths
    changes = (truths != last_truths).any(axis=1)
    sources = mdp.entry_sources()
    for column in truths.T:
        changes[sources[column[sources] != column[mdp.targets]]] = True
    readings = [(truths, monitor.letters, ~mdp.ancestors(changes), monitor.table)]
    if rule.horizon is not None:
        expired = np.where(monitor.table < FIRST, monitor.table, BROKEN if monitor.must_succeed else KEPT)
        columns = monitor.letters if monitor.last_letters is None else monitor.last_letters
        readings.append((last_truths, columns, np.ones(mdp.states, np.bool_), expired))
    letters = []
    for shown, columns, repeats, table in readings:
        rows = np.column_stack([columns, repeats, np.packbits(shown, axis=1)])[states]
        order = np.lexsort(rows.T)
        is_new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
        for state in np.flatnonzero(states)[order[is_new]]:
            following = np.array([KEPT, BROKEN, *table[:, columns[state]].tolist()])
            letters.append(_Letter(tuple(shown[state].tolist()), following, bool(repeats[state])))
    return letters


def _is_sound(text: str, rule: Rule, letters: list[_Letter], must_succeed: bool, deadline: Deadline) -> bool:
    """Return whether the monitor passes no word that violates a rule.

    It passes the words on which it is kept, and unless it `must_succeed`, those on which it stays open.
    """
    if not letters:
        return True
    tableau, size = _Tableau(text), len(letters[0].following)
    start = frozenset({_claim(rule.formula, False)})
    found, numbers = [start], {start: 0}
    reached: dict[int, Bools] = defaultdict(lambda: np.zeros(size, np.bool_))  # the monitor's states there
    fresh, queue = {0: [np.array([FIRST])]}, [0]
    after_success: dict[int, set[int]] = defaultdict(set)  # the tableau's moves once the monitor is kept
    reached[0][FIRST] = True
    while queue:
        deadline.check()
        claims = found[number := heapq.heappop(queue)]
        if not (must_succeed or claims):  # the violation is complete, and the monitor is not broken
            return False
        rows = np.concatenate(fresh.pop(number))
        for truths, following, repeats in letters:
            entered = following[rows]
            if repeats and (entered == KEPT).any() and all(tableau.holds_for_ever(c, truths) for c in claims):
                return False
            entered = entered[entered >= FIRST if repeats else entered != BROKEN]
            for way in tableau.ways(claims, truths) if len(entered) else ():
                if (target := numbers.setdefault(way, len(found))) == len(found):
                    found.append(way)
                    tableau.spend(size * _MOST_WORK / _MOST_PAIRS)
                if reached[number][KEPT] and not repeats:
                    after_success[number].add(target)
                if len(new := np.unique(entered[~reached[target][entered]])):
                    reached[target][new] = True
                    if target not in fresh:
                        heapq.heappush(queue, target)
                    fresh.setdefault(target, []).append(new)
    return not (_has_cycle(after_success) if must_succeed else tableau.has_endless_claim)


def _has_cycle(successors: dict[int, set[int]]) -> bool:
    try:
        graphlib.TopologicalSorter(successors).prepare()
    except graphlib.CycleError:
        return True
    return False


def _claim(formula: Formula, holds: bool) -> _Claim:
    return _Claim(formula, holds, formula.first, math.inf if formula.last is None else formula.last)


class _Tableau:
    """The expansion of claims by the laws of LTL, one letter at a time."""

    def __init__(self, text: str) -> None:
        self._text, self._work = text, 0.0
        self.has_endless_claim = False  # whether it has met a claim that only an infinite run can meet
        self._ways = cache(self._expanded)
        self._constant = cache(self._on_constant_word)

    def ways(self, claims: Iterable[_Claim], truths: _Truths) -> _Ways:
        """Return the sets of claims on the next step, one of which has to hold if these hold at this step."""
        return self._every([self._ways(claim, truths) for claim in claims])

    def holds_for_ever(self, claim: _Claim, truths: _Truths) -> bool:
        """Return whether a claim is true of the word that repeats one letter."""
        return self._constant(claim.formula, claim.first > 0, truths) == claim.holds

    def spend(self, work: float) -> None:
        """Count some work, and raise `LimitReached` once there has been too much."""
        self._work += work
        if self._work > _MOST_WORK:
            raise LimitReached(
                f"{self._text} can be violated in too many ways to check; lower a step bound, or split the rule"
            )

    def _every(self, needs: list[_Ways]) -> _Ways:
        ways: _Ways = {frozenset()} if all(needs) else set()
        for need in needs:
            if len(need) > 1:
                self.spend(len(need) * sum(map(len, ways)) + len(ways) * sum(map(len, need)))
            ways = {way | other for way in ways for other in need}
        self.spend(sum(map(len, ways)))
        return set(map(_strongest, ways))

    def _expanded(self, claim: _Claim, truths: _Truths) -> _Ways:
        formula, holds, first, last = claim
        operator, operands = formula.operator, formula.operands
        conjunction, disjunction = (self._every, _some) if holds else (_some, self._every)
        if operator == CONDITION:
            return {frozenset()} if truths[formula.condition] == holds else set()
        if operator == "X":
            return {frozenset({_claim(operands[0], holds)})}
        now: list[_Ways] = []
        opposite: list[_Ways] = []
        for operand in operands:
            is_negated = operator == "!" or (operator == "=>" and not now)
            now.append(self._ways(_claim(operand, holds != is_negated), truths))
            opposite += [self._ways(_claim(operand, not holds), truths)] if operator == "<=>" else []
        if operator == "<=>":
            return disjunction([conjunction(now), conjunction(opposite)])
        if operator in ("!", "&", "|", "=>"):
            return (conjunction if operator == "&" else disjunction)(now)
        self.has_endless_claim |= last == math.inf and not claim.is_eventual
        later = [{frozenset({_Claim(formula, holds, max(first - 1, 0), last - 1)})}]
        if operator in ("F", "U"):
            onwards = [conjunction(now[:-1] + later)] if last else []
            return disjunction(onwards + now[-1:] * (not first))
        releasing, demanded = (now[1:], disjunction(now)) if operator == "W" else (now[:-1], now[-1])
        onwards = [disjunction(releasing + later)] if last else []
        return conjunction(onwards + [demanded] * (not first))

    def _on_constant_word(self, formula: Formula, waits: bool, truths: _Truths) -> bool:
        """Return a formula's value if all steps are alike. It `waits` if it does not look at the present step."""
        if formula.operator == CONDITION:
            return truths[formula.condition]
        values = [self._constant(operand, operand.first > 0, truths) for operand in formula.operands]
        left, right = values[0], values[-1]
        return {
            "!": not left,
            "&": all(values),
            "|": any(values),
            "=>": right or not left,
            "<=>": left == right,
            "U": right and (left or not waits),
            "W": left or right,
            "R": right or (left and waits),
        }.get(formula.operator, right)


def _some(alternatives: list[_Ways]) -> _Ways:
    ways = set().union(*alternatives)
    return {frozenset()} if frozenset() in ways else ways


def _strongest(claims: _Claims) -> _Claims:
    """Return the claims without those that differ from another only by an easier last step."""
    ordered = sorted(claims, key=lambda claim: -claim.last if claim.is_eventual else claim.last)
    return frozenset({claim[:3]: claim for claim in ordered}.values())
