"""Conflict sets as clauses for later searches, since z3 drops its own long ones when a search ends.

The sets of one search are long, and mostly begin alike. So a run of literals gets a variable that it implies, together
with the variable of the run before it, and a clause names only the last such variable and what follows.
"""

from __future__ import annotations

from collections.abc import Iterator

from prism_safe.synthesis.z3_search.structure import Clause

_RUN = 32  # literals that one variable stands for
# With more literals in all, later searches lose more time and memory than they gain.
_MOST_LITERALS = 2_000_000

Literal = tuple[int, bool]


class Lemmas:
    """The conflict sets that are still to be given to z3. `fresh` yields the numbers of unused variables."""

    def __init__(self, fresh: Iterator[int]) -> None:
        self._fresh, self._literals = fresh, 0
        self._runs: dict[tuple[Literal, ...], int] = {}
        self._clauses: list[Clause] = []

    def add(self, conflict: list[Literal]) -> None:
        """Record that some literals do not go together. They should come in the order of their assignment."""
        if self._literals > _MOST_LITERALS:
            return
        before: list[Literal] = []
        whole = len(conflict) - len(conflict) % _RUN
        for start in range(0, whole, _RUN):
            run = (*before, *conflict[start : start + _RUN])
            if run not in self._runs:
                self._runs[run] = next(self._fresh)
                self._forbid([*run, (self._runs[run], False)])
            before = [(self._runs[run], True)]
        self._forbid([*before, *conflict[whole:]])

    def take(self) -> tuple[list[int], list[Clause]]:
        """Return the variables and the clauses that are new since the last call."""
        new = list(self._runs.values()), self._clauses
        self._runs, self._clauses = {}, []
        return new

    def _forbid(self, literals: list[Literal]) -> None:
        self._literals += len(literals)
        given, some = ([v for v, value in literals if value == side] for side in (True, False))
        self._clauses.append(Clause(given, some))
