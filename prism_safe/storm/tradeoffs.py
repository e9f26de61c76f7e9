"""The answer to a multi(...) of `check`, kept clear of the cases that Storm gets wrong."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.errors import LimitReached, StormFailure
from prism_safe.language.queries import Measure
from prism_safe.limits import Deadline
from prism_safe.mdp.arrays import Bools
from prism_safe.storm import worker
from prism_safe.storm.measures import MIRRORED, Checker
from prism_safe.storm.task import Task, number

Objective = tuple[Measure, Sequence[Bools]]  # a measure and the states in which its conditions hold
Result = float | bool | tuple[tuple[float, ...], ...]

_PRECISION = Fraction(1, 10**6)
_SURELY = Measure("U", (), relation=">=", threshold=Fraction(1))
_SMALL = 0.01  # the precision is absolute, which says too little about a value below this
_PATIENCE = 10  # seconds for doubles, and as many again for every 10,000 transitions
_SLACK = Fraction(1, 10**5)


def trade_off(checker: Checker, objectives: Sequence[Objective]) -> Result:
    """The optimum, verdict or Pareto points over all schedulers. False if none keeps the thresholds."""
    if not all(_is_attainable(checker, *objective) for objective in objectives):
        return False
    objectives = [*objectives, *_arrivals(checker, objectives)]
    bounded = [objective for objective in objectives if objective[0].relation]
    if 1 < len(bounded) < len(objectives) and not _solve(checker, bounded):
        return False  # asked for an optimum under thresholds that exclude each other, Storm may hang
    return _solve(checker, objectives)


def _solve(checker: Checker, objectives: Sequence[Objective]) -> Result:
    tight = any(m.threshold == 0 or (m.is_probability and m.threshold == 1) for m, _ in objectives)
    result = None if tight or checker.prefers_exact else _in_doubles(checker, objectives)
    return _ask(checker, objectives, exact=True) if result is None else result


def _in_doubles(checker: Checker, objectives: Sequence[Objective]) -> Result | None:
    """The answer if doubles can give it. At a tie they may give the wrong one, or search without end."""
    seconds = _PATIENCE * (1 + checker.numeric.mdp.transitions / 10_000)
    hurried = replace(checker, deadline=Deadline(min(seconds, checker.deadline.remaining)))
    try:
        result = _ask(hurried, objectives, exact=False)
        if isinstance(result, bool):
            nudged = [(_nudged(measure, stricter=result), masks) for measure, masks in objectives]
            return result if _ask(hurried, nudged, exact=False) is result else None
    except LimitReached:
        return None
    return None if isinstance(result, float) and result < _SMALL else result


def _arrivals(checker: Checker, objectives: Sequence[Objective]) -> list[Objective]:
    """To miss the goal costs infinitely much, but Storm lets a scheduler that idles for free get away."""
    return [
        (_SURELY, [_everywhere(checker), masks[0]])
        for measure, masks in objectives
        if measure.form == "F" and _can_idle(checker, measure, masks[0])
    ]


def _is_attainable(checker: Checker, measure: Measure, masks: Sequence[Bools]) -> bool:
    """Whether some scheduler keeps this one threshold, or has a finite cost. If none does, Storm may hang."""
    initial = checker.numeric.space.table['"init"']
    if measure.relation:
        favourable = "max" if measure.relation.startswith(">") else "min"
        return bool(checker.truths(replace(measure, direction=favourable), masks, initial)[0])
    return measure.form != "F" or _is_attainable(checker, _SURELY, [_everywhere(checker), masks[0]])


def _can_idle(checker: Checker, measure: Measure, goal: Bools) -> bool:
    mdp = checker.numeric.mdp
    free = (checker.numeric.costs(measure.reward, exact=False) == 0) & ~goal[mdp.sources]
    while True:
        checker.deadline.check()
        idle = np.logical_or.reduceat(free, mdp.groups[:-1])
        staying = free & np.logical_and.reduceat(idle[mdp.targets], mdp.rows[:-1])
        if (staying == free).all():
            return bool(free.any())
        free = staying


def _nudged(measure: Measure, stricter: bool) -> Measure:
    if measure.threshold is None or measure.relation is None:
        return measure
    up = measure.relation.startswith(">") == stricter
    moved = max(
        Fraction(0), measure.threshold + (1 if up else -1) * _SLACK * max(Fraction(1), measure.threshold)
    )
    return replace(measure, threshold=min(moved, Fraction(1)) if measure.is_probability else moved)


def _ask(checker: Checker, objectives: Sequence[Objective], exact: bool) -> Result:
    formulas = [_formula(measure, str(index)) for index, (measure, _) in enumerate(objectives)]
    labels, rewards = {}, {}
    for index, (measure, masks) in enumerate(objectives):
        labels[f"a{index}"] = np.append(masks[0] if measure.is_probability else _everywhere(checker), True)
        labels[f"b{index}"] = np.append(masks[-1] if masks else _everywhere(checker), False)
        if not measure.is_probability:
            rewards[f"r{index}"] = np.append(checker.numeric.costs(measure.reward, exact), 0)
    task = _with_prelude(
        checker.task(f"multi({', '.join(formulas)})", exact, labels=labels, choice_rewards=rewards)
    )
    asked = [measure for measure, _ in objectives if measure.relation is None]
    precision = Fraction(0) if exact and len(asked) < 2 else _PRECISION  # a curve is never finished at 0
    try:
        result, _ = worker.call("prism_safe.storm.solver:multi", task, precision, deadline=checker.deadline)
    except StormFailure as failure:
        raise objectives[0][0].at.error(
            f"this multi(...) has no answer. {failure}; check each objective on its own"
        ) from None
    if isinstance(result, bool):
        return result
    found = [(result,)] if isinstance(result, float) else result
    points = [
        tuple(1 - x if m.complement else x for m, x in zip(asked, point, strict=True)) for point in found
    ]
    return points[0][0] if isinstance(result, float) else tuple(sorted(points))


def _everywhere(checker: Checker) -> Bools:
    return np.ones(checker.numeric.mdp.states, bool)


def _with_prelude(task: Task) -> Task:
    """Storm fails if the initial state settles an objective, so a new last state comes one step before it."""
    return replace(
        task,
        groups=np.append(task.groups, task.groups[-1] + 1),
        rows=np.append(task.rows, task.rows[-1] + 1),
        targets=np.append(task.targets, task.initial),
        probabilities=np.append(task.probabilities, 1),
        initial=task.states,
    )


def _formula(measure: Measure, index: str) -> str:
    if measure.relation is None or measure.threshold is None:
        question = "max=?" if (measure.direction == "max") != measure.complement else "min=?"
    elif measure.complement:
        question = f"{MIRRORED[measure.relation]}{number(1 - measure.threshold)}"
    else:
        question = f"{measure.relation}{number(measure.threshold)}"
    steps = "" if measure.last is None else f"<={measure.last + 1}"  # one more for the prelude
    if measure.is_probability:
        return f'P{question} [ "a{index}" U{steps} "b{index}" ]'
    path = f'F "b{index}"' if measure.form == "F" else f"C{steps}"
    return f'R{{"r{index}"}}{question} [ {path} ]'
