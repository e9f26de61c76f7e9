"""A scheduler's risk where probabilities have ranges.

Policy iteration in doubles proposes the worst probabilities. Their exact risk may refute the scheduler, and their
values, a little raised, may pass as a certificate.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.numerics.tolerances import CERTIFICATE_MARGINS
from prism_safe.shields.induced import Induced, split
from prism_safe.shields.table import Refuted
from prism_safe.support.arrays import Floats
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline, interruptible
from prism_safe.verification.certificate import certified_risk
from prism_safe.verification.chain import chain_risk, equations
from prism_safe.verification.measure import Measure
from prism_safe.verification.worst_case import worst_probabilities

_ROUNDS = 50  # the most rounds of policy iteration
# A tie with the bound needs exact values, which doubles show if their denominators are below this.
_SIMPLE = 10**7


def worst_chain_risk(induced: Induced, added: Measure, deadline: Deadline) -> Fraction:
    """Return an upper bound on the worst risk that keeps the constraint, or else a risk that breaks it.

    Raise `LimitReached` if the worst risk is too close to the bound for either to be found.
    """
    bound = added.constraint.bound
    for margin in CERTIFICATE_MARGINS:
        picked, values, raised = _worst(induced, added, margin, deadline)
        for candidate in _candidates(values, raised):
            top, bottom = split(candidate)
            with suppress(Refuted):
                if bound.admits(risk := certified_risk(induced, added, top, bottom, deadline)):
                    return risk
        if margin == CERTIFICATE_MARGINS[0] and not bound.admits(risk := chain_risk(picked, added, deadline)):
            return risk
    raise LimitReached(f"the worst risk is too close to the bound of {added.constraint.text} to be decided")


def _worst(
    induced: Induced, added: Measure, margin: float, deadline: Deadline
) -> tuple[Induced, Floats, Floats]:
    """Return the chain at the worst probabilities, each entry's value in it, and those values raised.

    For the raised values, each step also pays `margin` times the value of its entry, which leaves room for rounding.
    """
    amounts = (added.amounts[0] / added.amounts[1]).astype(float)[added.amount_ids]
    values, raised = np.zeros(len(induced.table) + 1), np.zeros(len(induced.table) + 1)
    for _ in deadline.during(range(_ROUNDS)):
        picks = worst_probabilities(induced, slice(None), amounts + raised[added.onward])
        if induced.picks is not None and (picks == induced.picks).all():
            break
        induced = replace(induced, picks=picks)
        if (system := equations(induced, added, Fraction(1))) is not None:
            solve = interruptible(system.solver)
            solved = solve((system.hits / system.scales).astype(float))
            values[system.entries] = solved[:-1]
            raised[system.entries] = (solved + margin * solve(solved))[:-1]
    settled = np.nan_to_num([values[:-1], raised[:-1]], posinf=0, neginf=0).clip(min=0)
    settled = np.where(added.is_open, settled, 1.0)
    return induced, settled[0], settled[1]


def _candidates(values: Floats, raised: Floats) -> Iterator[list[Fraction]]:
    """Yield bounds that may pass as a certificate: the raised values, and then simple fractions near the values."""
    yield [Fraction(value) for value in raised.tolist()]
    yield [Fraction(value).limit_denominator(_SIMPLE) for value in values.tolist()]
