"""Arranges the commands that move alone so that Storm need not try each of thousands in every state.

Storm tries the commands of an action only if the other modules can take part. So each batch gets an action of
its own, whose gate is a condition that all its guards imply. In each state, the enabled commands keep their
order, and so the states keep their numbers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from prism_safe.language.semantics.composition import Move
from prism_safe.language.syntax.declarations import Command
from prism_safe.language.syntax.expressions import Expression, Literal, Name, Operation, literal
from prism_safe.support.limits import Deadline

FEW_COMMANDS = 1000  # up to this many commands, gates save less than they cost


@dataclass(frozen=True)
class Batch:
    """Some commands of one module, with a condition that all their guards imply, or None if there are no gates."""

    module: str
    gate: Expression | None
    commands: list[Command]


def batches(moves: Sequence[Move], deadline: Deadline) -> Iterator[Batch]:
    """Yield the commands that move alone, in batches.

    Either all batches have a gate or none has, because Storm takes commands without an action first.
    """
    lone = [move.parties[0] for move in moves if len(move.parties) == 1]
    size = 2 * math.isqrt(len(lone))  # which balances the gates to try and the guards behind one
    for module, parties in groupby(lone, lambda party: party.module):
        commands = [command for party in parties for command in party.commands]
        if len(lone) <= FEW_COMMANDS:
            yield Batch(module, None, commands)
            continue
        ordered = _ordered(commands, deadline)
        for start in range(0, len(ordered), size):
            fixed, members = zip(*ordered[start : start + size], strict=True)
            yield Batch(module, _gate(fixed), list(members))


def _ordered(commands: list[Command], deadline: Deadline) -> list[tuple[dict[str, int], Command]]:
    """Return each command after the values that its guard fixes, sorted by those values where that is harmless.

    Neighbours that fix the same variables to different values exclude each other, so their order does not matter.
    """
    pairs = []
    for command in commands:
        deadline.check()
        pairs.append((_fixed(command.guard), command))
    runs = groupby(pairs, lambda pair: tuple(pair[0]))
    return [pair for _, run in runs for pair in sorted(run, key=lambda pair: tuple(pair[0].values()))]


def _fixed(guard: Expression) -> dict[str, int]:
    """Return the integer variables for which the guard demands one value, with those values."""
    if not isinstance(guard, Operation):
        return {}
    if guard.operator == "&":
        return {name: value for operand in guard.operands for name, value in _fixed(operand).items()}
    match guard.operands if guard.operator == "=" else ():
        case (Name() as name, Literal(type="int") as value) | (Literal(type="int") as value, Name() as name):
            return {name.name: int(value.value)}
    return {}


def _gate(fixed: Sequence[dict[str, int]]) -> Expression:
    """Return a condition that all the guards imply: for each set of variables that they fix, a box round the values."""
    columns: dict[tuple[str, ...], list[dict[str, int]]] = {}
    for values in fixed:
        columns.setdefault(tuple(values), []).append(values)
    if () in columns:
        return literal(True)
    boxes = (
        tuple(
            Operation(relation, (Name(name), literal(end(row[name] for row in rows))))
            for name in names
            for relation, end in ((">=", min), ("<=", max))
        )
        for names, rows in columns.items()
    )
    return Operation("|", tuple(Operation("&", box) for box in boxes))
