"""z3's search for a shield: DPLL(T) on the encoding of the paper's Section 4.1, with its arithmetic as the theory.

z3 holds the choices, which nodes are reached, constraint 2, the restrictions and the exclusion clauses. It tries the
choices of reached nodes as true, unless the theory has ruled them out, so it ends in a locally maximal shield.
"""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.graph import chosen, having
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints
from prism_safe.synthesis.completion.completer import ShieldDraft
from prism_safe.synthesis.z3_search.arithmetic import Arithmetic, Screened
from prism_safe.synthesis.z3_search.lemmas import Lemmas
from prism_safe.synthesis.z3_search.propagator import Propagator
from prism_safe.synthesis.z3_search.structure import Structure

# The counts of conflicts at which choices are screened again. By then risks have risen, and sweeps can refuse more.
_SCREEN_AGAIN = (8, 32, 128, 512)
_SPREAD = 4.0  # standard deviation of the weights' logarithms. With much less, one shield hardly differs from the next
_WORK_OF_BATCH = 20_000  # the work of a batch beside the theory's sweeps, in transitions visited
# Divided by the transitions, the backjumps that z3 gets to find a model once growth has ended.
_BACKJUMPS = 4e6
_LEAST_BACKJUMPS = 50  # backjumps that it gets however large the model
_MOST_BACKJUMPS = 5000  # backjumps that it gets however small the model


class Wanted(NamedTuple):
    """Choices for a shield to take in first."""

    ranking: Ints
    among: Bools  # the ranked choices, and what it takes to complete them


class _GivenUp(Exception):
    """Ends a search that has found neither a shield nor a proof that there is none."""


class ShieldSearch:
    """One incremental solver for a task, and the `Theory` that it consults. What z3 learns holds in later searches.

    A conflict that is less than proven has one more literal, a premise that is assumed true: `_unchecked` if it rests
    on values in floating point, and `_undecided`, which is new for each check, if it may be no conflict.
    """

    def __init__(self, task: SynthesisTask, hint: Ints | None = None, *, seed: int | None = None) -> None:
        """Give z3 the clauses of a task.

        Choices that add little risk are tried first. With a random `seed`, each search varies that order in its own
        way.
        """
        self.task, self._structure = task, Structure(task)
        self._random = None if seed is None else np.random.default_rng(seed)
        self._weights = np.ones(len(task.usable))
        # The largest draft of the latest search. It may lack certificates.
        self.largest: ShieldDraft | None = None
        self.is_maximal = False  # whether the latest shield is proven locally maximal, exclusions aside
        self._arithmetic = Arithmetic(self._structure, hint)
        self._choices = len(task.usable)  # the variables for reached nodes begin at this number
        self._unchecked = self._undecided = self._structure.reach(len(self._structure.nodes))
        self._has_value, self._is_true = (np.zeros(self._unchecked, np.bool_) for _ in range(2))
        self._batch: list[int] = []
        self._fresh = itertools.count(self._unchecked + 1)
        self._lemmas = Lemmas(self._fresh)
        self._closing = False  # whether growth is over, so that z3 is left to set the rest to false
        self._backjumps, self._growth_ends = 0, 0.0  # backjumps left, and the work at which growth ends
        self._solver = Propagator(self)
        is_variable = [*self._structure.choices, *self._structure.nodes, True]  # the last is `_unchecked`
        self._solver.declare(np.flatnonzero(is_variable).tolist())
        self._solver.add(task.deadline.during(self._structure.shield_clauses()))

    def exclude(self, scheduler: Bools) -> None:
        """Add the paper's exclusion clause, so that no later shield allows all of a scheduler's choices."""
        self._solver.add([self._structure.exclusion(scheduler)])

    def find(
        self,
        seed: Bools,
        *,
        work: float = 0,
        wanted: Wanted | None = None,
        most_work: float = math.inf,
        is_known: bool = False,
    ) -> ShieldDraft | Refusal:
        """Return a certified shield with the seed's choices, or a refusal.

        Further choices are tried, the `wanted` ones first, until some `work` is done. After `most_work` the search
        gives up, and `largest` has what it reached. If such a shield `is_known` to exist, the search does not try to
        prove the opposite.
        """
        self.largest = None
        self._arithmetic.most_work = self._arithmetic.work + most_work
        if (seed & ~self.task.usable).any():
            return Refusal.UNSAFE
        if self._random:
            self._weights = self._random.lognormal(0, _SPREAD, len(self._weights))
        with suppress(_GivenUp):
            narrow = wanted and self._check(seed, work / 8, wanted=wanted)
            found = self._check(narrow.allowed if narrow else seed, work)
            if not found and is_known:
                raise _GivenUp
            # That there is no shield has to be proven again on checked values.
            found = found or self._check(seed, work, checked=True)
            return found or Refusal.given(proven=not self._solver.needed(self._undecided))
        return Refusal.UNDECIDED

    def _check(
        self, seed: Bools, work: float, *, wanted: Wanted | None = None, checked: bool = False
    ) -> ShieldDraft | None:
        """Run z3 once, and return the shield of its model, or None if there is no model.

        With `wanted`, z3 keeps to those choices. With `checked`, only conflicts that rest on checked values count.
        """
        if self._arithmetic.is_spent:
            raise _GivenUp
        choices = self._structure.choices
        self._wanted, self._checked = wanted, checked
        self._open = choices & (wanted.among if wanted else True)
        self._undecided = next(self._fresh)
        variables, clauses = self._lemmas.take()
        self._solver.declare([*variables, self._undecided])
        self._solver.add(self.task.deadline.during(clauses))
        self._arithmetic.restart(choices & ~self._open, checked=checked)
        self._growth_ends = self._arithmetic.work + work
        self._queue, self._size = np.empty(0, np.int64), 1  # screened choices, and the size of their batches
        self._batch, self._closing = [], False
        self.is_maximal = True
        self._conflicts = 0
        self._screenings: list[Screened] = []
        backjumps = _BACKJUMPS / (len(self.task.graph.targets) + 1)
        self._backjumps = int(np.clip(backjumps, _LEAST_BACKJUMPS, _MOST_BACKJUMPS))
        premises = [self._undecided] if checked else [self._undecided, self._unchecked]
        if self._solver.check([*np.flatnonzero(choices & seed).tolist(), *premises]):
            return self.largest
        if self._must_give_up and self._solver.needed(self._undecided):
            raise _GivenUp
        return None

    @property
    def is_spent(self) -> bool:
        """Whether the latest search ran out of work."""
        return self._arithmetic.work >= self._growth_ends or self._arithmetic.is_spent

    @property
    def _must_give_up(self) -> bool:
        return self._backjumps < 0 or self._arithmetic.is_spent

    def assigned(self, variable: int, value: bool) -> None:
        if variable < self._unchecked and not self._has_value[variable]:
            self._has_value[variable], self._is_true[variable] = True, value
            if variable < self._choices:
                self._arithmetic.assign(variable, value)

    def retracted(self, variables: list[int]) -> None:
        ours = [variable for variable in variables if variable < self._unchecked]
        self._has_value[ours] = self._is_true[ours] = False
        self._arithmetic.retract(sum(variable < self._choices for variable in ours))
        if self._closing and self._arithmetic.length > self._closed_at:
            self.is_maximal = False  # some choices stay false for no other reason than that z3 was done
        self._batch, self._closing = [], False
        self._backjumps -= self._arithmetic.work >= self._growth_ends

    def advice(self) -> int | Ints | None:
        sources = self.task.graph.sources
        while not self._closing:
            while self._batch:
                choice = self._batch.pop()
                if not self._has_value[choice] and self._is_true[self._choices + sources[choice]]:
                    return choice
            self.task.deadline.check()
            if self._must_give_up:  # an exception here would end all later searches too
                return np.array([self._undecided])
            answer = self._judged(prove=False)
            if not isinstance(answer, ShieldDraft):
                return answer
            self._batch = self._next_batch(answer)[::-1].tolist()
        return None

    def verdict(self) -> Ints | None:
        if self._arithmetic.is_spent:
            return np.array([self._undecided])
        answer = self._judged(prove=False)
        if isinstance(answer, ShieldDraft) and not self._wanted:
            answer = self._judged(prove=True)
        return None if isinstance(answer, ShieldDraft) else answer

    def _judged(self, prove: bool) -> ShieldDraft | Ints:
        """Return the theory's draft for z3's assignment, or the variables of a conflict in that assignment."""
        answer = self._arithmetic.judge(prove=prove)
        self._arithmetic.work += _WORK_OF_BATCH + self._choices
        if isinstance(answer, ShieldDraft):
            if not self.task.breaks_ties(answer.allowed):
                self.largest = answer
            return answer
        self._size = max(1, self._size // 4)
        self._conflicts += 1
        if self._conflicts in _SCREEN_AGAIN:
            self._queue = self._queue[:0]
        assigned = self._arithmetic.choices[: self._arithmetic.length]
        choices = assigned[(answer.allowed | (answer.forbidden & self._open))[assigned]]
        if answer.refusal is Refusal.UNDECIDED or self._wanted:
            self.is_maximal = False
            return np.append(choices, self._undecided)
        premises = [] if self._checked else [self._unchecked]
        literals = zip(choices.tolist(), self._is_true[choices].tolist(), strict=True)
        self._lemmas.add([*((premise, True) for premise in premises), *literals])
        return np.append(choices, np.array(premises, np.int64))

    def _next_batch(self, shield: ShieldDraft) -> Ints:
        """Return the choices that z3 should try as true next, or none if growth is over.

        First come the picks that complete the shield. Then come the choices that an earlier screening left, in batches
        that double, and last those that pass a new screening.
        """
        g, arithmetic = self.task.graph, self._arithmetic
        unassigned = self._open & ~self._has_value[: self._choices]
        waiting = unassigned & self._is_true[self._choices :][g.sources]
        if (shield.allowed & waiting).any():
            picks = np.flatnonzero(shield.allowed & unassigned)
            return picks[np.argsort(~g.safety_open[g.sources[picks]], kind="stable")]
        candidates = unassigned & ~self._ruled_out()
        # z3 may take nodes to be reached that the shield does not reach.
        waiting &= candidates & having(g, shield.allowed)[g.sources]
        if self._wanted:
            waiting &= chosen(g, self._wanted.ranking)
        if not waiting.any() or arithmetic.work >= self._growth_ends:
            self._closing, self._closed_at = True, arithmetic.length
            self.is_maximal &= not waiting.any()
            return np.empty(0, np.int64)
        if len(untried := self._queue[waiting[self._queue]]):
            self._size = min(2 * self._size, self._choices)
            return untried[: max(1, self._size // 2)]
        ranking = self._wanted.ranking if self._wanted else self._mildest_first(shield)
        screened = arithmetic.screen(ranking[candidates[ranking]], self._growth_ends - arithmetic.work)
        self._screenings.append(screened)
        batch = np.append(ranking[screened.passed[ranking]], np.flatnonzero(screened.passed & unassigned))
        self._queue = np.append(batch, screened.undecided)
        self._size = max(1, len(screened.undecided) // 64)
        return batch

    def _ruled_out(self) -> Bools:
        """Return the choices that a screening refused on premises that now hold."""
        is_true = self._is_true[: self._choices]
        is_false = (self._has_value[: self._choices] & ~is_true) | ~self._open
        self._screenings = [one for one in self._screenings if not (one.passed & is_false).any()]
        ruled_out = np.zeros_like(is_true)
        for one in self._screenings:
            if not ((one.passed & ~is_true) | (one.forbidden & ~is_false)).any():
                ruled_out |= one.refused
        return ruled_out

    def _mildest_first(self, shield: ShieldDraft) -> Ints:
        """Return all choices, sorted by how much each would raise its node's risk."""
        return np.argsort(np.maximum(self.task.rises(shield.risks), 0) * self._weights, kind="stable")
