"""The exact MDP of a program on a list of its states, and a breadth-first search for that list.

A list is exactly the reachable states if all successors are in it, and each state is initial or a successor of an
earlier one. The `Assembler` checks both as it goes.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator

import numpy as np

from prism_safe.building.prism.expansion import Expander, Step
from prism_safe.building.prism.packing import StateIndex
from prism_safe.building.space import make_mdp, too_many_states
from prism_safe.language.semantics.evaluation import Array, Fault, States
from prism_safe.language.semantics.rationals import Rationals
from prism_safe.model.mdp import Mdp
from prism_safe.model.outcomes import Outcomes
from prism_safe.support.arrays import Bools, Ints, offsets_of
from prism_safe.support.limits import Deadline

BLOCK = 2**14  # states expanded at a time: enough to hide Python's overhead, few enough to stay in cache


class WrongStates(Exception):
    """A list of states is not the reachable ones, in an order in which a search could have found them."""


class Assembler:
    """A builder that expands listed states, and proves on the way that they are exactly the reachable ones."""

    def __init__(self, expander: Expander, keys: Ints, initials: int) -> None:
        self._expander, self._keys = expander, keys
        self.table = expander.packing.unpack(keys)
        self._index = StateIndex(keys, expander.packing)
        self._reached = np.arange(keys.shape[1]) < initials  # initial, or a successor of an earlier state

    def assemble(self, deadline: Deadline) -> tuple[Mdp, Ints, Bools]:
        """Return the MDP, the action of each choice, and the deadlock states, which were given a loop.

        Raise the first `Fault` of a reachable state, or `WrongStates`.
        """
        columns = [list(column) for column in zip(*self.blocks(len(self._reached), deadline), strict=True)]
        counts, lengths, targets, codes, actions, deadlocks = (_drained(column) for column in columns)
        mdp = make_mdp(counts, lengths, targets, codes, self._expander.distributions.rationals)
        return mdp, actions, deadlocks

    def blocks(self, end: int, deadline: Deadline) -> Iterator[tuple[Array, ...]]:
        """Yield the arrays of `_block` for the states before `end`, a block at a time."""
        for start in deadline.during(range(0, end, BLOCK)):
            yield self._first_fault_or_block(start, min(start + BLOCK, end))

    def _first_fault_or_block(self, start: int, end: int) -> tuple[Array, ...]:
        try:
            return self._block(start, end)
        except Fault as error:
            fault = error
        # A fault counts only in a state that is reached without one.
        while fault.state > start:
            try:
                self._block(start, fault.state)
                break
            except Fault as error:
                fault = error
        raise fault if self._reached[fault.state] else WrongStates

    def _block(self, start: int, end: int) -> tuple[Array, ...]:
        """Expand the states from `start` to `end`.

        Return each state's number of choices, the three arrays of `merge`, each choice's action, and the deadlocks.
        """
        step, choices, targets = self._step(start, end)
        branches = step.branches
        self._reached[targets[targets > branches.states + start]] = True
        if targets.min() < 0 or not self._reached[start:end].all():
            raise WrongStates
        actions = np.empty(step.counts.sum(), np.int32)
        actions[choices] = step.actions
        rows = merge(choices, targets, branches.codes, self._expander.distributions.rationals)
        return step.counts, *rows, actions, step.deadlocks

    def _step(self, start: int, end: int) -> tuple[Step, Ints, Ints]:
        """Return the step from some states, and for each branch its choice among all of theirs and its target."""
        step = self._expander.step(States(self.table, np.arange(start, end)))
        branches = step.branches
        targets = self._index.find(self._keys[:, start:end].take(branches.states, axis=1) + branches.changes)
        return step, (np.cumsum(step.counts) - step.counts)[branches.states] + branches.ranks, targets

    def outcomes(self, mdp: Mdp) -> Outcomes:
        """Expand the states of the assembled MDP again, with an expander that gives positions."""
        columns: tuple[list[Ints], ...] = [], [], []
        for start in range(0, mdp.states, BLOCK):
            step, choices, targets = self._step(start, min(start + BLOCK, mdp.states))
            assert step.branches.positions is not None
            order = np.lexsort((step.branches.positions, choices))
            # `merge` has made one transition of each distinct pair, in this order.
            _, entries = np.unique((choices << 32) | targets, return_inverse=True)
            entries += mdp.entry_offsets[mdp.choice_offsets[start]]
            parts = np.bincount(choices), step.branches.positions[order], entries[order]
            for column, part in zip(columns, parts, strict=True):
                column.append(part)
        lengths, positions, transitions = map(_drained, columns)
        return Outcomes(offsets_of(lengths), positions, transitions)


def merge(choices: Ints, targets: Ints, codes: Ints, rationals: Rationals) -> tuple[Ints, Ints, Ints]:
    """Sort branches by choice and target, and add up the probabilities of those that agree in both.

    Return each choice's number of entries, and the target and the code of each entry.
    """
    keys = (choices << 32) | targets
    order = np.argsort(keys, kind="stable")
    keys, codes = keys[order], codes[order]
    repeats = np.flatnonzero(keys[1:] == keys[:-1])
    while len(repeats):  # each round adds up pairs, which halves every run of equal keys
        run_starts = np.maximum.accumulate(np.where(np.diff(repeats, prepend=-2) > 1, repeats, 0))
        pairs = repeats[(repeats - run_starts) % 2 == 0]
        codes[pairs] = rationals.combine(operator.add, codes[pairs], codes[pairs + 1])
        keys, codes = np.delete(keys, pairs + 1), np.delete(codes, pairs + 1)
        repeats = np.flatnonzero(keys[1:] == keys[:-1])
    return np.bincount(keys >> 32), (keys & 0xFFFFFFFF).astype(np.int32), codes


def search(expander: Expander, initial: Ints, max_states: int, deadline: Deadline) -> Ints:
    """Return the keys of the reachable states, breadth first. This is slower than Storm where the levels are narrow."""
    frontier = initial
    seen = dict.fromkeys(map(tuple, initial.T.tolist()))
    while frontier.shape[1]:
        fresh = []
        for start in deadline.during(range(0, frontier.shape[1], BLOCK)):
            keys = frontier[:, start : start + BLOCK]
            branches = expander.step(States(expander.packing.unpack(keys), np.arange(keys.shape[1]))).branches
            successors = keys.take(branches.states, axis=1) + branches.changes
            order = np.lexsort((branches.ranks, branches.states))
            found = dict.fromkeys(zip(*successors[:, order].tolist(), strict=True))
            new = [key for key in found if key not in seen]
            fresh += new
            seen.update(dict.fromkeys(new))
            if len(seen) > max_states:
                raise too_many_states(expander.program.name, max_states)
        frontier = np.array(fresh, np.int64).reshape(-1, len(initial)).T
    return np.ascontiguousarray(np.array(list(seen), np.int64).T)


def _drained(parts: list[Array]) -> Array:
    """Return the parts as one array, and empty the list at once, which keeps the peak of memory low."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole
