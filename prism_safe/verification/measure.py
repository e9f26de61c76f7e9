"""One constraint on an induced model: what each step adds to its value, which is a risk or an expected cost."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from prism_safe.model.problem import Constraint, CostConstraint
from prism_safe.shields import phases
from prism_safe.shields.induced import Induced, split
from prism_safe.shields.table import Integers
from prism_safe.support.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class Measure:
    """The amounts that the draw of a start state and each branch of an induced model add to a constraint's value."""

    constraint: Constraint
    is_open: Bools  # for each entry, whether more may be added
    amounts: Integers  # a row of numerators and a row of denominators
    amount_ids: Ints  # for each branch, a column of `amounts`; column 0 is the amount 0
    onward: Ints  # for each branch, the entry that it leads to if that is open, else -1
    at_once: Fraction  # what the draw of a start state adds
    firsts: dict[int, Fraction]  # the open entries that the draw leads to, with their probabilities


def measure(induced: Induced, constraint: Constraint) -> Measure:
    """Return what each step of an induced model adds to the value of a constraint."""
    table, problem = induced.table, induced.table.problem
    states, first_phases, first_memory, first_violated = phases.at_start(problem)
    weights = list(problem.model.initial_distribution.values())
    is_open = phases.is_open(problem, constraint, table.phase)
    if isinstance(constraint, CostConstraint):
        amounts, at_once = constraint.amounts, Fraction(0)
        amount_ids = (1 + constraint.amount_ids[table.choice[induced.part]]) * is_open[induced.source]
    else:
        number = problem.monitored.index(constraint)
        amounts, amount_ids = (Fraction(1),), induced.violates >> number & 1
        at_once = sum((weights[i] for i in np.flatnonzero(first_violated >> number & 1)), Fraction(0))
    stays_open = np.append(is_open, False)
    entries = zip(table.find(states, first_phases, first_memory).tolist(), weights, strict=True)
    return Measure(
        constraint=constraint,
        is_open=is_open,
        amounts=split([Fraction(0), *amounts]),
        amount_ids=amount_ids,
        onward=np.where(stays_open[induced.target], induced.target, -1),
        at_once=at_once,
        firsts={entry: weight for entry, weight in entries if stays_open[entry]},
    )
