"""The choice of a solver for a component that cannot be eliminated quickly in its own order.

Sweeps come first, and are given up when they creep. Nested dissection then tells what elimination would cost. If that
is much, BiCGSTAB gets about as much work first. So no component takes more than a few times what the best would.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from prism_safe.numerics.equations.dissection import dissect
from prism_safe.numerics.equations.elimination import factor, substitute, substitute_forwards
from prism_safe.numerics.equations.iteration import by_krylov, by_sweeps
from prism_safe.numerics.equations.system import System, reordered, transposed
from prism_safe.numerics.kernel import BRIEF_TRANSITIONS
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.limits import interruptible

# Work is in operations for each entry of the system.
_CHEAP_ELIMINATION = 600  # up to this work, elimination goes before BiCGSTAB
_ITERATION = 16  # the work of one iteration of BiCGSTAB
_MOST_WORK = 50_000  # the most work that one solver gets
_MOST_FILL = 60  # the most entries of the factors for each entry of the system
_SMALL_SYSTEM = 100_000  # a system with fewer entries gets the limits of one with this many


def solve(system: System, known: Floats, guess: Floats, *, forwards: bool = False) -> Floats:
    """Return a solution for each row of known terms, which are at least 0. `guess` has a start for each.

    With `forwards`, the known terms say how often each node is entered, and the solution how often it is visited.
    If no solver succeeds within its limits, the result is the best approximation that one has reached.
    """
    work = partial(_solve, system, known, guess, forwards)
    return interruptible(work) if len(system.columns) > BRIEF_TRANSITIONS // 4 else work()


def _solve(system: System, known: Floats, guess: Floats, forwards: bool) -> Floats:
    swept = transposed(system) if forwards else system
    turn = slice(None, None, -1 if forwards else 1)  # `transposed` reverses the unknowns
    terms = known[:, turn].copy()
    solutions = (guess * known.any(axis=1, keepdims=True))[:, turn].copy()
    if all(by_sweeps(swept, *pair) for pair in zip(terms, solutions, strict=True)):
        return solutions[:, turn]
    entries = len(system.columns)
    most_work = _MOST_WORK * max(entries, _SMALL_SYSTEM)
    order, work = dissect(system, float(_CHEAP_ELIMINATION * entries))
    iterations = 0
    if work > _CHEAP_ELIMINATION * entries:
        iterations = int(min(work, most_work) / (_ITERATION * entries * len(known)))
        if all(by_krylov(swept, *pair, iterations) for pair in zip(terms, solutions, strict=True)):
            return solutions[:, turn]
        order, work = dissect(system, float(most_work))
    if work <= most_work and (exact := _eliminated(system, order, known, forwards)) is not None:
        return exact
    for pair in zip(terms, solutions, strict=True):
        by_krylov(swept, *pair, _MOST_WORK // _ITERATION - iterations)
    return solutions[:, turn]


def _eliminated(system: System, order: Ints, known: Floats, forwards: bool) -> Floats | None:
    """Return the solutions by elimination in this order, or None if that passes the limits."""
    size = max(len(system.columns), _SMALL_SYSTEM)
    factors = factor(reordered(system, order), _MOST_WORK * size, _MOST_FILL * size)
    if not factors.complete:
        return None
    solutions = np.empty_like(known)
    for row, terms in zip(solutions, known, strict=True):
        (substitute_forwards if forwards else substitute)(factors, ordered := terms[order])
        row[order] = ordered
    return solutions
