"""Gaussian elimination in rationals, for ties and for chains that doubles cannot resolve."""

from __future__ import annotations

import heapq
from collections import defaultdict
from fractions import Fraction

from prism_safe.support.limits import Deadline
from prism_safe.verification.system import System

_HIT = -1  # the column of the right-hand side

Row = dict[int, Fraction]


class TooMuchWork(Exception):
    pass


def eliminate(system: System, work: float, deadline: Deadline) -> Fraction:
    """The initial unknown. Raises `TooMuchWork` after `work` operations on small numbers."""
    rows = {node: _row(system, node) for node in range(len(system.scales))}
    users: dict[int, set[int]] = defaultdict(set)
    for node, row in rows.items():
        for column in row:
            users[column].add(node)

    def fill(node: int) -> int:
        return (len(rows[node]) - (_HIT in rows[node])) * len(users[node])

    waiting = sorted((fill(node), node) for node in rows)
    while waiting:
        expected, node = heapq.heappop(waiting)
        if node == system.initial or node not in rows or expected != fill(node):
            continue
        row = _without_loop(rows.pop(node), node)
        predecessors = users.pop(node) - {node}
        for column in row:
            users[column].discard(node)
            users[column] |= predecessors
        for user in predecessors:
            deadline.check()
            share = rows[user].pop(node)
            for column, p in row.items():
                rows[user][column] = total = rows[user].get(column, 0) + share * p
                work -= 1 + total.denominator.bit_length() // 512
        if work < 0:
            raise TooMuchWork
        for other in (predecessors | row.keys()) - {_HIT}:
            heapq.heappush(waiting, (fill(other), other))
    return _without_loop(rows[system.initial], system.initial)[_HIT]


def _row(system: System, node: int) -> Row:
    weights: dict[int, int] = defaultdict(int, {_HIT: system.hits[node]})
    for e in range(system.rows[node], system.rows[node + 1]):
        if system.columns[e] >= 0:
            weights[int(system.columns[e])] += system.weights[e]
    return {column: Fraction(weight, system.scales[node]) for column, weight in weights.items() if weight}


def _without_loop(row: Row, node: int) -> Row:
    stays = row.pop(node, 0)
    return {column: p / (1 - stays) for column, p in row.items()} if stays else row
