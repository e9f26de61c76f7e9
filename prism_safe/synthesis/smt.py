"""z3 on the encoding: offered a certificate, on its own, or as an optimiser."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import z3

from prism_safe.certificates.certificate import SCALE
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline, grace, interruptible, time_is_up
from prism_safe.synthesis.encoding import Encoding
from prism_safe.synthesis.solvers import Answer, watched
from prism_safe.synthesis.structure import Clause, Structure

_FOR_EVER = 2**32 - 1  # z3's milliseconds for no time limit
_LONG_TEXT = 100_000  # characters


def new_context() -> Any:
    context = z3.Context()
    z3.Z3_enable_concurrent_dec_ref(context.ref())  # Python may free terms while a check runs in its thread
    return context


def read(solver: Any, text: str) -> None:
    """Add declarations and assertions in SMT-LIB. z3 takes seconds over a long text."""
    if len(text) > _LONG_TEXT:
        interruptible(lambda: solver.from_string(text))
    else:
        solver.from_string(text)


def check(solver: Any, assumptions: list[Any], deadline: Deadline) -> bool | None:
    """Satisfiable or not; None if z3 reached a limit first."""
    solver.set("timeout", int(min(deadline.remaining * 1000 + 1, _FOR_EVER)), "ctrl_c", False)
    try:
        result = watched(lambda: solver.check(*assumptions), solver.ctx.interrupt, deadline)
    except z3.Z3Exception as error:  # some limits end a search this way
        if "memory" in str(error):
            raise MemoryError from None
        return None
    return None if result == z3.unknown else bool(result == z3.sat)


def confirm(task: SynthesisTask, shield: PermissiveScheduler) -> None:
    """Have z3 find a shield and its certificate to be a model of the encoding as the paper prints it."""
    structure, solver = Structure(replace(task, permitted=shield.allowed)), z3.Solver(ctx=new_context())
    solver.set(
        "smt.arith.solver", 2, "smt.arith.propagation_mode", 0, "smt.relevancy", 0
    )  # all values are given
    encoding = Encoding(structure, SCALE, shield.certificate)  # whole numbers are quicker than fractions
    read(solver, encoding.start() + encoding.cover(structure.nodes) + encoding.choose(shield.allowed))
    satisfiable = check(solver, [], task.deadline)
    if satisfiable is None:
        raise time_is_up()
    if not satisfiable:
        raise Error("z3 refutes a shield that passed the exact check; please report this as a bug")


class Unguided:
    """The whole encoding in one incremental solver, which gets no help from floating point."""

    def __init__(self, structure: Structure, *, optimise: bool = False, work: int | None = None) -> None:
        self.structure, self._encoding, self._context = structure, Encoding(structure), new_context()
        self._solver = (z3.Optimize if optimise else z3.Solver)(ctx=self._context)
        self._optimise = optimise
        text = self._encoding.start() + self._encoding.cover(structure.nodes)
        if structure.task.convex and not optimise:
            # As in the paper, every node gets a choice. That loses no shield here, and z3 is far quicker.
            everywhere = (
                Clause([], [structure.reach(node)]) for node in np.flatnonzero(structure.nodes).tolist()
            )
            text += self._encoding.clauses(everywhere)
        timed = structure.task.deadline.during
        self._variables = {c: self._variable(c) for c in timed(np.flatnonzero(structure.choices).tolist())}
        read(self._solver, text + self._encoding.clauses(structure.rule_clauses()))
        if work is not None:
            self._solver.set("rlimit", work)
        if optimise:
            self.add(structure.entry_clauses())
            for c in timed(np.flatnonzero(structure.choices & structure.task.product.counted).tolist()):
                self._solver.add_soft(self._variables[c])

    def add(self, clauses: Iterable[Clause]) -> None:
        for clause in self.structure.task.deadline.during(clauses):
            given = [z3.Not(self._variable(v)) for v in clause.given]
            self._solver.add(
                z3.Or(*given, *map(self._variable, clause.some), z3.BoolVal(False, self._context))
            )

    def solve(self, assumed: Bools, deadline: Deadline) -> Answer:
        assumptions = [self._variables[c] for c in np.flatnonzero(assumed & self.structure.choices).tolist()]
        satisfiable = check(self._solver, assumptions, deadline)
        if satisfiable is False or (satisfiable is None and not self._optimise):
            return Answer(None, final=satisfiable is False)
        try:
            model = self._solver.model()
        except z3.Z3Exception:
            return Answer(None, final=False)
        allowed = np.zeros_like(assumed)
        with grace():
            variables = self.structure.task.deadline.during(self._variables.items())
            allowed[[c for c, variable in variables if z3.is_true(model[variable])]] = True
        return Answer(allowed, final=bool(satisfiable))

    def _variable(self, variable: int) -> Any:
        return z3.Bool(self._encoding.name(variable), self._context)
