"""The risk of a scheduler, which comes with no certificate, from the linear equations of its Markov chain.

The method is iterative refinement: doubles propose digits of the solution, and exact residuals give an interval that
always contains the risk. It ends when the interval is narrow and on one side of the bound. Ties, and chains on which
doubles do not converge, go to elimination in rationals.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import numpy as np

from prism_safe.model.problem import Threshold
from prism_safe.numerics.tolerances import LEAST_VERIFIED_RISK, VERIFIED_RISK
from prism_safe.shields.induced import Induced, common_denominators, split
from prism_safe.support.arrays import spread
from prism_safe.support.limits import Deadline, interruptible
from prism_safe.verification.elimination import TooMuchWork, eliminate
from prism_safe.verification.measure import Measure
from prism_safe.verification.system import System

_ROUNDS = 4  # of refinement, after which a risk that is still undecided is most likely the bound itself
_WORK = 40  # operations for each branch that the first attempt at elimination may take
_PRECISION = 46  # bits that a solution in doubles is expected to have, less what the length of runs costs
_STRAY = 1000  # the largest residual, in units of the last digit, at which doubles still count as converging


def chain_risk(induced: Induced, measure: Measure, deadline: Deadline) -> Fraction:
    """Return a scheduler's risk, or a close upper bound on it that lies on the same side of the constraint's bound."""
    # Doubles are proposed as digits of numbers that a step raises by 1 at most.
    unit = max(Fraction(1), *map(Fraction, *measure.amounts))
    system, bound = equations(induced, measure, unit), measure.constraint.bound
    if system is None:
        return measure.at_once
    return unit * _solved(system, Threshold(bound.value / unit, bound.strict), deadline)


def _solved(system: System, bound: Threshold, deadline: Deadline) -> Fraction:
    """Return the initial unknown, or a close upper bound on it that lies on the same side of `bound`."""
    # By Cramer's rule the risk is a whole number over the determinant. The matrix is an M-matrix, so its
    # determinant is at most the product of its diagonal, and a risk this close to the bound is the bound.
    bits = sum(int(scale).bit_length() for scale in system.scales) + bound.value.denominator.bit_length()
    for done, (low, high) in enumerate(_enclosures(system, deadline)):
        if bound.admits(low) == bound.admits(high):
            if high - low <= max(high, LEAST_VERIFIED_RISK) * VERIFIED_RISK:
                return high
        elif (high - low) * 2**bits < 1:
            return bound.value
        elif done == _ROUNDS:
            with suppress(TooMuchWork):
                return eliminate(system, _WORK * len(system.weights), deadline)
    return eliminate(system, math.inf, deadline)


def equations(induced: Induced, measure: Measure, unit: Fraction, everywhere: bool = False) -> System | None:
    """Return the equations of the entries from which something may be added, and of the draw of a start state.

    The unknowns are in multiples of `unit`. A branch that nature has cut is no way. Return None if the draw leads to no
    such entry, or with `everywhere`, if there is none at all.
    """
    is_possible = True if induced.picks is None else induced.picks[0] != 0
    adds = (measure.amounts[0][measure.amount_ids] != 0) & is_possible
    seeds = np.bincount(induced.source[adds], minlength=len(induced.table)) > 0
    onward = (measure.onward >= 0) & is_possible
    unknown = spread(seeds, measure.onward[onward], induced.source[onward])
    firsts = {entry: p for entry, p in measure.firsts.items() if unknown[entry]}
    if not (unknown.any() if everywhere else firsts):
        return None
    numbers = np.append(np.where(unknown, np.cumsum(unknown) - 1, -1), -1)
    kept = unknown[induced.source]
    draw = [*firsts.values(), Fraction(1) - sum(firsts.values())]  # the last branch leaves
    probabilities = np.append(np.array(induced.probabilities(kept)), split(draw), axis=1)
    amounts = measure.amounts[:, measure.amount_ids[kept]]
    first_amounts = [Fraction(0)] * len(firsts) + [measure.at_once and measure.at_once / draw[-1]]
    amounts = np.append(amounts, split(first_amounts), axis=1) * split([1 / unit])
    rows = np.cumsum([0, *np.diff(induced.rows)[unknown], len(draw)])
    weights, scales = common_denominators(probabilities[0] * amounts[1], probabilities[1] * amounts[1], rows)
    hits = np.add.reduceat(weights // amounts[1] * amounts[0], rows[:-1])
    columns = numbers[np.append(measure.onward[kept], [*firsts, -1])]
    return System(rows, columns, weights, scales, hits, np.flatnonzero(unknown))


def _enclosures(system: System, deadline: Deadline) -> Iterator[tuple[Fraction, Fraction]]:
    """Yield ever narrower intervals around the risk, for as long as doubles converge."""
    solve = interruptible(system.solver)
    guess = 4 * solve(np.ones(len(system.scales)))
    if not (np.abs(guess) < 2.0 ** (_PRECISION - 4)).all():
        return
    # If `left(lengths) >= scales`, a residual of r·scales moves the solution by r·lengths at most.
    lengths = np.rint(guess).astype(np.int64).astype(object)
    if not (system.left(lengths) >= system.scales).all():
        return
    shift = _PRECISION - int(lengths.max()).bit_length()
    residual = system.hits
    digits, unit = 0, 1  # the risk so far is their quotient
    while True:
        deadline.check()
        correction = solve((residual / system.scales).astype(float))
        more = np.rint(correction * 2.0**shift).astype(np.int64).astype(object)
        residual = residual * 2**shift - system.left(more)
        digits, unit = (digits << shift) + more[system.initial], unit << shift
        stray = -(-np.abs(residual) // system.scales).min()
        if stray > _STRAY:
            return
        error = stray * lengths[system.initial]
        yield Fraction(max(digits - error, 0), unit), Fraction(digits + error, unit)
