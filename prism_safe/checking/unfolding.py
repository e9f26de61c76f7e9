"""The reduction of a reward-bounded `a U b` to plain reachability, by counting the rewards in the state.

Storm's own treatment of reward bounds answers only in initial states, does not end on a reward of 0.1 in doubles, and
can crash.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from prism_safe.language.queries import Measure, RewardBound
from prism_safe.language.semantics.evaluation import Array
from prism_safe.model.mdp import Mdp
from prism_safe.support.arrays import Bools, Ints, offsets_of, spans
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import option

# A monitor's memory is `_FAILED`, `_ARRIVED`, or `_COUNTING` plus its counts, packed into one number.
_FAILED, _ARRIVED, _COUNTING = 0, 1, 2
_MOST_KEYS = 2**62  # a state and its memories are one 64-bit integer


def unit(costs: Iterable[Fraction]) -> Fraction:
    """Return the greatest number of which all costs are multiples, or 0 if all are 0."""
    ratios = [cost.as_integer_ratio() for cost in costs]
    return Fraction(math.gcd(*(top for top, _ in ratios)), math.lcm(*(bottom for _, bottom in ratios)))


class _Counter:
    """One reward bound in whole units. The count has to stay at most `limit` if `is_upper`, and else to reach it."""

    def __init__(self, bound: RewardBound, costs: Array) -> None:
        different = set(listed := costs.tolist())
        step = unit(cost for cost in different if cost <= bound.value) or bound.value or Fraction(1)
        below, above = math.floor(bound.value / step), math.ceil(bound.value / step)
        self.is_upper = bound.relation.startswith("<")
        self.limit = {"<=": below, "<": above - 1, ">": below + 1, ">=": above}[bound.relation]
        units = {c: min(int(c / step) if c <= bound.value else below + 1, _MOST_KEYS) for c in different}
        self.gains = np.array([units[cost] for cost in listed], np.int64)


class RewardMonitor:
    """An automaton that follows one reward-bounded `allowed U goal` along a path.

    `costs` has, for each of the measure's bounds, the exact cost of each choice.
    """

    def __init__(self, measure: Measure, allowed: Bools, goal: Bools, costs: Sequence[Array]) -> None:
        self.at, self._allowed, self._goal = measure.at, allowed, goal
        self._counters = [_Counter(*pair) for pair in zip(measure.bounds, costs, strict=True)]
        self.size = _COUNTING + math.prod(counter.limit + 1 for counter in self._counters)

    def after(self, memory: Ints, choices: Ints | None, states: Ints) -> Ints:
        """Return the memories once the choices have led to the states. With no choices, the paths start there."""
        rest, counts, radix = memory - _COUNTING, np.zeros_like(memory), 1
        within, enough = np.ones(len(memory), bool), np.ones(len(memory), bool)
        for counter in self._counters:
            rest, count = np.divmod(rest, counter.limit + 1)
            count += 0 if choices is None else counter.gains[choices]
            if counter.is_upper:
                within &= count <= counter.limit
            else:
                enough &= count >= counter.limit
            counts += radix * np.minimum(count, counter.limit)
            radix *= counter.limit + 1
        cases = [memory < _COUNTING, within & enough & self._goal[states], within & self._allowed[states]]
        return np.select(cases, [memory, _ARRIVED, _COUNTING + counts], _FAILED)


@dataclass(frozen=True, eq=False)
class Unfolding:
    """The product of a model with some reward monitors."""

    mdp: Mdp
    starts: Ints  # the state that each start has become
    states: Ints  # the model's state behind each state
    choices: Ints  # the model's choice behind each choice
    arrived: list[Bools]  # for each monitor, the states in which its formula has come true


def unfold(
    mdp: Mdp, monitors: Sequence[RewardMonitor], starts: Ints, *, max_states: int, deadline: Deadline
) -> Unfolding:
    """Return the part of the product of a model and its monitors that can be reached from the starts."""
    shape = (*(monitor.size for monitor in monitors), mdp.states)
    if math.prod(shape) > _MOST_KEYS:
        raise monitors[0].at.error(
            "the rewards have too many possible sums below their bounds; round the rewards, or lower the bounds"
        )

    def entered(memories: Sequence[Ints], choices: Ints | None, states: Ints) -> Ints:
        new = [monitor.after(own, choices, states) for monitor, own in zip(monitors, memories, strict=True)]
        return np.ravel_multi_index((*new, states), shape)

    def expanded(keys: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the choices of some states, their entries, and the keys that those lead to."""
        *memories, states = np.unravel_index(keys, shape)
        choices, owners = _ranges(mdp.choice_offsets, states)
        entries, taken = _ranges(mdp.entry_offsets, choices)
        before = [own[owners[taken]] for own in memories]
        return choices, entries, entered(before, choices[taken], mdp.targets[entries])

    first = entered([np.full(len(starts), _COUNTING)] * len(monitors), None, starts)
    seen: set[int] = set()
    found = set(first.tolist())
    while found:
        deadline.check()
        seen |= found
        if len(seen) > max_states:
            message = f"counting the rewards takes more than {max_states:,} states"
            raise LimitReached(monitors[0].at.report(f"{message}; raise {option('max_states')}"))
        found = set(expanded(np.fromiter(found, np.int64))[2].tolist()) - seen
    keys = np.sort(np.fromiter(seen, np.int64))
    del seen
    *memories, states = np.unravel_index(keys, shape)
    choices, entries, successors = expanded(keys)
    deadline.check()
    groups = offsets_of(np.diff(mdp.choice_offsets)[states])
    rows = offsets_of(np.diff(mdp.entry_offsets)[choices])
    targets, numbers = np.searchsorted(keys, successors), np.searchsorted(keys, first)
    product = Mdp(int(numbers[0]), groups, rows, targets, mdp.probability_ids[entries], mdp.fractions)
    return Unfolding(product, numbers, states, choices, [own == _ARRIVED for own in memories])


def _ranges(offsets: Ints, owners: Ints) -> tuple[Ints, Ints]:
    """Return the indices `offsets[o]:offsets[o + 1]` of all owners, and for each the position of its owner."""
    indices, packed = spans(offsets, owners)
    return indices, np.repeat(np.arange(len(owners)), np.diff(packed))
