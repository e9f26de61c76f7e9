"""The answer to a multi(...) of `check`, kept clear of the cases that Storm gets wrong."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.checking.measures import Checker
from prism_safe.checking.multi_query import Objective, Result, ask
from prism_safe.language.queries import Measure
from prism_safe.numerics.tolerances import (
    COARSER_CURVES,
    IDLING_TOLL,
    MULTI_NUDGE,
    MULTI_PRECISION,
    SMALL_FOR_MULTI,
)
from prism_safe.storm.failures import InfiniteReward
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import LimitReached, StormFailure
from prism_safe.support.limits import Deadline

_SURELY = Measure("U", (), relation=">=", threshold=Fraction(1))  # P>=1 [ a U b ]
_PATIENCE = 10  # seconds for a try in doubles or at a finer curve, and as many again per 10,000 transitions


def trade_off(checker: Checker, objectives: Sequence[Objective]) -> tuple[Result, float | None]:
    """Return the optimum, verdict or Pareto points over all schedulers, and the precision of such points.

    The result is False if no scheduler keeps the thresholds.
    """
    asked = [objective for objective in objectives if not objective[0].relation]
    bounded = [objective for objective in objectives if objective[0].relation]
    if len(asked) > 1:
        if bounded:
            raise bounded[0][0].at.error(
                "a Pareto curve under a threshold is not supported; ask for this with =? too, or for one optimum"
            )
        return _curve(checker, asked)
    if not bounded:
        return _alone(checker, *asked[0]), None
    if not all(_is_attainable(checker, *objective) for objective in bounded):
        return False, None
    if not asked:
        return _is_feasible(checker, bounded), None
    finite = _is_attainable(checker, *asked[0])
    optimum = _optimum(checker, asked[0], bounded) if finite else False
    # Storm does not tell thresholds that exclude each other from those that only an infinite cost keeps.
    if optimum is False and _is_total(asked[0][0]) and _is_feasible(checker, bounded):
        return math.inf, None
    return optimum, None


def _alone(checker: Checker, measure: Measure, masks: Sequence[Bools]) -> float:
    """Return the optimum of one objective in the initial state, with no regard to the others."""
    return float(checker.values(measure, masks, checker.numeric.space.table['"init"'], exact=False)[0])


def _is_total(measure: Measure) -> bool:
    """Return whether a measure is a total reward with no step bound, which may be infinite."""
    return measure.form in ("F", "C") and measure.last is None


def _is_feasible(checker: Checker, bounded: Sequence[Objective]) -> bool:
    """Return whether one scheduler keeps all thresholds, given that each can be kept."""
    return len(bounded) == 1 or bool(_solve(checker, [*bounded, *_arrivals(checker, bounded)]))


def _optimum(checker: Checker, asked: Objective, bounded: Sequence[Objective]) -> Result:
    """Return the optimum of one objective under the thresholds of the others, or False if there is none."""
    bounded = [*bounded, *_arrivals(checker, [asked, *bounded])]
    if not _is_feasible(checker, bounded):
        return False  # asked for an optimum under thresholds that exclude each other, Storm may hang
    return _solve(checker, [asked, *bounded])


def _curve(checker: Checker, objectives: Sequence[Objective]) -> tuple[Result, float]:
    """Return the finest Pareto curve that does not take too long, and its precision.

    The first and coarsest curve may take all the time that there is.
    """
    for measure, masks in objectives:
        if _is_total(measure) and math.isinf(_alone(checker, measure, masks)):
            raise measure.at.error("this reward is infinite at its best, so there is no curve; leave it out")
    # A curve cannot have the threshold that `_arrivals` adds.
    toll = IDLING_TOLL if _arrivals(checker, objectives) else Fraction(0)
    reached = COARSER_CURVES[0]
    best = _solve(checker, objectives, reached, toll)
    if best is False:
        raise objectives[0][0].at.error("no scheduler keeps all these rewards finite; leave one out")
    for precision in (*COARSER_CURVES[1:], MULTI_PRECISION):
        seconds = min(_patience(checker), checker.deadline.remaining / 2)  # other properties may follow
        try:
            best = _solve(replace(checker, deadline=Deadline(seconds)), objectives, precision, toll)
        except (LimitReached, StormFailure):
            break
        reached = precision
    return best, float(reached)


def _solve(
    checker: Checker,
    objectives: Sequence[Objective],
    precision: Fraction = MULTI_PRECISION,
    toll: Fraction = Fraction(0),
) -> Result:
    """Return Storm's answer, from doubles where those can be trusted, and else from exact arithmetic."""
    measures = [measure for measure, _ in objectives]
    tight = any(m.threshold == 0 or (m.is_probability and m.threshold == 1) for m in measures)
    # Storm has long-run averages only in doubles.
    long_run = next((m for m in measures if m.form in ("S", "LRA")), None)
    try:
        if not toll and (long_run or not (tight or checker.prefers_exact)):
            result = _in_doubles(checker, objectives, precision)
            is_precise = not isinstance(result, float) or result >= SMALL_FOR_MULTI
            if result is not None and (long_run or is_precise):
                return result
        if long_run:
            raise long_run.at.error(
                "this multi(...) needs exact arithmetic, which is not supported with a long-run average; "
                "move the thresholds a little, or check each objective on its own"
            )
        if sum(measure.relation is None for measure in measures) < 2:
            precision = Fraction(0)  # only a curve would never be finished at 0
        return ask(checker, objectives, exact=True, precision=precision, toll=toll)
    except InfiniteReward:
        for measure in measures:
            if _is_total(measure) and measure.maximises:
                raise measure.at.error(
                    "multi(...) does not support maximising a reward that can be infinite; use C<=k"
                ) from None
        return False


def _patience(checker: Checker) -> float:
    return _PATIENCE * (1 + checker.numeric.mdp.transitions / 10_000)


def _in_doubles(checker: Checker, objectives: Sequence[Objective], precision: Fraction) -> Result | None:
    """Return the answer if doubles can give it, and else None. At a tie they may be wrong, or search without end."""
    hurried = replace(checker, deadline=Deadline(min(_patience(checker), checker.deadline.remaining)))
    try:
        result = ask(hurried, objectives, exact=False, precision=precision)
        if isinstance(result, bool):
            nudged = [(_nudged(measure, stricter=result), masks) for measure, masks in objectives]
            return result if ask(hurried, nudged, exact=False, precision=precision) is result else None
    except LimitReached:
        if hurried.deadline.remaining:  # the limit was on size, which exact numbers would only make worse
            raise
        checker.deadline.check()
        return None
    return result


def _arrivals(checker: Checker, objectives: Sequence[Objective]) -> list[Objective]:
    """Return objectives that demand to reach a goal almost surely, for each goal before which a run can idle.

    To miss the goal costs infinitely much, but Storm lets a scheduler that idles for free get away.
    """
    costly = [(measure, masks[0]) for measure, masks in objectives if measure.form == "F"]
    goals = {goal.tobytes(): goal for _, goal in costly}
    return [
        (_SURELY, [_everywhere(checker), goal])
        for goal in goals.values()
        if _can_idle(checker, [measure for measure, own in costly if (own == goal).all()], goal)
    ]


def _is_attainable(checker: Checker, measure: Measure, masks: Sequence[Bools]) -> bool:
    """Return whether some scheduler keeps this one threshold, or has a finite cost. If none does, Storm may hang."""
    initial = checker.numeric.space.table['"init"']
    if measure.relation:
        favourable = "max" if measure.relation.startswith(">") else "min"
        return bool(checker.truths(replace(measure, direction=favourable), masks, initial)[0])
    if measure.form == "F":
        return _is_attainable(checker, _SURELY, [_everywhere(checker), masks[0]])
    return not _is_total(measure) or measure.maximises or math.isfinite(_alone(checker, measure, masks))


def _can_idle(checker: Checker, measures: Sequence[Measure], goal: Bools) -> bool:
    """Return whether a run can stay away from the goal for ever with none of the measures' rewards."""
    mdp = checker.numeric.mdp
    costs = sum(checker.numeric.costs(measure.reward, exact=False) for measure in measures)
    free = (costs == 0) & ~goal[mdp.sources]
    while True:
        checker.deadline.check()
        idle = np.logical_or.reduceat(free, mdp.choice_offsets[:-1])
        staying = free & np.logical_and.reduceat(idle[mdp.targets], mdp.entry_offsets[:-1])
        if (staying == free).all():
            return bool(free.any())
        free = staying


def _nudged(measure: Measure, stricter: bool) -> Measure:
    """Return the measure with its threshold, if it has one, made a little stricter or looser."""
    if measure.threshold is None or measure.relation is None:
        return measure
    up = measure.relation.startswith(">") == stricter
    nudge = MULTI_NUDGE * max(Fraction(1), measure.threshold)
    moved = max(Fraction(0), measure.threshold + (nudge if up else -nudge))
    return replace(measure, threshold=min(moved, Fraction(1)) if measure.is_probability else moved)


def _everywhere(checker: Checker) -> Bools:
    return np.ones(checker.numeric.mdp.states, bool)
