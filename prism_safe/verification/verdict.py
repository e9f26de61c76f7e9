"""The check itself: the file is closed, it leaves a way to the goal, and its risk is within the bound."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from decimal import Context
from fractions import Fraction

import numpy as np

from prism_safe.formats.json_reader import read_table
from prism_safe.model.problem import ConstraintValue, Problem, Safety
from prism_safe.shields import phases
from prism_safe.shields.induced import Induced, common_denominators, induce
from prism_safe.shields.runtime import describe, starts
from prism_safe.shields.table import Integers, Refuted, Table
from prism_safe.support.arrays import Ints, spread
from prism_safe.support.limits import Deadline, orderly_interrupts
from prism_safe.verification.chain import chain_risk
from prism_safe.verification.measure import Measure, measure

DEFAULT_SECONDS = 3600.0
_OPTIONS_AT_A_TIME = 100_000  # exact numbers take much memory


@dataclass(frozen=True)
class Verdict:
    """What `verify` found. It is true if the file is confirmed."""

    confirmed: bool
    risk: float | None  # if confirmed: a bound on the risk, proven to be within the safety bound
    reason: str | None  # if refuted: why, with the state at fault
    constraints: tuple[ConstraintValue, ...] = field(default=(), repr=False)  # if confirmed: a bound for each

    def __bool__(self) -> bool:
        return self.confirmed


def verify(
    path: str | os.PathLike[str],
    problem: Problem,
    *,
    failure_cost: float | None = None,
    timeout: float | None = DEFAULT_SECONDS,
) -> Verdict:
    """Check in exact arithmetic that a `.json` scheduler or shield is safe and keeps the goal in reach.

    Args:
        path: The file. One that is neither is an `Error`.
        problem: From `load`.
        failure_cost: As it was given for the file, unless `load` has it.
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
            given = problem.with_failure_cost(failure_cost) if isinstance(problem, Problem) else problem
            _, risks = confirm(read_table(path, given, deadline), deadline)
    except Refuted as refuted:
        return Verdict(False, None, str(refuted))
    return Verdict(True, problem.first_risk(risks), None, problem.constraint_values(risks))


def confirm(table: Table, deadline: Deadline) -> tuple[Table, list[Fraction]]:
    """The entries that runs can reach, and a proven bound for each constraint. Else it raises `Refuted`."""
    problem, firsts = table.problem, starts(table.problem)
    state, phase, step = np.array(firsts).T
    entries = table.find(state, phase, step)
    for i in np.flatnonzero((entries < 0) & ~table.dispensable(state, phase))[:1]:
        raise Refuted(f"there is no entry for the initial {describe(problem, *firsts[i])}")
    induced = _reachable(induce(table), entries)
    _check_closed(induced)
    _check_arrival(induced)
    return induced.table, [_risk(induced, number, deadline) for number in range(len(problem.constraints))]


def _risk(induced: Induced, number: int, deadline: Deadline) -> Fraction:
    deadline.check()
    table, problem = induced.table, induced.table.problem
    added = measure(induced, constraint := problem.constraints[number])
    if table.bounds is None:
        risk = chain_risk(induced, added, deadline)
    else:
        numerators, denominators = table.bounds[0][number], table.bounds[1][number]
        _check_certificate(induced, added, numerators, denominators, deadline)
        risk = sum(
            (p * Fraction(numerators[i], denominators[i]) for i, p in added.firsts.items()), added.at_once
        )
    if not constraint.bound.admits(risk):
        what = "the bound on " * table.permissive + (
            "the risk" if isinstance(constraint, Safety) else "the expected cost"
        )
        first, *others = starts(problem)
        where = "over the initial states" if others else f"from the initial {describe(problem, *first)}"
        raise Refuted(f"{what} {where} is {_shown(*risk.as_integer_ratio())}, which breaks {constraint.text}")
    return risk


def _reachable(induced: Induced, firsts: Ints) -> Induced:
    inside = induced.target >= 0
    seeds = np.isin(np.arange(len(induced.table)), firsts)
    reached = spread(seeds, induced.source[inside], induced.target[inside])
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
    for entry in np.flatnonzero(~spread(arrives, induced.target[inside], induced.source[inside]))[:1]:
        raise Refuted(f"no way to the goal is left from {table.describe(entry)}")


def _check_certificate(
    induced: Induced, added: Measure, numerators: Integers, denominators: Integers, deadline: Deadline
) -> None:
    """No option raises the expected bound, and a violation counts 1. So no scheduler's risk is above it."""
    table = induced.table
    if isinstance(added.constraint, Safety):
        violated = (
            phases.verdict(table.phase, table.problem.monitored.index(added.constraint)) == phases.VIOLATED
        )
        for entry in np.flatnonzero(violated & (numerators < denominators))[:1]:
            raise Refuted(
                f"the bound of {table.describe(entry)} is below 1, although the property is violated there"
            )
    numerators, denominators = np.append(numerators, 0), np.append(denominators, 1)  # once it is decided
    which = f" for {added.constraint.text}" * (len(table.problem.constraints) > 1)
    for first in deadline.during(range(0, len(table.owners), _OPTIONS_AT_A_TIME)):
        owners, rows = (
            table.owners[first:][:_OPTIONS_AT_A_TIME],
            induced.rows[first:][: _OPTIONS_AT_A_TIME + 1],
        )
        branches = slice(rows[0], rows[-1])
        top, bottom = induced.probabilities(branches)
        (amount, parts), ahead = added.amounts[:, added.amount_ids[branches]], added.onward[branches]
        top = top * (numerators[ahead] * parts + amount * denominators[ahead])
        bottom = bottom * denominators[ahead] * parts
        terms, common = common_denominators(top, bottom, rows - rows[0])
        sums = np.add.reduceat(terms, rows[:-1] - rows[0])
        rises = sums * denominators[owners] > numerators[owners] * common
        for i in np.flatnonzero(rises & added.is_open[owners])[:1]:
            raise Refuted(
                f"{_option(induced, rows[i])} leads to an expected bound of {_shown(sums[i], common[i])}{which}, "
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
