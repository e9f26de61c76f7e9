"""The turns of the other players in a game, as tables and agents see them.

A table has an entry for each such turn that it reaches, with each of that player's choices as an option of its own. The
agent has one action there, `pass`, and need not be told which choice was taken.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.model.model import Model
from prism_safe.model.names import action_numbers
from prism_safe.shields import phases
from prism_safe.shields.table import Table
from prism_safe.support.arrays import Bools, Ints, spans
from prism_safe.support.limits import Deadline

PASS = "pass"


def agent_actions(model: Model) -> tuple[tuple[str, ...], Ints]:
    """Return the names of the agent's actions, and for each choice the number of its name.

    This is `action_numbers`, but that all choices of other players are `pass`.
    """
    names, numbers = action_numbers(model)
    if model.opposed is None:
        return names, numbers
    is_theirs = model.opposed[model.mdp.sources]
    own = tuple(dict.fromkeys([*(names[number] for number in np.unique(numbers[~is_theirs])), PASS]))
    positions = {name: position for position, name in enumerate(own)}
    renumbered = np.array([positions.get(name, -1) for name in names], np.int32)
    return own, np.where(is_theirs, positions[PASS], renumbered[numbers])


def as_listed(table: Table) -> Table:
    """Return the entries that files and rows list: all of a shield's, and those of a scheduler at its own turns."""
    if table.permissive or not table.opposed.any():
        return table
    return table.only(np.flatnonzero(~table.opposed))


def with_turns(table: Table, deadline: Deadline) -> Table:
    """Return a scheduler's table with an entry for each turn of another player that it leads to and lacks."""
    problem, mdp, opposed = table.problem, table.problem.model.mdp, table.problem.model.opposed
    if opposed is None:
        return table

    def entered(phase: Ints, memory: Ints, choices: Ints, gives_up: Bools) -> Ints:
        transitions, offsets = spans(mdp.entry_offsets, choices)
        states, sizes = mdp.targets[transitions], np.diff(offsets)
        following = phases.enter(
            problem, phase.repeat(sizes), memory.repeat(sizes), states, gives_up.repeat(sizes)
        )
        return np.array([states, *following[:2]], np.int64)

    owners = table.owners.repeat(np.diff(table.part_offsets))
    places = entered(table.phase[owners], table.memory[owners], table.choice, table.gives_up)
    places = np.append(places, np.array(phases.at_start(problem)[:3]), axis=1)
    found: dict[tuple[int, ...], None] = {}
    while places.size:
        deadline.check()
        places = places[:, opposed[places[0]] & (table.find(*places) < 0) & ~table.dispensable(*places[:2])]
        new = dict.fromkeys(place for place in zip(*places.tolist(), strict=True) if place not in found)
        found |= new
        state, phase, memory = np.array(list(new), np.int64).reshape(-1, 3).T
        choices, offsets = spans(mdp.choice_offsets, state)
        sizes = np.diff(offsets)
        places = entered(phase.repeat(sizes), memory.repeat(sizes), choices, np.zeros(len(choices), np.bool_))
    if not found:
        return table
    state, phase, memory = np.array(list(found), np.int64).T
    choices, offsets = spans(mdp.choice_offsets, state)
    return replace(
        table,
        state=np.append(table.state, state),
        phase=np.append(table.phase, phase),
        memory=np.append(table.memory, memory),
        option_offsets=np.append(table.option_offsets, table.option_offsets[-1] + offsets[1:]),
        part_offsets=np.append(table.part_offsets, len(table.choice) + 1 + np.arange(len(choices))),
        choice=np.append(table.choice, choices),
        gives_up=np.append(table.gives_up, np.zeros(len(choices), np.bool_)),
        weight_ids=np.append(table.weight_ids, np.full(len(choices), len(table.weights))),
        weights=(*table.weights, Fraction(1)),
        bounds=None,
    )
