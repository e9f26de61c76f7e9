"""The check itself: the file is closed, it leaves a way to the goal, and its risk is within the bound."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from prism_safe.formats.json_reader import read_table
from prism_safe.model.problem import ConstraintValue, Problem, Safety
from prism_safe.shields import phases
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.induced import Induced, induce
from prism_safe.shields.runtime import describe
from prism_safe.shields.table import Refuted, Table
from prism_safe.support.arrays import Ints, spread
from prism_safe.support.limits import Deadline, orderly_interrupts
from prism_safe.support.wording import option
from prism_safe.verification.certificate import certified_risk, option_at, shown
from prism_safe.verification.chain import chain_risk
from prism_safe.verification.measure import measure
from prism_safe.verification.worst_chain import worst_chain_risk

DEFAULT_SECONDS = 3600.0


@dataclass(frozen=True)
class Verdict:
    """What `verify` found. It is true if the file is confirmed."""

    confirmed: bool
    risk: float | None  # if confirmed: a bound on the risk, proven to be within the safety bound
    reason: str | None  # if refuted: why, with the state at fault
    constraints: tuple[ConstraintValue, ...] = field(default=(), repr=False)  # if confirmed: a bound for each
    tolerance: float = field(default=0.0, repr=False)  # if confirmed: for which

    def __bool__(self) -> bool:
        return self.confirmed


def verify(
    path: str | os.PathLike[str],
    problem: Problem,
    *,
    failure_cost: float | None = None,
    tolerance: float | None = None,
    timeout: float | None = DEFAULT_SECONDS,
) -> Verdict:
    """Check in exact arithmetic that a `.json` scheduler or shield is safe and keeps the goal in reach.

    Args:
        path: The file. One that is neither is an `Error`.
        problem: From `load`.
        failure_cost: As it was given for the file, unless `load` has it.
        tolerance: Each probability may be off by this share of itself. By default, it is what the file was made for.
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
            table, risks = _confirm_under(read_table(path, given, deadline), tolerance, deadline)
    except Refuted as refuted:
        return Verdict(False, None, str(refuted))
    return Verdict(
        True,
        problem.first_risk(risks),
        None,
        problem.constraint_values(risks),
        float(table.problem.model.tolerance),
    )


def _confirm_under(table: Table, tolerance: float | None, deadline: Deadline) -> tuple[Table, list[Fraction]]:
    """A budget is shared out for the tolerance in its file, so it holds for that one and for any smaller."""
    problem, own = table.problem.with_tolerance(tolerance), table.problem.model.tolerance
    is_wider, reason = problem.model.tolerance > own, "its budget is shared out for no wider ranges"
    if not isinstance(table, BudgetTable):
        try:
            return confirm(replace(table, problem=problem), deadline)
        except Refuted as refuted:
            if not (is_wider and table.permissive):
                raise
            reason = str(refuted)
    elif not is_wider:
        return confirm(table, deadline)
    raise Refuted(
        f"the proof in this file was made for a tolerance of {float(own):g}, and does not cover {tolerance}: "
        f"{reason}. Make the shield again with {option('tolerance', tolerance)}"
    )


def confirm(table: Table, deadline: Deadline) -> tuple[Table, list[Fraction]]:
    """The entries that runs can reach, and a proven bound for each constraint. Else it raises `Refuted`."""
    problem, (state, phase, memory, _) = table.problem, phases.at_start(table.problem)
    entries = table.find(state, phase, memory)
    for i in np.flatnonzero((entries < 0) & ~table.dispensable(state, phase))[:1]:
        raise Refuted(f"there is no entry for the initial {describe(problem, state[i], phase[i], memory[i])}")
    induced = _reachable(induce(table), entries)
    _check_closed(induced)
    if isinstance(table := induced.table, BudgetTable):
        induced = induce(table.safest())
    _check_arrival(induced)
    risks = [_risk(induced, number, deadline) for number in range(len(problem.constraints))]
    return table, _budgets(table, risks) if isinstance(table, BudgetTable) else risks


def _budgets(table: BudgetTable, least: list[Fraction]) -> list[Fraction]:
    """The rule of sharing keeps any first budgets. With levels that ascend, it always leaves the certain options."""
    for entry in np.flatnonzero((np.diff(table.levels, axis=1) < 0).any(axis=(0, 1)))[:1]:
        raise Refuted(f"the levels of {table.describe(entry)} do not ascend from its bound")
    for bounds, cap in zip(table.levels[:, 0], table.caps, strict=True):
        for entry in np.flatnonzero(bounds > cap)[:1] if cap is not None else ():
            raise Refuted(f"the bound of {table.describe(entry)} is above 1, which no budget covers")
    budgets = list(table.amounts(table.starting))
    for constraint, budget, needed in zip(table.problem.constraints, budgets, least, strict=True):
        amount = shown(*budget.as_integer_ratio())
        if not constraint.bound.admits(budget):
            raise Refuted(f"the budget at the start is {amount}, which breaks {constraint.text}")
        if budget < needed:
            raise Refuted(
                f"the budget of {amount} at the start is too little for any way to keep {constraint.text}"
            )
    return budgets


def _risk(induced: Induced, number: int, deadline: Deadline) -> Fraction:
    deadline.check()
    table, problem = induced.table, induced.table.problem
    added = measure(induced, constraint := problem.constraints[number])
    if table.bounds is not None:
        risk = certified_risk(induced, added, table.bounds[0][number], table.bounds[1][number], deadline)
    else:
        risk = (worst_chain_risk if problem.model.mdp.ranges else chain_risk)(induced, added, deadline)
    if not constraint.bound.admits(risk):
        what = "the bound on " * table.permissive + (
            "the risk" if isinstance(constraint, Safety) else "the expected cost"
        )
        state, phase, memory, _ = phases.at_start(problem)
        first = describe(problem, state[0], phase[0], memory[0])
        where = "over the initial states" if len(state) > 1 else f"from the initial {first}"
        where += " at the worst probabilities" * bool(problem.model.mdp.ranges)
        raise Refuted(f"{what} {where} is {shown(*risk.as_integer_ratio())}, which breaks {constraint.text}")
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
        missing = describe(table.problem, induced.state[i], induced.phase[i], induced.memory[i])
        raise Refuted(f"there is no entry for {missing}, to which {option_at(induced, i)} leads")


def _check_arrival(induced: Induced) -> None:
    """Each entry has a path to the goal. Then taking all options at random arrives almost surely."""
    table, inside = induced.table, induced.target >= 0
    for i in np.flatnonzero(
        table.gives_up[induced.part] & phases.paying(table.problem, table.phase)[induced.source]
    )[:1]:
        raise Refuted(f"{option_at(induced, i)} gives up before the episode has ended")
    arrives = ~phases.before_goal(table.problem, table.phase)
    arrives[induced.source[~inside]] = True  # the table is closed, so a run leaves it only after the goal
    for entry in np.flatnonzero(~spread(arrives, induced.target[inside], induced.source[inside]))[:1]:
        raise Refuted(f"no way to the goal is left from {table.describe(entry)}")
