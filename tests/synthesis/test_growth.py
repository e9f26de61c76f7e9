"""Growing a shield until no choice can be added."""

from fractions import Fraction

import pytest

from tests import core
from tests.core import (
    BAD,
    CONFLICT,
    GOAL,
    NO,
    TWO_PHASES,
    UNDECIDED,
    Growth,
    ShieldCompleter,
    ShieldDraft,
    by_hand,
)

AMPLE = 1e12
either_way = pytest.mark.parametrize("prove", [False, True])


def grown(small, wanted=None, *, prove=False, work=AMPLE, completer=None, referee=None):
    """The actions of the shield that grows from the safest scheduler, and whether it is locally maximal."""
    completer = completer or ShieldCompleter(small.task)
    growth = Growth(completer, completer.complete(small.mask(""), prove=True), referee, prove=prove)
    maximal = growth.run(wanted and small.choices(wanted), work)
    return small.named(growth.shield.allowed), maximal


class Doubtful(ShieldCompleter):
    """Leaves open every question that involves the `uncertainties`."""

    def __init__(self, small, uncertainties):
        super().__init__(small.task)
        self.uncertainties = small.mask(uncertainties)

    def complete(self, forced, *arguments, **options):
        return (
            UNDECIDED
            if (forced & self.uncertainties).any()
            else super().complete(forced, *arguments, **options)
        )


@either_way
@pytest.mark.parametrize(("wanted", "allowed"), [("a c", "a b d"), ("c a", "b c d")])
def test_the_first_of_two_conflicting_wanted_choices_wins(wanted, allowed, prove):
    assert grown(by_hand(CONFLICT, 0.3), wanted, prove=prove) == (allowed, True)


@either_way
def test_a_wanted_choice_is_taken_once_another_has_made_its_state_reachable(prove):
    actions = {"stop": (0, {GOAL: 1}), "enter": (0, {1: 1}), "calm": (1, {2: 1})}
    actions |= {"big": (1, {BAD: 0.3, 2: 0.7}), "rest": (2, {GOAL: 1}), "tiny": (2, {BAD: 0.1, GOAL: 0.9})}
    small = by_hand(actions, 0.35)
    assert grown(small, prove=prove) == ("stop enter calm rest tiny", True)
    assert grown(small, "big enter", prove=prove) == ("stop enter calm big rest", True)


@either_way
@pytest.mark.parametrize(("strict", "most"), [(False, 137), (True, 136)])
def test_of_many_choices_exactly_those_within_the_bound_are_taken(strict, most, prove):
    risks = [k * 77 % 200 + 1 for k in range(200)]  # 1 to 200, shuffled
    actions = {f"r{k}": (0, {BAD: Fraction(k, 1000), GOAL: 1 - Fraction(k, 1000)}) for k in risks}
    expected = " ".join(f"r{k}" for k in risks if k <= most)
    assert grown(by_hand(actions, 0.137, strict=strict), " ".join(actions), prove=prove) == (expected, True)


@either_way
def test_choices_in_a_row_share_the_budget(prove):
    actions = {}
    for s in range(80):
        ahead = s + 1 if s < 79 else GOAL
        actions |= {f"walk{s}": (s, {ahead: 1}), f"run{s}": (s, {ahead: 0.99, BAD: 0.01})}
    allowed, maximal = grown(by_hand(actions, 0.25), prove=prove)
    assert (allowed.count("walk"), allowed.count("run"), maximal) == (
        80,
        28,
        True,
    )  # 0.99^28 > 0.75 > 0.99^29


@pytest.mark.parametrize(
    ("rules", "allowed"),
    [
        ({}, "go on@1 fast@1 slow slow@1"),
        ({"memoryless": True}, "go on@1 slow slow@1"),
        ({"forbidden": "fast"}, "go on@1 slow slow@1"),
    ],
)
def test_after_a_violation_all_that_the_rules_permit_is_allowed(rules, allowed):
    assert grown(by_hand(TWO_PHASES, 0.3, hazard={1}, **rules)) == (allowed, True)


@either_way
@pytest.mark.parametrize("kind", core.KINDS)
def test_no_shield_contains_a_locally_maximal_one(kind, prove):
    proven = []
    for small in core.random_problems(kind):
        completer = ShieldCompleter(small.task)
        if isinstance(start := completer.complete(small.copies(()), prove=True), ShieldDraft):
            growth = Growth(completer, start, None, prove=prove)
            proven.append(growth.run(None, AMPLE))
            shield = small.pairs(growth.shield.allowed)
            assert shield in small.shields and shield >= small.pairs(start.allowed)
            assert not (proven[-1] and any(shield < other for other in small.shields))
            assert not prove or growth.shield.certificates[0].risk == small.case.worst_risk(shield)
            assert proven[-1] or small.case.strict or kind == "memoryless"
    assert sum(proven) > 15


def test_without_work_the_start_is_kept_and_nothing_is_claimed():
    small = by_hand(CONFLICT, 0.3)
    completer = ShieldCompleter(small.task)
    assert grown(small, work=0, completer=completer) == ("b d", False)
    assert isinstance(
        completer.complete(small.mask("a")), ShieldDraft
    )  # the limit does not outlast the growth


def test_an_open_question_costs_the_claim_to_be_maximal():
    small = by_hand(CONFLICT, 0.3)
    assert grown(small, "a", prove=True, completer=Doubtful(small, "a")) == ("b c d", False)


def test_a_referee_settles_open_questions():
    small = by_hand(CONFLICT, 0.3)
    honest = ShieldCompleter(small.task).complete
    assert grown(small, "a", prove=True, completer=Doubtful(small, "a"), referee=honest) == ("a b d", True)
    assert grown(small, "a", prove=True, completer=Doubtful(small, "a"), referee=lambda _: NO) == (
        "b c d",
        True,
    )


def test_a_referee_is_not_asked_what_the_game_has_decided():
    assert grown(by_hand(CONFLICT, 0.3), "a", prove=True, referee=pytest.fail) == ("a b d", True)
