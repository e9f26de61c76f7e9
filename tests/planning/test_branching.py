"""Where branch and bound splits, and that a split loses no scheduler."""

import numpy as np
import pytest

from tests import core
from tests.core import BAD, CONFLICT, GOAL, TWO_PHASES, Pivot, branching_choice, by_hand, split

# With "in", "again" and "out", a run visits state 0 once, state 1 four times and state 2 once.
LOOP = {
    "in": (0, {1: 1}),
    "skip": (0, {3: 1}),
    "again": (1, {1: 0.75, 2: 0.25}),
    "quit": (1, {BAD: 1}),
    "out": (2, {GOAL: 1}),
    "aside": (3, {GOAL: 1}),
    "astray": (3, {BAD: 1}),
}


def branch(small, policy, *, without="", pivot=None, admitted=False):
    mask = small.task.usable & ~small.mask(without)
    choice = branching_choice(small.task, mask, small.solution(policy), pivot, admitted)
    return None if choice is None else small.named([choice])


def pivot_to(small, safe, unsafe, action):
    return Pivot(small.solution(safe), small.policy(unsafe), small.graph.sources[small.choice(action)])


def removed(small, action):
    return [small.named(half) for half in split(small.task, small.choice(action))]


@pytest.mark.parametrize(("safe", "crossing"), [("a d", "c"), ("b c", "a")])
def test_the_choice_that_crosses_the_bound_is_branched_on(safe, crossing):
    small = by_hand(CONFLICT, 0.3)
    assert branch(small, safe, pivot=pivot_to(small, safe, "a c", crossing), admitted=True) == crossing


def test_an_admitted_scheduler_without_a_pivot_ends_the_branch():
    assert branch(by_hand(CONFLICT, 0.3), "a d", admitted=True) is None


@pytest.mark.parametrize(("without", "expected"), [("", "again"), ("quit", "in"), ("quit skip", None)])
def test_else_the_most_visited_choice_with_an_alternative_is_branched_on(without, expected):
    assert branch(by_hand(LOOP), "in again out aside", without=without) == expected


def test_a_clash_between_phases_comes_first_and_only_without_memory():
    small, clashing = by_hand(TWO_PHASES, hazard={1}, memoryless=True), "go on slow@0 fast@1"
    pivot = pivot_to(small, clashing, "go on fast", "fast@0")
    assert branch(small, clashing, pivot=pivot, admitted=True) == "slow"
    assert branch(small, "go on slow", admitted=True) is None
    assert branch(by_hand(TWO_PHASES, hazard={1}), clashing, admitted=True) is None


def test_of_a_clash_the_more_visited_side_is_branched_on():
    small = by_hand({**TWO_PHASES, "go": (0, {1: 0.9, 2: 0.1})}, hazard={1}, memoryless=True)
    assert branch(small, "go on slow@0 fast@1", admitted=True) == "fast@1"


def test_a_phase_that_is_not_reached_is_no_clash():
    small = by_hand({"round": (0, {2: 1}), **TWO_PHASES}, hazard={1}, memoryless=True)
    assert branch(small, "round on slow@0 fast@1", admitted=True) is None


def test_a_split_removes_the_alternatives_or_the_choice():
    small = by_hand({"wait": (0, {0: 1}), **CONFLICT})
    assert removed(small, "a") == ["wait b", "a"]


def test_a_split_spans_the_phases_only_without_memory():
    assert removed(by_hand(TWO_PHASES, hazard={1}), "fast@1") == ["slow@1", "fast@1"]
    memoryless = by_hand(TWO_PHASES, hazard={1}, memoryless=True)
    assert removed(memoryless, "fast@1") == ["slow slow@1", "fast fast@1"]


@pytest.mark.parametrize("kind", ["plain", "memoryless"])
def test_a_split_loses_no_scheduler_and_separates_those_that_differ(kind):
    for small in core.random_problems(kind):
        policies = [p for p in small.case.policies if kind == "plain" or small.case.is_memoryless(p)]
        masks, sources = np.array([small.mask_of(policy) for policy in policies]), small.graph.sources
        for choice in range(len(sources)):
            taking, avoiding = (~masks[:, half].any(axis=1) for half in split(small.task, choice))
            there = masks[:, sources == sources[choice]].any(axis=1)
            assert (taking | avoiding).all()
            assert (taking == masks[:, choice])[there].all() and (taking != avoiding)[there].all()


def test_a_scheduler_with_memory_always_has_a_choice_to_branch_on():
    clashes = 0
    for small in core.random_problems("memoryless"):
        for policy in small.case.policies:
            taken = small.mask_of(policy)
            choice = branching_choice(small.task, small.task.permitted, small.solution(taken), None, True)
            assert (choice is None) == small.case.is_memoryless(policy)
            if choice is not None:
                clashes += 1
                assert all(taken[half].any() for half in split(small.task, choice))
    assert clashes > 20
