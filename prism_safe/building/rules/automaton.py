"""The minimal automaton of a rule, with its states in an order that depends only on the rule and its letters.

States from which only one verdict is possible become that verdict. Hopcroft's partition refinement then merges the
states that no word tells apart, and a breadth-first search numbers the classes.

Invariant: each step leaves the verdict on every infinite word as it is. The numbering is part of the stored formats.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from prism_safe.building.rules.progression import progressed
from prism_safe.model.monitor import BROKEN, FIRST, KEPT
from prism_safe.model.rule import Rule
from prism_safe.support.arrays import Bools, Ints, spread
from prism_safe.support.limits import NEVER, Deadline


class Automaton(NamedTuple):
    """A `table` as a `Monitor` has it, whose letter i is the combination of conditions `alphabet[i]`."""

    table: Ints
    alphabet: Bools
    letters: Ints  # of each state of the model
    last_letters: Ints | None  # the same at an episode's horizon


def automaton_of(
    rule: Rule, *, is_owed: bool, is_goal: bool = False, deadline: Deadline = NEVER
) -> Automaton:
    """Return the minimal automaton over the combinations of conditions that the model has.

    If the rule `is_owed`, a word that it never decides violates it. A goal is never broken: it stays open instead.
    """
    truths = rule.truths if rule.last_truths is None else np.concatenate([rule.truths, rule.last_truths])
    firsts, letters = distinct_rows(truths)
    table = progressed(rule.formula, truths[firsts], deadline)
    following = np.concatenate([np.full((FIRST, len(firsts)), [[KEPT], [BROKEN]]), table])
    table = _numbered(following, _classes(following, _verdicts(following, is_owed)), is_goal)
    own, last = np.split(letters, [len(rule.truths)])
    return Automaton(table, truths[firsts], own, None if rule.last_truths is None else last)


def distinct_rows(rows: Bools) -> tuple[Ints, Ints]:
    """Return where each distinct row first occurs, in lexicographic order, and the rank of each row in that order."""
    packed, ranks = np.packbits(rows, axis=1), np.zeros(len(rows), np.int64)
    for column in packed.T:
        keys = ranks << 8 | column
        _, firsts, ranks = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, ranks.astype(np.int32)


def _verdicts(following: Ints, is_owed: bool) -> Ints:
    """Return for each state the verdict that all words give it, or `FIRST` if they differ."""
    states = np.arange(len(following))
    tails, heads = states.repeat(following.shape[1]), following.ravel()
    explicit, default = (KEPT, BROKEN) if is_owed else (BROKEN, KEPT)  # an undecided word has the default
    verdicts = np.where(spread(states == explicit, heads, tails), FIRST, default)
    waiting, entering = [following.shape[1]] * len(states), _predecessors(heads, tails)
    inevitable = [explicit]
    for state in inevitable:
        for earlier in entering[state]:
            waiting[earlier] -= 1
            if not waiting[earlier] and earlier != explicit:
                inevitable.append(earlier)
    verdicts[inevitable] = explicit
    return verdicts


def _predecessors(heads: Ints, tails: Ints) -> dict[int, list[int]]:
    entering = defaultdict(list)
    for head, tail in zip(heads.tolist(), tails.tolist(), strict=True):
        entering[head].append(tail)
    return entering


def _classes(following: Ints, verdicts: Ints) -> Ints:
    """Return a number for each state that exactly the equivalent states share. The verdicts keep theirs."""
    classes: list[int] = verdicts.tolist()
    blocks = [set(np.flatnonzero(verdicts == one).tolist()) for one in (KEPT, BROKEN, FIRST)]
    is_open = np.flatnonzero(verdicts == FIRST)
    by_letter = [_predecessors(column[is_open], is_open) for column in following.T]
    splitters = [KEPT, BROKEN]
    while splitters:
        splitter = list(blocks[splitters.pop()])
        for entering in by_letter:
            touched = defaultdict(set)
            for earlier in (earlier for state in splitter for earlier in entering.get(state, ())):
                touched[classes[earlier]].add(earlier)
            for number, inside in touched.items():
                if len(inside) == len(block := blocks[number]):
                    continue
                smaller = inside if 2 * len(inside) <= len(block) else block - inside
                block -= smaller
                for state in smaller:
                    classes[state] = len(blocks)
                splitters.append(len(blocks))
                blocks.append(smaller)
    return np.array(classes)


def _numbered(following: Ints, classes: Ints, is_goal: bool) -> Ints:
    """Return the table of the classes, in the order in which a search by letters from the start meets them."""
    if classes[FIRST] < FIRST:  # the rule is decided before it has read anything
        return np.full(
            (1, following.shape[1]), FIRST if is_goal and classes[FIRST] == BROKEN else classes[FIRST]
        )
    numbers = {KEPT: KEPT} if is_goal else {KEPT: KEPT, BROKEN: BROKEN}
    numbers[int(classes[FIRST])], members = FIRST, [FIRST]
    for member in members:
        for state in following[member].tolist():
            if (own := int(classes[state])) not in numbers:
                numbers[own] = FIRST + len(members)
                members.append(state)
    renumbered = np.zeros(classes.max() + 1, np.int32)
    renumbered[list(numbers)] = list(numbers.values())
    return renumbered[classes[following[members]]]
