"""Calls to z3 that keep a deadline and Ctrl-C."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

import z3

from prism_safe.support.limits import Deadline, interruptible, time_is_up

Result = TypeVar("Result")
_OWN_LIMIT = 0.2  # seconds for a solver to heed its own time limit, which leaves it in better order
_CANCELLING = 0.5  # seconds past the run's deadline after which a solver is left to itself
_FOR_EVER = 2**32 - 1  # z3's milliseconds for no time limit
_LONG_TEXT = 100_000  # characters from which a text is read in a thread


def new_context() -> Any:
    """Return a new z3 context that is safe for a solver that runs in another thread."""
    context = z3.Context()
    z3.Z3_enable_concurrent_dec_ref(context.ref())  # Python may free terms while a check runs in its thread
    return context


def read(solver: Any, text: str) -> None:
    """Add declarations and assertions in SMT-LIB. A long text takes z3 seconds, so it is read in a thread."""
    if len(text) > _LONG_TEXT:
        interruptible(lambda: solver.from_string(text))
    else:
        solver.from_string(text)


def check(solver: Any, deadline: Deadline) -> bool | None:
    """Return whether the solver's assertions are satisfiable, or None if z3 reached a limit first."""
    solver.set("timeout", int(min(deadline.remaining * 1000 + 1, _FOR_EVER)), "ctrl_c", False)
    try:
        result = watched(solver.check, solver.ctx.interrupt, deadline)
    except z3.Z3Exception as error:  # some limits end a search this way
        if "memory" in str(error):
            raise MemoryError from None
        return None
    return None if result == z3.unknown else bool(result == z3.sat)


def is_satisfiable(solver: Any, deadline: Deadline) -> bool:
    """Return whether the solver's assertions are satisfiable. Raise `LimitReached` if z3 cannot tell in time."""
    if (satisfiable := check(solver, deadline)) is None:
        raise time_is_up()
    return satisfiable


def watched(solve: Callable[[], Result], cancel: Callable[[], object], deadline: Deadline) -> Result:
    """Return the result of `solve`, which runs in a thread. Call `cancel` if it overruns or is interrupted."""
    late = Deadline(deadline.remaining + _OWN_LIMIT)
    try:
        # A solver that is just starting may miss a single request.
        return interruptible(solve, meanwhile=lambda: late.remaining or cancel(), patience=_CANCELLING)
    except BaseException:
        cancel()
        raise


def rational(number: Fraction) -> str:
    """Return a fraction as a real number in SMT-LIB."""
    size = f"{abs(number.numerator)}.0"
    size = size if number.denominator == 1 else f"(/ {size} {number.denominator}.0)"
    return f"(- {size})" if number < 0 else size
