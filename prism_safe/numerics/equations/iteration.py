"""The iterative solvers: Gauss-Seidel, and van der Vorst's BiCGSTAB with a Gauss-Seidel sweep as its preconditioner.

Sweeps suit a component through which runs flow one way. BiCGSTAB suits one that is well connected, where elimination
would fill the matrix in. Both end only when each equation holds to the last digits of its own unknown.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.equations.system import System
from prism_safe.numerics.kernel import kernel
from prism_safe.numerics.tolerances import CONVERGED, KRYLOV_GAIN, MACHINE_EPSILON, NEGLIGIBLE_VALUE
from prism_safe.support.arrays import Floats

_BATCH = 6  # sweeps between looks at their progress
_MOST_BATCHES = 25  # batches of sweeps before Gauss-Seidel is given up
_RESTARTS = 6  # the most runs of BiCGSTAB on one system


def by_sweeps(system: System, known: Floats, x: Floats) -> bool:
    """Improve `x` in place by Gauss-Seidel, for as long as that converges quickly. Return whether it is solved."""
    last_move = np.inf
    for _ in range(_MOST_BATCHES):
        is_solved, move = _sweeps(system, known, x, _BATCH)
        if is_solved or move > last_move / 2:
            return is_solved
        last_move = move
    return False


def by_krylov(system: System, known: Floats, x: Floats, iterations: int) -> bool:
    """Improve `x` in place by BiCGSTAB, with a limit on its iterations. Return whether it is solved.

    BiCGSTAB is precise only relative to the largest unknown. So it is started again on the equations that still fail.
    """
    with np.errstate(all="ignore"):  # a breakdown shows as a correction that is not finite
        for _ in range(_RESTARTS):
            if not _errors(system, known, x, CONVERGED).any() or iterations <= 0:
                break
            correction, spent = _bicgstab(system, _errors(system, known, x, MACHINE_EPSILON), iterations)
            iterations -= spent
            if np.isfinite(correction).all():
                np.maximum(x + correction, 0, out=x)
            _sweeps(system, known, x, 2)
    return not _errors(system, known, x, CONVERGED).any()


def _bicgstab(system: System, errors: Floats, iterations: int) -> tuple[Floats, int]:
    """Return the best solution found for the known terms `errors`, and the iterations that it took."""
    scale = np.abs(errors).max()
    residual = errors / scale
    shadow, direction, x = residual + 1, residual, np.zeros_like(errors)
    best, least = x, 1.0
    alignment = _dot(shadow, residual)
    for done in range(1, iterations + 1):
        step, effect = _preconditioned(system, direction)
        length = alignment / _dot(shadow, effect)
        halfway = residual - length * effect
        second_step, second_effect = _preconditioned(system, halfway)
        second_length = _dot(second_effect, halfway) / (_dot(second_effect, second_effect) or 1.0)
        x = x + length * step + second_length * second_step
        residual = halfway - second_length * second_effect
        if (size := np.abs(residual).max()) < least:
            best, least = x, size
        if not size > KRYLOV_GAIN:
            return best * scale, done
        alignment, earlier = _dot(shadow, residual), alignment
        momentum = alignment / earlier * length / second_length
        direction = residual + momentum * (direction - second_length * effect)
    return best * scale, iterations


def _dot(these: Floats, those: Floats) -> np.float64:
    """Return the dot product without BLAS, whose sum would depend on its number of threads."""
    return np.einsum("i,i", these, those)


@kernel
def _sweeps(system: System, known: Floats, x: Floats, sweeps: int) -> tuple[bool, float]:
    """Sweep in place. Return whether `x` has settled, and the sum of the moves in the last sweep."""
    offsets, columns, shares, leaves, _ = system
    settled, moves = False, 0.0
    for _ in range(sweeps):
        settled, moves = True, 0.0
        for i in range(len(x)):
            total = known[i]
            for e in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                total += shares[e] * x[np.uint32(columns[e])]
            total /= leaves[i]
            settled &= abs(total - x[i]) <= CONVERGED * total + NEGLIGIBLE_VALUE
            moves, x[i] = moves + abs(total - x[i]), total
        if settled:
            break
    return settled, moves


@kernel
def _errors(system: System, known: Floats, x: Floats, noise: float) -> Floats:
    """Return by how much each equation fails, or 0 where some relative `noise` and its own rounding explain that."""
    offsets, columns, shares, leaves, _ = system
    errors = np.zeros(len(x))
    for i in range(len(x)):
        total = known[i]
        for e in range(offsets[i], offsets[i + 1]):
            total += shares[e] * x[columns[e]]
        rounding = (noise + (offsets[i + 1] - offsets[i]) ** 0.5 * MACHINE_EPSILON) * total
        if not abs(total - leaves[i] * x[i]) <= rounding + NEGLIGIBLE_VALUE:
            errors[i] = total - leaves[i] * x[i]
    return errors


@kernel
def _preconditioned(system: System, known: Floats) -> tuple[Floats, Floats]:
    """Return one sweep from 0 for these known terms, and the known terms of which that is the solution."""
    offsets, columns, shares, leaves, _ = system
    step, effect = np.zeros(len(known)), np.empty(len(known))
    for i in range(len(known)):
        total = known[i]
        for e in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            total += shares[e] * step[np.uint32(columns[e])]
        step[i] = total / leaves[i]
    for i in range(len(known)):
        total = leaves[i] * step[i]
        for e in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            total -= shares[e] * step[np.uint32(columns[e])]
        effect[i] = total
    return step, effect
