"""Gaussian elimination in rationals, for ties and for chains that doubles cannot resolve.

This is state elimination, with the unknown that may cause the least fill-in first (Markowitz's rule). Each step leaves
the solution for the remaining unknowns as it is.
"""

from __future__ import annotations

import heapq
from collections import defaultdict, deque
from collections.abc import Iterator
from fractions import Fraction

from prism_safe.support.limits import Deadline
from prism_safe.verification.system import System

_HIT = -1  # the column of the right-hand side

Row = dict[int, Fraction]


class TooMuchWork(Exception):
    """Elimination has used up the work that it was given."""


def eliminate(system: System, work: float, deadline: Deadline) -> Fraction:
    """Return the value of the initial unknown. Raise `TooMuchWork` after `work` operations on small numbers."""
    ((_, row),) = deque(_eliminated(system, work, deadline), maxlen=1)
    return row[_HIT]


def solve_exactly(system: System, work: float, deadline: Deadline) -> list[Fraction]:
    """Return the values of all unknowns. Raise `TooMuchWork` after `work` operations of elimination."""
    values = {_HIT: Fraction(1)}
    for unknown, row in deadline.during(reversed(list(_eliminated(system, work, deadline)))):
        values[unknown] = sum((p * values[column] for column, p in row.items()), Fraction(0))
    return [values[unknown] for unknown in range(len(system.scales))]


def _eliminated(system: System, work: float, deadline: Deadline) -> Iterator[tuple[int, Row]]:
    """Yield each unknown with its equation in those that follow it. The initial unknown is the last."""
    rows = {unknown: _row(system, unknown) for unknown in range(len(system.scales))}
    users: dict[int, set[int]] = defaultdict(set)
    for unknown, row in rows.items():
        for column in row:
            users[column].add(unknown)

    def fill(unknown: int) -> int:
        return (len(rows[unknown]) - (_HIT in rows[unknown])) * len(users[unknown])

    waiting = sorted((fill(unknown), unknown) for unknown in rows)
    while waiting:
        expected, unknown = heapq.heappop(waiting)
        if unknown == system.initial or unknown not in rows or expected != fill(unknown):
            continue
        row = _without_loop(rows.pop(unknown), unknown)
        yield unknown, row
        predecessors = users.pop(unknown, set()) - {unknown}
        for column in row:
            users[column].discard(unknown)
            users[column] |= predecessors
        for user in predecessors:
            deadline.check()
            share = rows[user].pop(unknown)
            for column, p in row.items():
                rows[user][column] = total = rows[user].get(column, 0) + share * p
                work -= 1 + total.denominator.bit_length() // 512
        if work < 0:
            raise TooMuchWork
        for other in (predecessors | row.keys()) - {_HIT}:
            heapq.heappush(waiting, (fill(other), other))
    yield system.initial, _without_loop(rows[system.initial], system.initial)


def _row(system: System, unknown: int) -> Row:
    """Return the equation of an unknown as the coefficients of its right-hand side, without zeros."""
    weights: dict[int, int] = defaultdict(int, {_HIT: system.hits[unknown]})
    for e in range(system.rows[unknown], system.rows[unknown + 1]):
        if system.columns[e] >= 0:
            weights[int(system.columns[e])] += system.weights[e]
    return {column: Fraction(weight, system.scales[unknown]) for column, weight in weights.items() if weight}


def _without_loop(row: Row, unknown: int) -> Row:
    """Return the equation of an unknown, solved for that unknown. The given row is changed."""
    stays = row.pop(unknown, 0)
    return {column: p / (1 - stays) for column, p in row.items()} if stays else row
