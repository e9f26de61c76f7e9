"""The exact check of a certificate: a bound on the risk from each entry that no option raises in expectation.

Such bounds are an inductive invariant. The worst risk is the least fixed point of the Bellman operator, so it lies
below them for every scheduler that keeps to the table.
"""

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

_OPTIONS_AT_A_TIME = 100_000  # options that are checked together, since exact numbers take much memory


def certified_risk(
    induced: Induced, added: Measure, numerators: Integers, denominators: Integers, deadline: Deadline
) -> Fraction:
    """Check a bound for each entry as a certificate, and return the bound that it proves at the start.

    Raise `Refuted` if an option raises the expected bound, or if an entry after a violation has a bound below 1.
    """
    table = induced.table
    if isinstance(added.constraint, Safety):
        number = table.problem.monitored.index(added.constraint)
        violated = phases.verdict(table.phase, number) == phases.VIOLATED
        for entry in np.flatnonzero(violated & (numerators < denominators))[:1]:
            raise Refuted(
                f"the bound of {table.describe(entry)} is below 1, although the property is violated there"
            )
    numerators, denominators = np.append(numerators, 0), np.append(denominators, 1)  # once it is decided
    which = f" for {added.constraint.text}" * (len(table.problem.constraints) > 1)
    which += " at the worst probabilities" * bool(table.problem.model.mdp.ranges)
    for first in deadline.during(range(0, len(table.owners), _OPTIONS_AT_A_TIME)):
        owners = table.owners[first:][:_OPTIONS_AT_A_TIME]
        rows = induced.rows[first:][: _OPTIONS_AT_A_TIME + 1]
        branches, offsets = slice(rows[0], rows[-1]), rows - rows[0]
        # The value of a branch is what it adds plus the bound ahead of it, as the fraction `tops / bottoms`.
        amount, parts = added.amounts[:, added.amount_ids[branches]]
        ahead = added.onward[branches]
        tops = numerators[ahead] * parts + amount * denominators[ahead]
        bottoms = denominators[ahead] * parts
        picks = None
        if table.problem.model.mdp.ranges:
            picks = worst_probabilities(induced, branches, common_denominators(tops, bottoms, offsets)[0])
        above, below = induced.probabilities(branches, picks)
        terms, common = common_denominators(above * tops, below * bottoms, offsets)
        sums = np.add.reduceat(terms, offsets[:-1])
        rises = sums * denominators[owners] > numerators[owners] * common
        for i in np.flatnonzero(rises & added.is_open[owners])[:1]:
            raise Refuted(
                f"{option_at(induced, rows[i])} leads to an expected bound of {shown(sums[i], common[i])}{which}, "
                f"above that state's bound of {shown(numerators[owners[i]], denominators[owners[i]])}"
            )
    firsts = added.firsts.items()
    return sum((p * Fraction(numerators[i], denominators[i]) for i, p in firsts), added.at_once)


def shown(numerator: int, denominator: int) -> str:
    """Return a fraction as messages show it, with 17 digits at most."""
    # Unlike a double, a decimal cannot overflow.
    value = Context(17).divide(numerator, denominator)
    return f"{value.normalize() if value < 10 else value:g}"


def option_at(induced: Induced, branch: int) -> str:
    """Return the action and the entry of a branch as messages show them."""
    table = induced.table
    choice = table.choice[induced.part[branch]]
    action = table.problem.model.action(choice)
    return f"action [{action}] (index {choice}) of {table.describe(induced.source[branch])}"
