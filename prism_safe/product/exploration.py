"""Builds the product: its nodes are the reachable triples of state, mode and step count.

A breadth-first search writes into arrays of a fixed size, and starts again with larger ones if those fill up. Node 0 is
the initial node, and the step count never falls from one node to the next.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.model.problem import Problem
from prism_safe.numerics.kernel import inner_kernel, kernel
from prism_safe.product.monitor import Monitors, following, given_up
from prism_safe.product.size import count_without_steps, least_with_steps
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import Error

MAX_UNROLLED_TRANSITIONS = 100_000_000  # the largest product, unless `_COPIES` of the model have more
# The first search has room for so many copies of the model, which is enough for one safety property and a goal.
_COPIES = 4
_MOST_LISTS = 2**24  # of nodes with one state and a like mode, unless the model has more states
_MIXER = 2_654_435_761  # Knuth's multiplier, whose high bits depend on all those of a mode

Matrix = tuple[Ints, Ints, Ints, Ints]  # the arrays of an `Mdp`, in its order


class Explored(NamedTuple):
    """The product's MDP with the origin of each node and choice. `Product` explains the fields."""

    mdp: Mdp
    state: Ints
    mode: Ints
    step: Ints
    choice: Ints  # the model's, or -1 for the draw of a start state
    gives_up: Bools


def explore(problem: Problem, monitors: Monitors, staying: Bools | None = None) -> Explored:
    """Return the reachable part of the product, or raise an `Error` if that is too large.

    In nodes where only a success is still awaited, each `staying` choice of the model gets a copy that gives up.
    """
    model, starts = problem.model.mdp, problem.model.initial_distribution
    weights = {p: len(model.fractions) + i for i, p in enumerate(dict.fromkeys(starts.values()))}
    draw = np.array(list(starts), np.int32), np.array([weights[p] for p in starts.values()], np.int32)
    fractions: tuple[Fraction, ...] = (*model.fractions, *weights) if len(starts) > 1 else model.fractions
    matrix = model.choice_offsets, model.entry_offsets, model.targets, model.probability_ids
    # These bits of a mode are 0 once the episode has ended.
    episode_bits = 0 if problem.goal is None else int(monitors.masks[-1] << monitors.shifts[-1])
    offer = np.zeros(0, np.bool_) if staying is None else staying, episode_bits
    copies, most = _COPIES, max(_COPIES * model.transitions, MAX_UNROLLED_TRANSITIONS)
    is_countable = not problem.memory.has_rules
    rule_states = math.prod(len(one.table) for one in problem.monitors)
    list_bits = max(min(rule_states, _MOST_LISTS // model.states), 1).bit_length() - 1
    while True:
        # Nodes in which all is decided have no choices, so there may be more of them.
        sizes = 2 * copies * model.states, copies * model.choices, copies * model.transitions
        room = np.minimum(np.array(sizes) + len(starts), most + len(starts))
        nodes, choices, arrays, complete = _explore(draw, matrix, monitors, offer, room, list_bits)
        if complete:
            return Explored(Mdp(0, *arrays, fractions, model.ranges), *nodes, *choices)
        least = len(arrays[2]) + 2 * _longest(model)
        if problem.counting:
            least = max(least, least_with_steps(model, monitors, *nodes))
        elif copies == _COPIES and is_countable and 3 ** len(monitors.horizons) * model.transitions > most:
            least = count_without_steps(model, monitors, draw[0], most)
        if min(sizes) >= most or least > most:
            raise _too_large(problem, most)
        copies *= 8


def _longest(model: Mdp) -> int:
    """Return the largest number of transitions that one state has."""
    return int(np.diff(model.entry_offsets[model.choice_offsets]).max())


def _too_large(problem: Problem, capacity: int) -> Error:
    rows, text = max(zip((len(one.table) for one in problem.monitors), problem.monitor_texts, strict=True))
    if rows > (problem.counting[1] if problem.counting else 1):
        return Error(
            f"{text}: its monitor has {rows:,} states, and the product with the model takes more than "
            f"{capacity:,} transitions; lower a step bound, or drop a rule"
        )
    if problem.counting is None:
        return Error(
            f"remembering which of {len(problem.monitored)} properties are decided takes more than "
            f"{capacity:,} transitions; join hazards with |, or drop some"
        )
    text, steps = problem.counting
    return Error(
        f"{text}: counting {steps} steps takes more than {capacity:,} transitions; "
        "lower the step bound, or leave it out"
    )


@inner_kernel
def _list_of(state: int, mode: int, bits: int) -> int:
    return state << bits | (mode * _MIXER & 0xFFFFFFFF) >> 32 - bits


@kernel
def _explore(
    draw: tuple[Ints, Ints],
    matrix: Matrix,
    monitors: Monitors,
    offer: tuple[Bools, int],
    room: Ints,
    list_bits: int,
) -> tuple[tuple[Ints, Ints, Ints], tuple[Ints, Bools], Matrix, bool]:
    """Search breadth-first, with `room` for so many nodes, choices and transitions.

    Return each node's state, mode and step; each choice's origin and whether it gives up; the arrays of the MDP; and
    whether everything fitted. `draw` has the start states and the ids of their probabilities.
    """
    choice_offsets, entry_offsets, targets, codes = matrix
    (starts, start_codes), (staying, episode_bits) = draw, offer
    # Pages that are never written cost no memory, so the arrays can have their worst-case sizes.
    most_nodes, most_choices, most_entries = room
    state, mode = np.empty(most_nodes + 1, np.int32), np.empty(most_nodes + 1, np.int32)
    step, new_groups = np.empty(most_nodes + 1, np.int32), np.empty(most_nodes + 2, np.int64)
    choice, gives_up = np.empty(most_choices, np.int32), np.zeros(most_choices, np.bool_)
    new_rows = np.empty(most_choices + 1, np.int64)
    new_targets, new_codes = np.empty(most_entries, np.int32), np.empty(most_entries, np.int32)
    # A state's nodes form 2**list_bits lists, latest first. Breadth-first search meets the step counts in order.
    latest = np.full(len(choice_offsets) - 1 << list_bits, -1, np.int32)
    earlier = np.empty(most_nodes + 1, np.int32)
    last_step = 0
    for horizon in monitors.horizons:  # with numpy's `max`, each run would have to import half of scipy
        last_step = max(last_step, horizon)
    nodes = choices = entries = node = int(len(starts) > 1)
    state[0], mode[0], step[0], new_groups[0], new_rows[0] = starts[0], monitors.first, 0, 0, 0
    for i in range(len(starts)):
        t = starts[i]
        entered = following(monitors, monitors.first, t, 0)
        state[nodes], mode[nodes], step[nodes], earlier[nodes] = t, entered, 0, -1
        latest[_list_of(t, entered, list_bits)] = nodes
        new_targets[i], new_codes[i] = nodes, start_codes[i]
        nodes += 1
    if node:
        entries = len(starts)
        choice[0], new_groups[1], new_rows[1] = -1, 1, entries
    while node < nodes:
        first, last = choice_offsets[state[node]], choice_offsets[state[node] + 1]
        resigned = given_up(monitors, mode[node]) if len(staying) else mode[node]
        may_give_up = resigned != mode[node] and not mode[node] & episode_bits and step[node] == last_step
        copies = 1 + may_give_up if mode[node] & monitors.open_bits else 0
        more = copies * (entry_offsets[last] - entry_offsets[first])
        if (
            nodes + more > most_nodes
            or choices + copies * (last - first) > most_choices
            or entries + more > most_entries
        ):
            break
        then = min(step[node] + 1, last_step)
        for giving_up in range(copies):
            left = resigned if giving_up else mode[node]
            for c in range(first, last):
                if giving_up and not staying[c]:
                    continue
                for e in range(entry_offsets[c], entry_offsets[c + 1]):
                    t = targets[e]
                    entered = following(monitors, left, t, then)
                    own = _list_of(t, entered, list_bits)
                    known = latest[own]
                    while known >= 0 and step[known] == then and mode[known] != entered:
                        known = earlier[known]
                    if known < 0 or step[known] != then:
                        known, state[nodes], mode[nodes], step[nodes] = nodes, t, entered, then
                        earlier[nodes], latest[own] = latest[own], nodes
                        nodes += 1
                    new_targets[entries], new_codes[entries] = known, codes[e]
                    entries += 1
                choice[choices], gives_up[choices] = c, giving_up
                choices += 1
                new_rows[choices] = entries
        node += 1
        new_groups[node] = choices
    arrays = new_groups[: nodes + 1], new_rows[: choices + 1], new_targets[:entries], new_codes[:entries]
    triples = state[:nodes], mode[:nodes], step[:nodes]
    return triples, (choice[:choices], gives_up[:choices]), arrays, node == nodes
