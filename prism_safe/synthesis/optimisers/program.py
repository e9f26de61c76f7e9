"""The search for the most permissive shield as clauses and linear inequalities, for z3's optimiser and HiGHS."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.synthesis.z3_search.structure import Clause, Structure

Number = Fraction | float


class Inequality(NamedTuple):
    """`Σ factor·risk(node) + constant <= limit`. With a `guard`, only if that choice is allowed."""

    factors: dict[int, Number]
    constant: Number
    limit: Number = 0
    guard: int | None = None
    strict: bool = False


class Answer(NamedTuple):
    allowed: Bools | None
    final: bool  # no limit cut the search short


class Solver(Protocol):
    """Maximises the gains of the program that it was made for."""

    def add(self, clauses: Iterable[Clause]) -> None: ...

    def solve(self, deadline: Deadline) -> Answer: ...


class Program(Structure):
    """The whole model, exactly. Every shield that allows the `seed` is a solution."""

    exact = True

    def gains(self) -> dict[int, int]:
        """What each Boolean variable adds to the number of choices that count."""
        return dict.fromkeys(np.flatnonzero(self.choices & self.task.product.counted).tolist(), 1)

    def prices(self) -> dict[int, float]:
        """Among solutions with the same gain, one with a small sum of these multiples of risks is better."""
        return {}

    def ranges(self) -> dict[int, tuple[float, float]]:
        """The nodes whose risks are variables, with their least and greatest values."""
        return dict.fromkeys(np.flatnonzero(self.nodes & self.task.graph.safety_open).tolist(), (0.0, 1.0))

    def clauses(self, seed: Bools) -> Iterator[Clause]:
        yield from (Clause([], [c]) for c in np.flatnonzero(seed & self.choices).tolist())
        yield from self.shield_clauses()
        yield from self.entry_clauses()

    def inequalities(self) -> Iterator[Inequality]:
        g = self.task.graph
        for c in np.flatnonzero(self.choices & g.safety_open[g.sources]).tolist():
            yield self._bellman(c)._replace(guard=c)
        yield from self._bounds()

    def _bounds(self) -> Iterator[Inequality]:
        bound = self.task.bound
        yield self._sum({self.task.graph.initial: 1})._replace(limit=bound.value, strict=bound.strict)

    def _bellman(self, choice: int) -> Inequality:
        """The choice has no more risk than its node. A self-loop is solved for."""
        node = int(self.task.graph.sources[choice])
        others = {target: p for target, p in self.task.product.mdp.successors(choice) if target != node}
        leaves = sum(others.values())
        return self._sum({target: p / leaves for target, p in others.items()} | {node: -1} if others else {})

    def _sum(self, factors: dict[int, Number]) -> Inequality:
        varies = {node: self.nodes[node] and self.task.graph.safety_open[node] for node in factors}
        return Inequality(
            {node: factor for node, factor in factors.items() if varies[node]},
            sum(factor * self._fixed_risk(node) for node, factor in factors.items() if not varies[node]),
        )

    def _fixed_risk(self, node: int) -> Number:
        return int(self.task.graph.violated[node])


NewSolver = Callable[[Program, Bools, Bools], Solver]  # for a program, a seed, and a shield to start from
