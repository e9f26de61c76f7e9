"""The check of a certificate: bounds on the risk from each entry that no option raises."""

from __future__ import annotations

from decimal import Context
from fractions import Fraction

import numpy as np

from prism_safe.model.problem import Safety
from prism_safe.shields import phases
from prism_safe.shields.induced import Induced, common_denominators
from prism_safe.shields.table import Integers, Refuted
from prism_safe.support.limits import Deadline
from prism_safe.verification.measure import Measure
from prism_safe.verification.worst_case import worst_probabilities

_OPTIONS_AT_A_TIME = 100_000  # exact numbers take much memory


def certified_risk(
    induced: Induced, added: Measure, numerators: Integers, denominators: Integers, deadline: Deadline
) -> Fraction:
    """The bound that they prove at the start. If they are no certificate, it raises `Refuted`."""
    _check_certificate(induced, added, numerators, denominators, deadline)
    firsts = added.firsts.items()
    return sum((p * Fraction(numerators[i], denominators[i]) for i, p in firsts), added.at_once)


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
    which += " at the worst probabilities" * bool(table.problem.model.mdp.ranges)
    for first in deadline.during(range(0, len(table.owners), _OPTIONS_AT_A_TIME)):
        owners, rows = (
            table.owners[first:][:_OPTIONS_AT_A_TIME],
            induced.rows[first:][: _OPTIONS_AT_A_TIME + 1],
        )
        branches = slice(rows[0], rows[-1])
        (amount, parts), ahead = added.amounts[:, added.amount_ids[branches]], added.onward[branches]
        values, picks = (
            (numerators[ahead] * parts + amount * denominators[ahead], denominators[ahead] * parts),
            None,
        )
        if table.problem.model.mdp.ranges:
            picks = worst_probabilities(induced, branches, common_denominators(*values, rows - rows[0])[0])
        top, bottom = induced.probabilities(branches, picks)
        top, bottom = top * values[0], bottom * values[1]
        terms, common = common_denominators(top, bottom, rows - rows[0])
        sums = np.add.reduceat(terms, rows[:-1] - rows[0])
        rises = sums * denominators[owners] > numerators[owners] * common
        for i in np.flatnonzero(rises & added.is_open[owners])[:1]:
            raise Refuted(
                f"{option_at(induced, rows[i])} leads to an expected bound of {shown(sums[i], common[i])}{which}, "
                f"above that state's bound of {shown(numerators[owners[i]], denominators[owners[i]])}"
            )


def shown(numerator: int, denominator: int) -> str:
    # Unlike a double, a decimal cannot overflow.
    value = Context(17).divide(numerator, denominator)
    return f"{value.normalize() if value < 10 else value:g}"


def option_at(induced: Induced, branch: int) -> str:
    table = induced.table
    choice = table.choice[induced.part[branch]]
    action = table.problem.model.action(choice)
    return f"action [{action}] (index {choice}) of {table.describe(induced.source[branch])}"
