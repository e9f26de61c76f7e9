"""Whose turn it is in each state of a game, by the rules of PRISM-games.

A state belongs to the player who owns its choices, and choices without an owner go along with those. A deadlock, or a
state whose only choice has no owner, belongs to the first player. Any other state is a fault.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from prism_safe.language.semantics.composition import Move
from prism_safe.language.semantics.evaluation import Array, Fault, States, evaluate
from prism_safe.language.semantics.program import Program
from prism_safe.language.syntax.declarations import Command
from prism_safe.model.mdp import Mdp
from prism_safe.support.arrays import Ints
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import listing


def owners_of(
    program: Program, mdp: Mdp, actions: Ints, table: Mapping[str, Array], deadline: Deadline
) -> Ints:
    """Return the player of each state, given the action of each choice. Raise a `Fault` if it is unclear."""
    ownership, firsts, nobody = program.ownership, mdp.choice_offsets[:-1], len(program.players)
    states = States(table, np.arange(mdp.states))
    of_choices = np.array([ownership.actions.get(name, -1) for name in program.actions], np.int32)[actions]
    highest = np.maximum.reduceat(of_choices, firsts)
    lowest = np.minimum.reduceat(np.where(of_choices < 0, nobody, of_choices), firsts)
    for move in deadline.during(program.moves):
        if not move.action and (owner := ownership.owner(move)) is not None:
            (command,) = move.parties[0].commands
            enabled = np.flatnonzero(evaluate(command.guard, states))
            highest[enabled] = np.maximum(highest[enabled], owner)
            lowest[enabled] = np.minimum(lowest[enabled], owner)
    if (wrong := (lowest < highest) | ((highest < 0) & (np.diff(mdp.choice_offsets) > 1))).any():
        raise _fault(program, states.select(np.flatnonzero(wrong)[:1]))
    return np.maximum(highest, 0)


def _fault(program: Program, state: States) -> Fault:
    """Return the fault of one state that has two owners, or several choices and no owner."""
    by_owner: dict[int | None, list[Command]] = {}
    for move in program.moves:
        for command in _enabled(move, state):
            by_owner.setdefault(program.ownership.owner(move), []).append(command)
    if owned := {program.players[owner]: own for owner, own in by_owner.items() if owner is not None}:
        turns = " and ".join(f"'{name}' ({_shown(own)})" for name, own in owned.items())
        cause, remedy = (
            f"the players {turns} each have a move",
            "let the guards give each state to one player",
        )
        return state.fault(0, list(owned.values())[1][0].at, cause, remedy)
    cause = f"no player owns any of the choices ({_shown(by_owner[None])})"
    remedy = "list their actions in a player block, or the module of a command without an action"
    return state.fault(0, by_owner[None][0].at, cause, remedy)


def _enabled(move: Move, state: States) -> list[Command]:
    """Return the commands that take part in a move in one state, which are none if a party has none."""
    parties = [[one for one in party.commands if evaluate(one.guard, state)[0]] for party in move.parties]
    return [command for commands in parties for command in commands] if all(parties) else []


def _shown(commands: list[Command]) -> str:
    return listing([f"[{command.action}] in line {command.at.line}" for command in commands])
