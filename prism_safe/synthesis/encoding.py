"""The paper's constraints 1 to 4 (Section 4.1, Theorem 2), in rationals, guarded to bind reached nodes only.

They are written as SMT-LIB text, which z3 reads far faster than terms built through its Python API.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from prism_safe.certificates.certificate import Certificate
from prism_safe.support.arrays import Bools
from prism_safe.synthesis.structure import Clause, Structure


class Encoding:
    """Gives each declaration and constraint once. Risks are multiplied by `scale`, and `fixed` if given."""

    def __init__(self, structure: Structure, scale: int = 1, fixed: Certificate | None = None) -> None:
        self.structure, self._scale, self._fixed = structure, scale, fixed
        self.covered = np.zeros_like(structure.nodes)
        self._declared: set[int] = set()
        self._risky, self._violated = (
            structure.task.graph.safety_open.tolist(),
            structure.task.graph.violated.tolist(),
        )
        self._decided = structure.nodes.tolist()

    def start(self) -> str:
        """Constraint 1: the initial risk is within the bound."""
        bound, initial = self.structure.task.bound, self.structure.task.graph.initial
        limit = f"({'<' if bound.strict else '<='} {self._risk(initial)} {self.number(bound.value)})"
        reached = f"(assert r{initial})" if self._decided[initial] else ""
        return "".join([*self._declare([initial]), f"(assert {limit})", reached])

    def cover(self, nodes: Bools) -> str:
        """Constraints 2 and 4 for those of the nodes that do not have them yet."""
        new = nodes & self.structure.nodes & ~self.covered
        self.covered |= new
        return "".join(text for node in np.flatnonzero(new).tolist() for text in self._node(node))

    def choose(self, allowed: Bools) -> str:
        """The covered nodes allow exactly these choices."""
        choices = np.flatnonzero(self.structure.choices & self.covered[self.structure.task.graph.sources])
        literals = (f"y{c}" if allowed[c] else f"(not y{c})" for c in choices.tolist())
        return f"(assert (and true {' '.join(literals)}))"

    def clauses(self, clauses: Iterable[Clause]) -> str:
        literals = ([*(f"(not {self.name(v)})" for v in c.given), *map(self.name, c.some)] for c in clauses)
        return "".join(f"(assert (or false {' '.join(clause)}))" for clause in literals)

    def name(self, variable: int) -> str:
        choices = len(self.structure.choices)
        return f"y{variable}" if variable < choices else f"r{variable - choices}"

    def number(self, risk: Fraction) -> str:
        risk *= self._scale
        return (
            f"{risk.numerator}.0" if risk.denominator == 1 else f"(/ {risk.numerator}.0 {risk.denominator}.0)"
        )

    def _node(self, node: int) -> Iterator[str]:
        self.structure.task.deadline.check()
        choices = self.structure.choices_of(node)
        yield from self._declare([node])
        for c in choices:
            successors = self.structure.task.product.mdp.successors(c)
            yield from self._declare(target for target, _ in successors)
            reached = " ".join(f"r{target}" for target, _ in successors if self._decided[target])
            bound = self._inequality(node, successors) if self._risky[node] else ""
            yield f"(declare-const y{c} Bool)(assert (=> y{c} (and r{node} {reached} {bound})))"
        yield f"(assert (or (not r{node}) {' '.join(f'y{c}' for c in choices)}))"

    def _inequality(self, node: int, successors: list[tuple[int, Fraction]]) -> str:
        common = math.lcm(*(p.denominator for _, p in successors))
        terms = (f"(* {p.numerator * (common // p.denominator)}.0 {self._risk(t)})" for t, p in successors)
        return f"(>= (* {common}.0 p{node}) (+ 0.0 {' '.join(terms)}))"

    def _risk(self, node: int) -> str:
        """A variable, or by constraint 3 a constant."""
        return f"p{node}" if self._risky[node] else f"{self._scale * self._violated[node]}.0"

    def _declare(self, nodes: Iterable[int]) -> Iterator[str]:
        for node in nodes:
            if self._decided[node] and node not in self._declared:
                self._declared.add(node)
                yield f"(declare-const r{node} Bool)"
                if self._risky[node] and self._fixed is not None:
                    yield f"(define-const p{node} Real {self.number(self._fixed[node])})"
                elif self._risky[node]:
                    yield f"(declare-const p{node} Real)"
                if self._risky[node]:
                    yield f"(assert (<= 0.0 p{node} {self._scale}.0))"
