"""A program for z3's optimiser, in rationals. It is written as SMT-LIB text, which z3 reads fastest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

import numpy as np
import z3

from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline, grace
from prism_safe.synthesis.optimisers.program import Answer, Inequality, Number, Program
from prism_safe.synthesis.z3_search.smt import check, new_context, rational, read
from prism_safe.synthesis.z3_search.structure import Clause


class MaxSmt:
    """z3's optimiser as a `Solver`.

    It ignores `start` and breaks no ties by risk, because that costs z3 more time than it gains.
    """

    def __init__(self, program: Program, seed: Bools, start: Bools) -> None:
        self._program, self._solver = program, z3.Optimize(ctx=new_context())
        timed = program.task.deadline.during
        text = [
            f"(declare-const p{node} Real)(assert (<= {_number(least)} p{node} {_number(greatest)}))"
            for node, (least, greatest) in timed(program.ranges().items())
        ]
        text += _clauses(timed(program.clauses(seed)))
        text += map(_inequality, timed(program.inequalities()))
        text += (f"(assert-soft b{variable} :weight {gain})" for variable, gain in program.gains().items())
        read(self._solver, "".join(text))

    def add(self, clauses: Iterable[Clause]) -> None:
        read(self._solver, "".join(_clauses(self._program.task.deadline.during(clauses))))

    def solve(self, deadline: Deadline) -> Answer:
        satisfiable = check(self._solver, deadline)
        if satisfiable is False:
            return Answer(None, final=True)
        try:
            model = self._solver.model()
        except z3.Z3Exception:
            return Answer(None, final=False)
        allowed = np.zeros_like(self._program.choices)
        with grace():
            for c in self._program.task.deadline.during(np.flatnonzero(self._program.choices).tolist()):
                allowed[c] = z3.is_true(model[z3.Bool(f"b{c}", self._solver.ctx)])
        return Answer(allowed if satisfiable or allowed.any() else None, final=bool(satisfiable))


def _clauses(clauses: Iterable[Clause]) -> Iterator[str]:
    """Yield the clauses in SMT-LIB, with declarations, which the optimiser forgets from one text to the next."""
    declared: set[int] = set()
    for given, some in clauses:
        yield from (f"(declare-const b{v} Bool)" for v in sorted({*given, *some} - declared))
        declared.update(given, some)
        literals = [*(f"(not b{v})" for v in given), *(f"b{v}" for v in some)]
        yield f"(assert (or false {' '.join(literals)}))"


def _inequality(inequality: Inequality) -> str:
    limit = _number(inequality.limit - inequality.constant)
    holds = f"({'<' if inequality.strict else '<='} {_sum(inequality.factors)} {limit})"
    return f"(assert {holds})" if inequality.guard is None else f"(assert (=> b{inequality.guard} {holds}))"


def _sum(factors: Mapping[int, Number]) -> str:
    return f"(+ 0.0 {' '.join(f'(* {_number(factor)} p{node})' for node, factor in factors.items())})"


def _number(number: Number) -> str:
    """Return a number in SMT-LIB. A double is cut to twelve digits, since long rationals slow z3 down."""
    return rational(Fraction(f"{number:.11e}" if isinstance(number, float) else number))
