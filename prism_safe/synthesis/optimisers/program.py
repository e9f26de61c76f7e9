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
    """The inequality `Σ factor·risk(node) + constant <= limit`. With a `guard`, it binds if that choice is allowed."""

    factors: dict[int, Number]
    constant: Number
    limit: Number = 0
    guard: int | None = None
    strict: bool = False


class Answer(NamedTuple):
    """The choices of a solver's best solution, or None if it found none."""

    allowed: Bools | None
    final: bool  # no limit cut the search short


class Solver(Protocol):
    """A solver that maximises the gains of the program that it was made for."""

    def add(self, clauses: Iterable[Clause]) -> None: ...

    def solve(self, deadline: Deadline) -> Answer: ...


class Program(Structure):
    """The exact program for the whole model. Every shield that allows the `seed` is a solution."""

    exact = True  # whether every shield is a solution, which does not hold for a window

    def gains(self) -> dict[int, int]:
        """Return what each Boolean variable adds to the number of choices that count."""
        return dict.fromkeys(np.flatnonzero(self.choices & self.task.product.counted).tolist(), 1)

    def prices(self) -> dict[int, float]:
        """Return a price for some nodes' risks. Among solutions with the same gain, a cheaper one is better."""
        return {}

    def ranges(self) -> dict[int, tuple[float, float]]:
        """Return the least and the greatest risk of each node whose risk is a variable."""
        return dict.fromkeys(np.flatnonzero(self.nodes & self.task.graph.safety_open).tolist(), (0.0, 1.0))

    def clauses(self, seed: Bools) -> Iterator[Clause]:
        """Yield the Boolean constraints on a shield that allows the seed."""
        yield from (Clause([], [c]) for c in np.flatnonzero(seed & self.choices).tolist())
        yield from self.shield_clauses()
        yield from self.entry_clauses()

    def inequalities(self) -> Iterator[Inequality]:
        """Yield constraint 4 of the encoding for each choice, and then the bound on the initial risk."""
        g = self.task.graph
        for c in np.flatnonzero(self.choices & g.safety_open[g.sources]).tolist():
            yield self._bellman(c)._replace(guard=c)
        yield from self._bounds()

    def _bounds(self) -> Iterator[Inequality]:
        bound = self.task.bound
        yield self._sum({self.task.graph.initial: 1})._replace(limit=bound.value, strict=bound.strict)

    def _bellman(self, choice: int) -> Inequality:
        """Return the inequality that a choice has no more risk than its node. A self-loop is solved for."""
        node = int(self.task.graph.sources[choice])
        others = {target: p for target, p in self.task.product.mdp.successors(choice) if target != node}
        leaves = sum(others.values())
        factors: dict[int, Number] = {target: p / leaves for target, p in others.items()}
        return self._sum((factors | {node: -1}) if others else {})

    def _sum(self, factors: dict[int, Number]) -> Inequality:
        """Return `Σ factor·risk(node) <= 0`, with the risks that are not variables folded into the constant."""
        varies = {node: self.nodes[node] and self.task.graph.safety_open[node] for node in factors}
        return Inequality(
            {node: factor for node, factor in factors.items() if varies[node]},
            sum(factor * self._fixed_risk(node) for node, factor in factors.items() if not varies[node]),
        )

    def _fixed_risk(self, node: int) -> Number:
        return int(self.task.graph.violated[node])


NewSolver = Callable[[Program, Bools, Bools], Solver]  # for a program, a seed, and a shield to start from
