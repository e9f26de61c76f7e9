"""z3 on the encoding: offered a certificate, on its own, or as an optimiser."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import z3

from prism_safe.errors import Error
from prism_safe.limits import Deadline
from prism_safe.mdp.arrays import Bools
from prism_safe.mdp.certificate import SCALE
from prism_safe.mdp.permissive import PermissiveScheduler
from prism_safe.synthesis.answer import Answer
from prism_safe.synthesis.encoding import Encoding
from prism_safe.synthesis.structure import Clause, Structure

_FOR_EVER = 2**32 - 1  # z3's milliseconds for no time limit


def check(solver: Any, assumptions: list[Any], deadline: Deadline) -> bool | None:
    """Satisfiable or not; None if z3 reached a limit first."""
    solver.set("timeout", int(min(deadline.remaining * 1000 + 1, _FOR_EVER)))
    try:
        result = solver.check(*assumptions)
    except z3.Z3Exception as error:  # some limits end a search this way
        if "memory" in str(error):
            raise MemoryError from None
        return None
    if result != z3.unknown:
        return bool(result == z3.sat)
    # z3 takes over Ctrl-C while it runs.
    reason = solver.reason_unknown()
    if "keyboard" in reason or (reason == "canceled" and deadline.remaining > 0.05 and not _spent(solver)):
        raise KeyboardInterrupt
    return None


def _spent(solver: Any) -> bool:
    return bool(getattr(solver, "work_limited", False))


class Guided:
    """One incremental solver. A node's constraints are added when a shield first reaches it."""

    def __init__(self, structure: Structure) -> None:
        self.rules = structure.rules
        self._encoding = Encoding(structure, SCALE)  # whole numbers are quicker than fractions
        self._solver = z3.Solver(ctx=z3.Context())
        # z3's default simplex pivots for seconds when all values change; this one takes linear time.
        self._solver.set("smt.arith.solver", 2, "smt.arith.propagation_mode", 0, "smt.relevancy", 0)
        self._solver.from_string(self._encoding.start())

    def confirm(self, shield: PermissiveScheduler) -> bool:
        """Offer z3 a shield with its certificate. True once it has a model of them; False if time ran out."""
        encoding, g = self._encoding, self.rules.graph
        nodes = np.zeros_like(g.risky)
        nodes[g.sources[shield.allowed]] = True
        self._solver.from_string(encoding.cover(nodes))
        choices = np.flatnonzero(encoding.structure.choices & encoding.covered[g.sources])
        facts = [f"y{c}" if shield.allowed[c] else f"(not y{c})" for c in choices.tolist()]
        for node in np.flatnonzero(nodes & g.risky).tolist():
            facts.append(f"(= p{node} {encoding.number(shield.certificate[node])})")
        self._solver.push()
        try:
            self._solver.from_string(f"(assert (and true {' '.join(facts)}))")
            satisfiable = check(self._solver, [], self.rules.deadline)
        finally:
            self._solver.pop()
        if satisfiable is False:
            raise Error("z3 refutes a shield that passed the exact check; please report this as a bug")
        return bool(satisfiable)


class Unguided:
    """The whole encoding in one incremental solver, which gets no help from floating point."""

    def __init__(self, structure: Structure, *, optimise: bool = False, work: int | None = None) -> None:
        self.structure, self._encoding, self._context = structure, Encoding(structure), z3.Context()
        self._solver = (z3.Optimize if optimise else z3.Solver)(ctx=self._context)
        self._optimise = optimise
        self._text = self._encoding.start() + self._encoding.cover(structure.nodes)
        self._text += self._encoding.clauses(structure.rule_clauses())
        self._variables = {c: z3.Bool(f"y{c}", self._context) for c in np.flatnonzero(structure.choices).tolist()}
        self._solver.from_string(self._text)
        if work is not None:
            self._solver.set("rlimit", work)
            self._solver.work_limited = True
        if optimise:
            self.add(structure.entry_clauses())
            for c in np.flatnonzero(structure.choices & structure.rules.product.counted).tolist():
                self._solver.add_soft(self._variables[c])

    def add(self, clauses: Iterable[Clause]) -> None:
        for clause in clauses:
            given = [z3.Not(self._variable(v)) for v in clause.given]
            self._solver.add(z3.Or(*given, *map(self._variable, clause.some), z3.BoolVal(False, self._context)))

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
        allowed[[c for c, variable in self._variables.items() if z3.is_true(model[variable])]] = True
        return Answer(allowed, final=bool(satisfiable))

    def _variable(self, variable: int) -> Any:
        return z3.Bool(self._encoding.name(variable), self._context)
