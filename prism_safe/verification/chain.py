"""A scheduler comes with no certificate, so its risk is solved for, as exactly as the bound demands."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import numpy as np

from prism_safe.numerics.tolerances import LEAST_VERIFIED_RISK, VERIFIED_RISK
from prism_safe.shields import phases
from prism_safe.shields.induced import Induced, common_denominators
from prism_safe.support.limits import Deadline, interruptible
from prism_safe.verification.elimination import TooMuchWork, eliminate
from prism_safe.verification.system import System

_ROUNDS = 4  # a risk that is undecided after these is most likely the bound itself
_WORK = 40  # that elimination gets at first, for each branch
_PRECISION = 46  # bits that a solution in doubles is expected to have, less what the length of runs costs
_STRAY = 1000  # a larger residual means that doubles do not converge


def chain_risk(induced: Induced, initial: int, deadline: Deadline) -> Fraction:
    """The risk, or a close upper bound on it that lies on the same side of the safety bound."""
    system, bound = _system(induced, initial), induced.table.problem.safety.bound
    if system is None:
        return Fraction(0)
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


def _system(induced: Induced, initial: int) -> System | None:
    """The equations of the entries that can reach a violation; None if the initial one cannot."""
    table = induced.table
    seeds = np.bincount(induced.source[induced.violates], minlength=len(table)) > 0
    onward = (induced.target >= 0) & phases.at_risk(induced.phase)
    unknown = phases.spread(seeds, induced.target[onward], induced.source[onward])
    if not unknown[initial]:
        return None
    numbers, kept = np.append(np.where(unknown, np.cumsum(unknown) - 1, -1), -1), unknown[induced.source]
    rows = np.append(0, np.cumsum(np.diff(induced.rows)[unknown]))
    weights, scales = common_denominators(*induced.probabilities(kept), rows)
    hits = np.add.reduceat(np.where(induced.violates[kept], weights, 0), rows[:-1])
    return System(rows, numbers[induced.target[kept]], weights, scales, hits, int(numbers[initial]))


def _enclosures(system: System, deadline: Deadline) -> Iterator[tuple[Fraction, Fraction]]:
    """Ever narrower intervals round the risk. Doubles propose digits; exact residuals bound the error."""
    solve = interruptible(system.solver)
    guess = 4 * solve(np.ones(len(system.scales)))
    if not (np.abs(guess) < 2.0 ** (_PRECISION - 4)).all():
        return
    # If `left(lengths) >= scales`, a residual of r·scales moves the solution by r·lengths at most.
    lengths = np.rint(guess).astype(np.int64).astype(object)
    if not (system.left(lengths) >= system.scales).all():
        return
    shift, residual, digits, unit = _PRECISION - int(lengths.max()).bit_length(), system.hits, 0, 1
    while True:
        deadline.check()
        more = (
            np.rint(solve((residual / system.scales).astype(float)) * 2.0**shift)
            .astype(np.int64)
            .astype(object)
        )
        residual = residual * 2**shift - system.left(more)
        digits, unit = (digits << shift) + more[system.initial], unit << shift
        stray = -(-np.abs(residual) // system.scales).min()
        if stray > _STRAY:
            return
        error = stray * lengths[system.initial]
        yield Fraction(max(digits - error, 0), unit), Fraction(min(digits + error, unit), unit)
