"""Brings the indices of assignments into a form that Storm builds correctly.

The indices become ranks from 0, in order. Where edges synchronise, Storm loses assignments to transient variables
after the first rank. So those move to rank 0 if that changes nothing, and are refused otherwise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import itemgetter

from prism_safe.building.jani.network import Assignment, Edge, Network
from prism_safe.language.syntax.expressions import Expression, Name

_Side = tuple[int, str | None]  # the position of an automaton, and one of its actions
_Access = tuple[str, int]  # the name of a variable, and the rank of an assignment


def order_assignments(network: Network) -> None:
    """Rank and sort the assignments of all edges in place, and note which transient variables vary."""
    edges = [edge for automaton in network.automata for edge in automaton.edges]
    rows = [destination.assignments for edge in edges for destination in edge.destinations]
    indices = sorted({index for row in rows for _, _, index in row})
    ranks = {index: rank for rank, index in enumerate(indices)}
    for row in rows:
        row[:] = [(variable, value, ranks[index]) for variable, value, index in row]
    if len(ranks) > 1:
        _move_transients_first(network)
    for row in rows:
        row.sort(key=itemgetter(2))
    for edge in edges:
        for variable, value, rank in (one for some in edge.destinations for one in some.assignments):
            if variable.is_transient:
                is_common = all((variable, value, rank) in one.assignments for one in edge.destinations)
                may_read_a_draw = rank > 0 and bool(_names(value))
                variable.varies |= may_read_a_draw or not is_common


def _move_transients_first(network: Network) -> None:
    edges: dict[_Side, list[Edge]] = defaultdict(list)
    for position, automaton in enumerate(network.automata):
        for edge in automaton.edges:
            edges[position, edge.action].append(edge)
    of_partners: dict[_Side, list[Assignment]] = defaultdict(list)
    for vector, _ in network.syncs or ():
        sides: list[_Side] = [
            (position, action) for position, action in enumerate(vector) if action is not None
        ]
        for side in sides if len(sides) > 1 else ():
            partners = (edge for other in sides if other != side for edge in edges[other])
            of_partners[side] += (
                one for edge in partners for d in edge.destinations for one in d.assignments
            )
    for side, others in of_partners.items():
        written, read = _accesses(others)
        for edge in edges[side]:
            for destination in edge.destinations:
                row = destination.assignments
                own_written, own_read = _accesses(row)
                row[:] = _moved(edge, row, written | own_written, read | own_read)


def _accesses(assignments: Sequence[Assignment]) -> tuple[set[_Access], set[_Access]]:
    """Return what some assignments write, and what they read."""
    written = {(variable.name, rank) for variable, _, rank in assignments}
    return written, {(name, rank) for _, value, rank in assignments for name in _names(value)}


def _moved(
    edge: Edge, row: Sequence[Assignment], written: set[_Access], read: set[_Access]
) -> Iterator[Assignment]:
    """Yield a destination's assignments, with the transient ones at rank 0, given all that its step may access."""
    for variable, value, rank in row:
        if variable.is_transient and rank > 0:
            names = {variable.name, *_names(value)}
            follows_a_write = any(name in names and other < rank for name, other in written)
            follows_a_read = any(name == variable.name and 0 < other <= rank for name, other in read)
            if follows_a_write or follows_a_read:
                raise edge.at.error(
                    f"this edge synchronises, and has to assign to the transient variable {variable.name} after "
                    "other assignments, which is not supported; give that assignment the lowest index"
                )
        yield variable, value, 0 if variable.is_transient else rank


def _names(value: Expression) -> set[str]:
    return {part.name for part in value.walk() if isinstance(part, Name)}
