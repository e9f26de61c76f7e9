"""z3's search on Boolean clauses, with a theory of ours beside them.

This is z3's user propagator. It is bound through the C interface, because `z3.UserPropagateBase` spends more
time on wrapping each term than the search takes.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import z3
from z3 import z3core

from prism_safe.support.arrays import Ints
from prism_safe.synthesis.z3_search.smt import new_context
from prism_safe.synthesis.z3_search.structure import Clause

_OPTIONS = {
    "ctrl_c": False,
    "relevancy": 0,  # every variable matters to the theory
    "phase_selection": 0,  # z3 tries as false what it decides by itself
    "restart_factor": 1e6,  # a restart would repeat the theory's work
    "case_split": 0,
}


class Theory(Protocol):
    """The theory that z3 consults. A conflict is an array of variables whose present values do not go together."""

    def assigned(self, variable: int, value: bool) -> None: ...

    def retracted(self, variables: list[int]) -> None:
        """Forget the values of these variables, which are the latest that were assigned."""

    def advice(self) -> int | Ints | None:
        """Return a variable to try as true next, or a conflict, or None if the remaining variables may be false."""

    def verdict(self) -> Ints | None:
        """Return a conflict in the complete assignment, or None to accept it as a model."""


class Propagator:
    """An incremental solver over numbered variables."""

    def __init__(self, theory: Theory) -> None:
        self._theory, self._context = theory, new_context()
        self._solver, self._ref = z3.SimpleSolver(ctx=self._context), self._context.ref()
        self._solver.set(**_OPTIONS)
        self._true, self._false = (z3.BoolVal(value, self._context) for value in (True, False))
        self._terms = np.zeros(0, np.uintp)  # the address of each variable's term
        self._negations = self._terms.copy()
        self._variables: dict[int, int] = {}  # the variable at each address
        self._trail: list[int] = []
        self._scopes: list[int] = []  # the length of the trail at each decision
        self._failure: BaseException | None = None
        # The callbacks are kept here, because z3 holds no reference to them.
        self._callbacks = push, pop, fresh, fixed, decide, final = (
            z3core.Z3_push_eh(self._guarded(lambda _: self._scopes.append(len(self._trail)))),
            z3core.Z3_pop_eh(self._guarded(self._pop)),
            z3core.Z3_fresh_eh(lambda *_: None),
            z3core.Z3_fixed_eh(self._guarded(self._fixed)),
            z3core.Z3_decide_eh(self._guarded(self._decide)),
            z3core.Z3_final_eh(self._guarded(lambda call: self._refute(call, theory.verdict()))),
        )
        z3core.Z3_solver_propagate_init(self._ref, self._solver.solver, None, push, pop, fresh)
        z3core.Z3_solver_propagate_fixed(self._ref, self._solver.solver, fixed)
        z3core.Z3_solver_propagate_decide(self._ref, self._solver.solver, decide)
        z3core.Z3_solver_propagate_final(self._ref, self._solver.solver, final)

    def declare(self, variables: Sequence[int]) -> None:
        """Make new variables, whose values z3 will report to the theory."""
        # A push and a pop leave the last model, in whose scopes a new variable would be short-lived.
        self._solver.push()
        self._solver.pop()
        more = 0, max(0, max(variables, default=0) + 1 - len(self._terms))
        self._terms, self._negations = np.pad(self._terms, more), np.pad(self._negations, more)
        boolean = z3.BoolSort(self._context)
        for variable in variables:
            term = z3core.Z3_mk_const(self._ref, z3core.Z3_mk_int_symbol(self._ref, variable), boolean.ast)
            z3core.Z3_solver_propagate_register(self._ref, self._solver.solver, term)  # which keeps it alive
            z3core.Z3_inc_ref(self._ref, negation := z3core.Z3_mk_not(self._ref, term))
            self._terms[variable], self._negations[variable] = term.value, negation.value
            self._variables[term.value] = variable

    def add(self, clauses: Iterable[Clause]) -> None:
        terms, negations = self._terms.tolist(), self._negations.tolist()
        for given, some in clauses:
            literals = [*(negations[v] for v in given), *(terms[v] for v in some), self._false.ast.value]
            clause = z3core.Z3_mk_or(self._ref, len(literals), (z3.Ast * len(literals))(*literals))
            z3core.Z3_solver_assert(self._ref, self._solver.solver, clause)

    def check(self, assumed: list[int]) -> bool:
        """Return whether there is a model with these variables true. The model is the last that the theory accepted."""
        literals = self._terms[assumed]
        try:
            result = z3core.Z3_solver_check_assumptions(self._ref, self._solver.solver, *_as_array(literals))
        except z3.Z3Exception as error:
            self._failure = self._failure or (MemoryError() if "memory" in str(error) else error)
            result = z3.Z3_L_UNDEF
        if self._failure is not None or result == z3.Z3_L_UNDEF:  # z3 has no other limit
            raise self._failure or MemoryError
        return bool(result == z3.Z3_L_TRUE)

    def needed(self, variable: int) -> bool:
        """Return whether the last check's proof that there is no model used the assumption that a variable is true."""
        return any(term.ast.value == self._terms[variable] for term in self._solver.unsat_core())

    def _guarded(self, callback: Callable[..., object]) -> Callable[..., None]:
        """Return a callback that interrupts the search on an exception, which `check` then raises.

        No exception can pass through z3 itself.
        """

        def guarded(_user: object, *arguments: Any) -> None:
            try:
                if self._failure is None:
                    callback(*arguments)
            except BaseException as failure:
                self._failure = failure
                self._context.interrupt()

        return guarded

    def _fixed(self, _call: int, term: int, value: int) -> None:
        self._trail.append(variable := self._variables[term])
        self._theory.assigned(variable, value == self._true.ast.value)

    def _pop(self, _call: int, scopes: int) -> None:
        length = self._scopes[-scopes]
        self._theory.retracted(self._trail[length:])
        del self._scopes[-scopes:], self._trail[length:]

    def _decide(self, call: int, _term: int, _bit: int, _phase: int) -> None:
        advice = self._theory.advice()
        if isinstance(advice, int):
            term = ctypes.c_void_p(int(self._terms[advice]))
            z3core.Z3_solver_next_split(self._ref, ctypes.c_void_p(call), term, 0, z3.Z3_L_TRUE)
        else:
            self._refute(call, advice)

    def _refute(self, call: int, conflict: Ints | None) -> None:
        if conflict is not None:
            terms = self._terms[conflict]
            given, no_equalities = _as_array(terms), (0, None, None)
            z3core.Z3_solver_propagate_consequence(
                self._ref, ctypes.c_void_p(call), *given, *no_equalities, self._false.ast
            )


def _as_array(terms: Any) -> tuple[int, Any]:
    return len(terms), terms.ctypes.data_as(ctypes.POINTER(z3.Ast))
