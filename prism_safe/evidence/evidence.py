"""The ranges of a model's probabilities, narrowed by observed steps.

The system is one MDP within the user's ranges. Each slot of each class (see `classes.py`) has a confidence sequence for
its share of the class's steps, and the chance that any of them ever fails is split evenly among them.

Invariant: unless one has failed, the system lies within the present ranges, however the choices were picked and
whenever the batches ended. The ranges only narrow, and depend on nothing but the batches and their order.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.evidence.batch import Batch
from prism_safe.evidence.classes import DEPENDS_ON, Classes
from prism_safe.evidence.drawing import drawn
from prism_safe.evidence.ends import OF_MERGED, Ends, range_text, stated_ends
from prism_safe.evidence.sequences import GRID, intervals
from prism_safe.model.problem import Problem
from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import counted, option

_SAME = 2**-30  # tied probabilities may differ by this much, which rounding explains and no count could show
# A certain probability needs no share of the confidence, but steps may still refute it. They do so wrongly this many
# times more rarely than a range fails.
_RARE_ALARM = 1000


class Contradiction(Error):
    """Observed steps do not fit the ranges of a model's probabilities."""


class Evidence:
    """The steps that were observed in a problem with ranges, and the ranges that they leave.

    Choices with the same action, the same values of the variables `depends_on` and the same positions of outcomes have
    the same probabilities. With None, no two have. All ranges hold together, and at all times, with the `confidence`.

    Attributes:
        batches: All that were added.
        steps: Their total count.
        choice_classes: For each choice of the model, a number that it shares with those that it is counted with.
    """

    def __init__(self, problem: Problem, depends_on: Sequence[str] | None, confidence: float) -> None:
        if isinstance(confidence, bool) or not (
            isinstance(confidence, float | numbers.Real) and 0 < confidence < 1
        ):
            raise Error(f"{option('safety_confidence')} has to be above 0 and below 1, not {confidence!r}")
        model = problem.model
        if not model.mdp.ranges:
            raise Error(
                f"{model.name} has exact probabilities, so steps cannot narrow them; write intervals, or give "
                f"{option('tolerance')}"
            )
        self.batches: list[Batch] = []
        self.steps, self.confidence, self._is_tied = 0, confidence, depends_on is not None
        self._classes = classes = Classes(model, depends_on)
        self.choice_classes = classes.of_choices
        self._ends = ends = stated_ends(model.mdp, classes)
        self._counts = np.zeros(len(classes.owners), np.int64)
        self._is_uncertain = ends.lows < ends.highs
        # The two slots of a class with no other have the same sequence, mirrored.
        in_pair = np.diff(classes.offsets)[classes.owners] == 2
        shares = np.count_nonzero(self._is_uncertain) - np.count_nonzero(self._is_uncertain & in_pair) // 2
        alarms = _RARE_ALARM * np.count_nonzero(~self._is_uncertain)
        uncertain_level, certain_level = (
            math.log(max(int(n), 1) / (1 - confidence)) for n in (shares, alarms)
        )
        self._log_thresholds = np.where(self._is_uncertain, uncertain_level, certain_level)

        # An uncertain slot has a probability id of its own, and certain ones share one for each value.
        uncertain, certain = np.flatnonzero(self._is_uncertain), np.flatnonzero(~self._is_uncertain)
        values: dict[tuple[int, int], int] = {}
        pairs = zip(ends.lows[certain].tolist(), ends.units[certain].tolist(), strict=True)
        self._ids = np.empty(len(classes.owners), np.int32)
        self._ids[uncertain] = np.arange(len(uncertain))
        self._ids[certain] = [values.setdefault(pair, len(uncertain) + len(values)) for pair in pairs]
        points = [Fraction(*pair) for pair in values]
        exact = ends.exact(uncertain) + [(point, Range.of(point)) for point in points]
        fractions, ranges = zip(*exact, strict=True)
        mdp = replace(model.mdp, probability_ids=self._ids[classes.slots], fractions=fractions, ranges=ranges)
        self._problem, self._shown = replace(problem, model=replace(model, mdp=mdp)), ends

    @property
    def problem(self) -> Problem:
        """The problem with the present ranges. It is the same object for as long as they stay the same."""
        ends, shown, model = self._ends, self._shown, self._problem.model
        if ends is shown:
            return self._problem
        moved = ((ends.lows != shown.lows) | (ends.highs != shown.highs)).astype(np.int64)
        slots = np.flatnonzero((self._classes.sums(moved) > 0) & self._is_uncertain)
        if len(slots):
            fractions, ranges = list(model.mdp.fractions), list(model.mdp.ranges)
            for i, pair in zip(self._ids[slots].tolist(), ends.exact(slots), strict=True):
                fractions[i], ranges[i] = pair
            mdp = replace(model.mdp, fractions=tuple(fractions), ranges=tuple(ranges))
            self._problem = replace(self._problem, model=replace(model, mdp=mdp))
        self._shown = ends
        return self._problem

    def add(self, batch: Batch) -> None:
        """Count the steps of a batch and narrow the ranges. A `Contradiction` leaves everything as it was."""
        classes, counts = self._classes, self._counts.copy()
        np.add.at(counts, classes.slots[batch.transitions], batch.counts)
        trials = classes.sums(counts)
        slots = np.flatnonzero(trials > classes.sums(self._counts))
        lows, highs = intervals(counts[slots], trials[slots], self._log_thresholds[slots])
        scales = self._ends.units[slots] // GRID

        def unlike_own(ends: Ends, slot: int) -> Error:
            at = slots.searchsorted(slot)
            interval = range_text(lows[at], highs[at], GRID)
            return self._contradiction(
                ends, slot, batch, f"that happened in {_share(counts[slot], trials[slot])}", interval
            )

        def unlike_sibling(ends: Ends, slot: int) -> Error:
            count = classes.sibling_sums(counts)[classes.merged.searchsorted(slot)]
            share = _share(count, trials[classes.sibling(slot)])
            seen = f"where its outcomes do not merge they happened in {share}"
            return self._contradiction(ends, slot, batch, seen, ends.sibling_text(slot))

        ends = self._ends.cut(slots, lows * scales, highs * scales, unlike_own).cut_by_siblings(
            unlike_sibling
        )
        self._ends, self._counts = ends, counts
        self.batches.append(batch)
        self.steps += int(batch.counts.sum())

    def widths(self) -> Floats:
        """Return for each choice of the model the greatest width of its ranges."""
        widths = ((self._ends.highs - self._ends.lows) / self._ends.units).astype(np.float64)
        return np.maximum.reduceat(widths, self._classes.offsets[:-1])[self.choice_classes]

    def draw(self, seed: int) -> Floats:
        """Return a positive probability for each transition, within the present ranges and true to the ties."""
        return drawn(self._ends, seed)[self._classes.slots]

    def check(self, probabilities: Floats) -> None:
        """Raise an `Error` if these probabilities of the transitions break a tie on which the ranges rest."""
        classes = self._classes
        of_slots = probabilities[classes.examples]

        def own(transition: int) -> tuple[int, str]:
            return transition, f"the probability {probabilities[transition]:.10g}"

        for transition in np.flatnonzero(np.abs(probabilities - of_slots[classes.slots]) > _SAME)[
            :1
        ].tolist():
            raise classes.broken_tie(own(classes.examples[classes.slots[transition]]), own(transition))
        sums = classes.sibling_sums(of_slots)
        for at in np.flatnonzero(np.abs(of_slots[classes.merged] - sums) > _SAME)[:1].tolist():
            slot = classes.merged[at]
            sibling = int(classes.examples[classes.sibling(slot)]), f"{OF_MERGED} {sums[at]:.10g}"
            raise classes.broken_tie(own(classes.examples[slot]), sibling)

    def _contradiction(self, ends: Ends, slot: int, batch: Batch, seen: str, interval: str) -> Contradiction:
        """Return the error for a slot whose range does not go with what was `seen`."""
        classes = self._classes
        taken = batch.transitions[classes.slots[batch.transitions] == slot]
        transition = int(taken[0] if len(taken) else classes.examples[slot])
        others = np.count_nonzero(self.choice_classes == classes.owners[slot]) - 1
        tied = f" (like {counted(int(others), 'tied choice')})" if others else ""
        earlier = ", as far as earlier steps have narrowed it" if self.steps else ""
        suspects = f"the ranges, {option(DEPENDS_ON)}" if self._is_tied else "the ranges"
        return Contradiction(
            f"the observed steps contradict the ranges of {self._problem.model.name}: {classes.describe(transition)}"
            f"{tied} with a probability in {ends.text(slot)}{earlier}, but {seen}, which puts it in {interval} with "
            f"{option('safety_confidence', self.confidence)}, and then no distribution fits the choice's ranges; check "
            f"{suspects} and that the system has not changed"
        )


def _share(count: Ints, trials: Ints) -> str:
    return f"{count:,} of {counted(int(trials), 'step')} ({count / max(int(trials), 1):.4g})"
