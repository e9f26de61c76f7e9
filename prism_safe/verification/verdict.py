"""The check itself: the file is closed, it leaves a way to the goal, and its risk is within the bound."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from prism_safe.evidence.narrowing import Data, narrowed
from prism_safe.formats.json_reader import read_table
from prism_safe.model.problem import ConstraintValue, Narrowing, Problem, Safety
from prism_safe.numerics.tolerances import DEFAULT_CONFIDENCE
from prism_safe.shields import phases
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.induced import Induced, induce
from prism_safe.shields.runtime import describe
from prism_safe.shields.table import Refuted, Table
from prism_safe.support.arrays import Ints, spans, spread
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline, orderly_interrupts
from prism_safe.support.wording import notice, option
from prism_safe.verification.certificate import certified_risk, option_at, shown
from prism_safe.verification.chain import chain_risk
from prism_safe.verification.forcing import attractor
from prism_safe.verification.measure import measure
from prism_safe.verification.rules import check_rules
from prism_safe.verification.worst_chain import worst_chain_risk

DEFAULT_SECONDS = 3600.0


@dataclass(frozen=True)
class Verdict:
    """The result of `verify`. It is true if the file is confirmed."""

    confirmed: bool
    risk: float | None  # if confirmed: a bound on the risk, proven to be within the safety bound
    reason: str | None  # if refuted: why, with the state at fault
    constraints: tuple[ConstraintValue, ...] = field(default=(), repr=False)  # if confirmed: a bound for each
    tolerance: float = field(default=0.0, repr=False)  # if confirmed: the tolerance that the proof covers
    # If confirmed for ranges that data have narrowed: the probability that they hold, and the ties that were assumed.
    safety_confidence: float | None = field(default=None, repr=False)
    probability_depends_on: tuple[str, ...] | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.confirmed


def verify(
    path: str | os.PathLike[str],
    problem: Problem,
    *,
    failure_cost: float | None = None,
    tolerance: float | None = None,
    data: Data | None = None,
    probability_depends_on: str | Iterable[str] | None = None,
    safety_confidence: float | None = None,
    timeout: float | None = DEFAULT_SECONDS,
) -> Verdict:
    """Check in exact arithmetic that a `.json` scheduler or shield is safe and keeps the goal in reach.

    Args:
        path: The file. One that holds neither a scheduler nor a shield is an `Error`.
        problem: The problem to check it against, from `load`.
        failure_cost: The failure cost with which the file was made, unless `load` was given it.
        tolerance: Each probability may be off by this share of itself. By default, it is what the file was made for.
        data: A log of steps that narrows the ranges: a CSV file, a list of dictionaries or a data frame.
        probability_depends_on: The variables that tie choices in the log. By default, those that the file was made for.
        safety_confidence: The probability that the narrowed ranges hold. By default the file's, or else 0.95.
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
            table, recorded = read_table(path, given, deadline)
            terms = terms_for(recorded, data, probability_depends_on, safety_confidence)
            table, risks = confirm_under(table, tolerance, terms, data, deadline)
    except Refuted as refuted:
        return Verdict(False, None, str(refuted))
    covered, values = table.problem, problem.constraint_values(risks)
    ties = covered.narrowing.depends_on if covered.narrowing else None
    share = float(covered.model.tolerance)
    return Verdict(
        True,
        problem.first_risk(risks),
        None,
        values,
        tolerance=share,
        safety_confidence=covered.safety_confidence,
        probability_depends_on=ties,
    )


def terms_for(
    recorded: Narrowing | None,
    data: Data | None,
    depends_on: str | Iterable[str] | None,
    confidence: float | None,
) -> Narrowing | None:
    """Return the terms on which data are to narrow the ranges: the user's, and else those that a file has recorded."""
    if data is None:
        if depends_on is not None or confidence is not None:
            name = option("safety_confidence" if depends_on is None else "probability_depends_on")
            raise Error(f"{name} says how observed steps narrow the ranges; add {option('data')}")
        return recorded
    terms = recorded or Narrowing(DEFAULT_CONFIDENCE, None)
    if depends_on is not None:
        if not isinstance(depends_on, Iterable):
            raise Error(f"{option('probability_depends_on')} takes names of variables, not {depends_on!r}")
        names = (depends_on if isinstance(depends_on, str) else ",".join(map(str, depends_on))).split(",")
        terms = replace(terms, depends_on=tuple(filter(None, map(str.strip, names))))
    return terms if confidence is None else replace(terms, confidence=confidence)


def confirm_under(
    table: Table, tolerance: float | None, terms: Narrowing | None, data: Data | None, deadline: Deadline
) -> tuple[Table, list[Fraction]]:
    """Return what `confirm` does, for the user's tolerance or else the file's own, and then narrowed by any data.

    A budget is shared out for the tolerance in its file, so it holds for that one and for any smaller.
    """
    problem, own = table.problem.with_tolerance(tolerance), table.problem.model.tolerance

    def too_wide(reason: object) -> Refuted:
        return Refuted(
            f"the proof in this file was made for a tolerance of {float(own):g}, and does not cover {tolerance}: "
            f"{reason}. Make the shield again with {option('tolerance', tolerance)}"
        )

    is_wider = problem.model.tolerance > own
    if isinstance(table, BudgetTable):
        if is_wider:
            raise too_wide("its budget is shared out for no wider ranges")
        problem = table.problem
    if data is not None:
        problem = narrowed(problem, terms, data, deadline)
    try:
        confirmed = confirm(replace(table, problem=problem), deadline)
    except Refuted as refuted:
        if terms and data is None:
            raise Refuted(
                f"this file was made for ranges that observed steps had narrowed; give their log with "
                f"{option('data')}. Without it, {refuted}"
            ) from None
        if is_wider and table.permissive:
            raise too_wide(refuted) from None
        raise
    if terms and data is None and isinstance(table, BudgetTable):
        notice(
            "this shield was made with %s; without it, its budget is shared out for the wider ranges, so it may allow "
            "less than it did, and than its guard does",
            option("data"),
        )
    return confirmed


def confirm(table: Table, deadline: Deadline) -> tuple[Table, list[Fraction]]:
    """Return the table of the entries that runs can reach, and a proven bound for each constraint.

    Raise `Refuted` unless it is closed, restricts no other player, leaves a way to the goal, and keeps all constraints.
    """
    problem = table.problem
    check_rules(problem, deadline)  # all that follows relies on the monitors
    state, phase, memory, _ = phases.at_start(problem)
    entries = table.find(state, phase, memory)
    for i in np.flatnonzero((entries < 0) & ~table.dispensable(state, phase))[:1]:
        raise Refuted(f"there is no entry for the initial {describe(problem, state[i], phase[i], memory[i])}")
    induced = _reachable(induce(table), entries)
    _check_closed(induced)
    if isinstance(table := induced.table, BudgetTable):
        induced = induce(table.safest())
    _check_turns(induced.table)
    _check_arrival(induced, deadline)
    risks = [_risk(induced, number, deadline) for number in range(len(problem.constraints))]
    return table, _budgets(table, risks) if isinstance(table, BudgetTable) else risks


def _budgets(table: BudgetTable, least: list[Fraction]) -> list[Fraction]:
    """Check the levels and the starting budgets of a shield, and return those budgets, which bound its risks.

    The rule of sharing never spends more in expectation than a run starts with. If the levels ascend and the budgets
    cover `least`, which the certain options need, then those options always stay allowed.
    """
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
    """Return a proven bound on the value of the constraint with this number, or raise `Refuted` if it is broken."""
    deadline.check()
    table, problem = induced.table, induced.table.problem
    added = measure(induced, constraint := problem.constraints[number])
    if table.bounds is not None:
        risk = certified_risk(induced, added, table.bounds[0][number], table.bounds[1][number], deadline)
    else:
        risk = (worst_chain_risk if problem.has_nature else chain_risk)(induced, added, deadline)
    if not constraint.bound.admits(risk):
        what = "the bound on " if table.permissive else ""
        what += "the risk" if isinstance(constraint, Safety) else "the expected cost"
        state, phase, memory, _ = phases.at_start(problem)
        first = describe(problem, state[0], phase[0], memory[0])
        where = "over the initial states" if len(state) > 1 else f"from the initial {first}"
        where += " at the worst probabilities" * bool(problem.model.mdp.ranges)
        where += " against the worst play of the others" * (problem.model.opposed is not None)
        raise Refuted(f"{what} {where} is {shown(*risk.as_integer_ratio())}, which breaks {constraint.text}")
    return risk


def _reachable(induced: Induced, firsts: Ints) -> Induced:
    """Return the part of an induced model that runs can reach from the entries `firsts`."""
    inside = induced.target >= 0
    seeds = np.isin(np.arange(len(induced.table)), firsts)
    reached = spread(seeds, induced.source[inside], induced.target[inside])
    return induced if reached.all() else induce(induced.table.only(np.flatnonzero(reached)))


def _check_closed(induced: Induced) -> None:
    """Raise `Refuted` if a run can get to a place that needs an entry and has none."""
    table, outside = induced.table, np.flatnonzero(induced.target < 0)
    for i in outside[~table.dispensable(induced.state[outside], induced.phase[outside])][:1]:
        missing = describe(table.problem, induced.state[i], induced.phase[i], induced.memory[i])
        raise Refuted(f"there is no entry for {missing}, to which {option_at(induced, i)} leads")


def _check_turns(table: Table) -> None:
    """Raise `Refuted` unless each choice of another player is an option of its own, and there is no other."""
    model, turns = table.problem.model, np.flatnonzero(table.opposed)
    if not len(turns):
        return
    firsts, is_theirs = table.part_offsets[:-1], table.opposed[table.owners]
    for entry in table.owners[is_theirs & (~table.outright | table.gives_up[firsts])][:1]:
        raise Refuted(
            f"another player moves in {table.describe(entry)}, so the file cannot mix or give up there"
        )
    choices, offsets = spans(model.mdp.choice_offsets, table.state[turns])
    entries, width = turns.repeat(np.diff(offsets)), np.int64(model.mdp.choices)
    for i in np.flatnonzero(~np.isin(entries * width + choices, table.owners * width + table.choice[firsts]))[
        :1
    ]:
        raise Refuted(
            f"another player moves in {table.describe(entries[i])}, and the file restricts that player: "
            f"it does not always allow action [{model.action(choices[i])}] (index {choices[i]})"
        )


def _check_arrival(induced: Induced, deadline: Deadline) -> None:
    """Raise `Refuted` unless each entry has a way to the goal that none can block, and none gives up in the episode.

    Then an agent that takes all its options at random arrives almost surely, against every nature.
    """
    table = induced.table
    paying = phases.paying(table.problem, table.phase)
    for i in np.flatnonzero(table.gives_up[induced.part] & paying[induced.source])[:1]:
        raise Refuted(f"{option_at(induced, i)} gives up before the episode has ended")
    # The table is closed, so a run leaves it only after the goal, which the last value stands for.
    arrived = np.append(~phases.before_goal(table.problem, table.phase), True)
    if arrived.all():
        return
    arrives = arrived[:-1] | attractor(induced, arrived[induced.target], table.opposed, deadline)
    may_block = table.opposed.any() or table.problem.model.mdp.may_cut
    blocker = "the other players" if table.opposed.any() else "nature"
    for entry in np.flatnonzero(~arrives)[:1]:
        way = "no way to the goal" + f" that {blocker} cannot block" * bool(may_block)
        raise Refuted(f"{way} is left from {table.describe(entry)}")
