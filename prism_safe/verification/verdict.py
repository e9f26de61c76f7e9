"""The check itself: the file is closed, it leaves a way to the goal, and its risk is within the bound."""

from __future__ import annotations

import os
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction

import numpy as np

from prism_safe.formats.json_reader import read_table
from prism_safe.model.problem import Problem
from prism_safe.shields import phases
from prism_safe.shields.induced import Induced, common_denominators, induce
from prism_safe.shields.runtime import describe, start
from prism_safe.shields.table import Integers, Refuted, Table
from prism_safe.support.limits import Deadline, orderly_interrupts
from prism_safe.verification.chain import chain_risk

DEFAULT_SECONDS = 3600.0
_OPTIONS_AT_A_TIME = 100_000  # exact numbers take much memory


@dataclass(frozen=True)
class Verdict:
    """What `verify` found. It is true if the file is confirmed."""

    confirmed: bool
    risk: float | None  # if confirmed: a bound on the risk, proven to be within the safety bound
    reason: str | None  # if refuted: why, with the state at fault

    def __bool__(self) -> bool:
        return self.confirmed


def verify(
    path: str | os.PathLike[str], problem: Problem, *, timeout: float | None = DEFAULT_SECONDS
) -> Verdict:
    """Check in exact arithmetic that a `.json` scheduler or shield is safe and keeps the goal in reach.

    Args:
        path: The file. One that is neither is an `Error`.
        problem: From `load`.
        timeout: The most seconds, after which it raises `LimitReached`.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> prism_safe.solve(problem).scheduler.save("best.json")
        >>> prism_safe.verify("best.json", problem)
        Verdict(confirmed=True, risk=0.24, reason=None)
    """
    deadline = Deadline(timeout)
    try:
        with orderly_interrupts(deadline):
            _, risk = confirm(read_table(path, problem, deadline), deadline)
    except Refuted as refuted:
        return Verdict(False, None, str(refuted))
    return Verdict(True, float(risk), None)


def confirm(table: Table, deadline: Deadline) -> tuple[Table, Fraction]:
    """The entries that runs can reach, and a proven bound on the risk. Else it raises `Refuted`."""
    problem, first = table.problem, start(table.problem)
    if table.find(*first) < 0 and not table.dispensable(first.state, first.phase):
        raise Refuted(f"there is no entry for the initial {describe(problem, *first)}")
    induced = _reachable(induce(table), int(table.find(*first)))
    table, initial = induced.table, int(induced.table.find(*first))
    _check_closed(induced)
    _check_arrival(induced)
    deadline.check()
    if initial < 0 or not phases.at_risk(first.phase):
        risk = Fraction(int(phases.enter(problem, phases.START, -1, first.state)[2]))
    elif table.bounds is not None:
        _check_certificate(induced, *table.bounds, deadline)
        risk = Fraction(table.bounds[0][initial], table.bounds[1][initial])
    else:
        risk = chain_risk(induced, initial, deadline)
    if not problem.safety.bound.admits(risk):
        what = "the bound on the risk" if table.permissive else "the risk"
        raise Refuted(
            f"{what} from the initial {describe(problem, *first)} is {_shown(*risk.as_integer_ratio())}, "
            f"which breaks {problem.safety.text}"
        )
    return table, risk


def _reachable(induced: Induced, initial: int) -> Induced:
    inside = induced.target >= 0
    seeds = np.arange(len(induced.table)) == initial
    reached = phases.spread(seeds, induced.source[inside], induced.target[inside])
    return induced if reached.all() else induce(induced.table.only(np.flatnonzero(reached)))


def _check_closed(induced: Induced) -> None:
    """Wherever a run can get to, the table says what to do."""
    table, outside = induced.table, np.flatnonzero(induced.target < 0)
    for i in outside[~table.dispensable(induced.state[outside], induced.phase[outside])][:1]:
        missing = describe(table.problem, induced.state[i], induced.phase[i], induced.step[i])
        raise Refuted(f"there is no entry for {missing}, to which {_option(induced, i)} leads")


def _check_arrival(induced: Induced) -> None:
    """Each entry has a path to the goal. Then taking all options at random arrives almost surely."""
    table, inside = induced.table, induced.target >= 0
    arrives = ~phases.before_goal(table.problem, table.phase)
    arrives[induced.source[~inside]] = True  # the table is closed, so a run leaves it only after the goal
    for entry in np.flatnonzero(~phases.spread(arrives, induced.target[inside], induced.source[inside]))[:1]:
        raise Refuted(f"no way to the goal is left from {table.describe(entry)}")


def _check_certificate(
    induced: Induced, numerators: Integers, denominators: Integers, deadline: Deadline
) -> None:
    """No option raises the expected bound, and a violation counts 1. So no scheduler's risk is above it."""
    table = induced.table
    for entry in np.flatnonzero((table.phase == phases.VIOLATED) & (numerators < denominators))[:1]:
        raise Refuted(
            f"the bound of {table.describe(entry)} is below 1, although the property is violated there"
        )
    # Two more values follow those of the entries: 1 for a violation, and 0 for leaving the table without one.
    ahead = np.where(induced.violates, -2, induced.target)
    numerators, denominators = np.append(numerators, [1, 0]), np.append(denominators, [1, 1])
    for first in deadline.during(range(0, len(table.owners), _OPTIONS_AT_A_TIME)):
        owners, rows = (
            table.owners[first:][:_OPTIONS_AT_A_TIME],
            induced.rows[first:][: _OPTIONS_AT_A_TIME + 1],
        )
        branches = slice(rows[0], rows[-1])
        top, bottom = induced.probabilities(branches)
        top, bottom = top * numerators[ahead[branches]], bottom * denominators[ahead[branches]]
        terms, common = common_denominators(top, bottom, rows - rows[0])
        sums = np.add.reduceat(terms, rows[:-1] - rows[0])
        rises = sums * denominators[owners] > numerators[owners] * common
        for i in np.flatnonzero(rises & phases.at_risk(table.phase[owners]))[:1]:
            raise Refuted(
                f"{_option(induced, rows[i])} leads to an expected bound of {_shown(sums[i], common[i])}, "
                f"above that state's bound of {_shown(numerators[owners[i]], denominators[owners[i]])}"
            )


def _shown(numerator: int, denominator: int) -> str:
    # Unlike a double, a decimal cannot overflow.
    value = Context(17).divide(numerator, denominator)
    return f"{value.normalize() if value < 10 else value:g}"


def _option(induced: Induced, branch: int) -> str:
    table = induced.table
    choice = table.choice[induced.part[branch]]
    action = table.problem.model.action(choice)
    return f"action [{action}] (index {choice}) of {table.describe(induced.source[branch])}"
