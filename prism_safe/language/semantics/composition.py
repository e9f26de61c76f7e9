"""Parallel composition: which commands move together, by default or as a `system` block says."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from prism_safe.language.syntax.declarations import Command, Parallel, Process, Relabelled, System
from prism_safe.language.syntax.expressions import Name
from prism_safe.support.wording import listing, suggestion

MAX_SYNCHRONISATIONS = 100_000  # moves that one parallel operator of a system block may give

Modules = Mapping[str, Sequence[Command]]


@dataclass(frozen=True)
class Party:
    """The commands of one module that can take part in a move."""

    module: str
    commands: tuple[Command, ...]


@dataclass(frozen=True)
class Move:
    """A way for modules to move together. Each pick of one enabled command from every party is a choice."""

    action: str
    parties: tuple[Party, ...]


@dataclass(frozen=True)
class _Composite:
    """The moves of a part of the system, with the actions on which that part synchronises."""

    moves: list[Move]
    alphabet: set[str]  # an action stays in it even when it is blocked for good


def compose(modules: Modules, system: System | None) -> tuple[Move, ...]:
    """Return the moves in the order of Storm's choices: the lone commands, then the synchronised actions."""
    moves = _system(system, modules).moves if system else _all_parallel(modules)
    joint = [move for move in moves if len(move.parties) > 1]
    for move in joint:
        _check_writers(move)
    position = {id(command): index for index, command in enumerate(c for cs in modules.values() for c in cs)}
    lone = [
        Move(move.action, (Party(party.module, (command,)),))
        for move in moves
        if len(move.parties) == 1
        for party in move.parties
        for command in party.commands
    ]

    def first_position(move: Move) -> int:
        return min(position[id(party.commands[0])] for party in move.parties)

    return (*sorted(lone, key=first_position), *sorted(joint, key=first_position))


def _module(name: str, modules: Modules) -> _Composite:
    by_action: dict[str, list[Command]] = {}
    for command in modules[name]:
        by_action.setdefault(command.action, []).append(command)
    moves = [Move(action, (Party(name, tuple(commands)),)) for action, commands in by_action.items()]
    return _Composite(moves, by_action.keys() - {""})


def _all_parallel(modules: Modules) -> list[Move]:
    """Return the moves of the default composition, in which all modules that have an action synchronise on it."""
    moves = [move for name in modules for move in _module(name, modules).moves]
    parties: dict[str, list[Party]] = {}
    for move in moves:
        parties.setdefault(move.action, []).extend(move.parties)
    unnamed = [move for move in moves if not move.action]
    return unnamed + [Move(action, tuple(members)) for action, members in parties.items() if action]


def _system(system: System, modules: Modules) -> _Composite:
    parts = []
    stack = [system.process]
    while stack:  # operands before their operator, without recursion
        parts.append(part := stack.pop())
        stack.extend(_operands(part))
    _check_modules([part for part in reversed(parts) if isinstance(part, Name)], system, modules)
    known = {command.action for commands in modules.values() for command in commands}
    known |= {item.new for part in parts if isinstance(part, Relabelled) for item in part.renamings}
    results: list[_Composite] = []
    for part in reversed(parts):
        _check_actions(part, known)
        if isinstance(part, Name):
            results.append(_module(part.name, modules))
        elif isinstance(part, Relabelled):
            results.append(_relabelled(results.pop(), {item.old: item.new for item in part.renamings}))
        else:
            results[-2:] = [_parallel(results[-2], results[-1], part)]
    return results[0]


def _operands(part: Process) -> list[Process]:
    if isinstance(part, Parallel):
        return [part.left, part.right]
    return [part.process] if isinstance(part, Relabelled) else []


def _relabelled(inner: _Composite, names: Mapping[str, str]) -> _Composite:
    moves = [replace(move, action=names.get(move.action, move.action)) for move in inner.moves]
    return _Composite(moves, {names.get(action, action) for action in inner.alphabet} - {""})


def _parallel(left: _Composite, right: _Composite, part: Parallel) -> _Composite:
    shared = left.alphabet & right.alphabet if part.actions is None else {a.name for a in part.actions}
    moves = [move for move in left.moves + right.moves if move.action not in shared]
    for action in sorted(shared):
        sides = [[move for move in side.moves if move.action == action] for side in (left, right)]
        if len(moves) + math.prod(map(len, sides)) > MAX_SYNCHRONISATIONS:
            raise part.at.error(f"modules can synchronise in over {MAX_SYNCHRONISATIONS:,} ways; use fewer")
        moves += [Move(action, a.parties + b.parties) for a in sides[0] for b in sides[1]]
    return _Composite(moves, left.alphabet | right.alphabet)


def _check_modules(uses: list[Name], system: System, modules: Modules) -> None:
    seen = set()
    for use in uses:
        if use.name not in modules:
            remedy = suggestion(use.name, modules, f"the modules are {listing(modules)}")
            raise use.at.error(f"unknown module '{use.name}'; {remedy}")
        if use.name in seen:
            raise use.at.error(f"module '{use.name}' is in the system twice; name each module once")
        seen.add(use.name)
    if missing := [name for name in modules if name not in seen]:
        raise system.at.error(f"the system leaves out {listing(missing)}; name each module once")


def _check_actions(part: Process, known: set[str]) -> None:
    uses = list(part.actions or ()) if isinstance(part, Parallel) else []
    if isinstance(part, Relabelled):
        uses = [Name(item.old, at=item.at) for item in part.renamings]
    for use in uses:
        if use.name not in known:
            remedy = suggestion(use.name, known, "no command has it, so remove it")
            raise use.at.error(f"unknown action '{use.name}'; {remedy}")


def _check_writers(move: Move) -> None:
    """Refuse a move in which two modules write the same global variable."""
    writers: dict[str, str] = {}
    for party in move.parties:
        for update, item in ((u, a) for c in party.commands for u in c.updates for a in u.assignments):
            if writers.setdefault(item.variable, party.module) != party.module:
                raise update.own(item.at).error(
                    f"modules '{writers[item.variable]}' and '{party.module}' both write the global "
                    f"'{item.variable}' when they synchronise on [{move.action}]; let only one write it"
                )
