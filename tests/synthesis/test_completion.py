"""Is there a shield with these choices? The game's answers, by hand and against all shields."""

import math
from fractions import Fraction

import numpy as np
import pytest

from prism_safe import LimitReached
from tests import core
from tests.core import (
    BAD,
    CONFLICT,
    GOAL,
    NO,
    TWO_PHASES,
    UNDECIDED,
    ShieldCompleter,
    ShieldDraft,
    Small,
    by_hand,
)

# Circling between 0 and 1 is free of risk, but never arrives.
CIRCLE = {
    "right": (0, {1: 1}),
    "leap": (0, {BAD: 0.5, GOAL: 0.5}),
    "left": (1, {0: 1}),
    "climb": (1, {0: 0.5, BAD: 0.1, GOAL: 0.4}),
}


def complete(small, forced=""):
    """The shield's actions and its proven risk, or the refusal."""
    answer = ShieldCompleter(small.task).complete(small.mask(forced), prove=True)
    return (
        (small.named(answer.allowed), answer.certificates[0].risk)
        if isinstance(answer, ShieldDraft)
        else answer
    )


def with_choice(small, choice):
    """The shields that allow one of the model's choices wherever they reach its state."""
    state = small.case.choices[choice][0]
    return [s for s in small.shields if all((node, choice) in s for node, _ in s if node[0] == state)]


@pytest.mark.parametrize(
    ("forced", "allowed", "risk"),
    [("", "b d", "0.16"), ("a", "a d", "0.24"), ("c", "b c", "0.24"), ("a b", "a b d", "0.24")],
)
def test_forced_choices_are_completed_with_the_safest_ones(forced, allowed, risk):
    assert complete(by_hand(CONFLICT, 0.3), forced) == (allowed, Fraction(risk))


@pytest.mark.parametrize(
    ("bound", "strict", "fits"),
    [("0.36", False, True), ("0.36", True, False), ("0.35" + "9" * 20, False, False), ("0.3", False, False)],
)
@pytest.mark.parametrize("prove", [False, True])
def test_a_tie_with_the_bound_is_decided_exactly(bound, strict, fits, prove):
    small = by_hand(CONFLICT, bound, strict=strict)
    answer = ShieldCompleter(small.task).complete(small.mask("a c"), prove=prove)
    assert answer.certificates[0].risk == Fraction("0.36") if fits else answer == NO


def test_a_cycle_that_has_to_be_left_is_as_risky_as_its_safest_exit():
    assert complete(by_hand(CIRCLE, 0.2)) == ("right climb", Fraction(1, 5))
    assert complete(by_hand(CIRCLE, 0.2), "left") == ("right left climb", Fraction(1, 5))
    assert complete(by_hand(CIRCLE, 0.19)) == NO
    small = by_hand(CIRCLE, 0.19)
    assert ShieldCompleter(small.task).worst_risks(small.mask("left"))[0] == pytest.approx(0.2)


def test_a_risk_that_builds_up_over_a_million_rounds_is_found():
    actions = {"stop": (0, {GOAL: 1}), "go": (0, {1: 1}), "back": (1, {0: 0.999999, BAD: 3e-7, GOAL: 7e-7})}
    assert complete(by_hand(actions, 0.31), "go") == ("go back", Fraction(3, 10))
    assert complete(by_hand(actions, 0.29), "go") == NO


def test_a_forced_dead_end_is_avoided_if_it_can_be():
    actions = {"near": (0, {1: 1}), "far": (0, {BAD: 0.1, GOAL: 0.9}), "out": (1, {GOAL: 1})}
    small = by_hand({**actions, "fall": (1, {2: 1}), "lie": (2, {2: 1})}, 0.1)
    assert complete(small) == ("near out", 0)
    assert complete(small, "fall") == ("far", Fraction(1, 10))
    assert complete(small, "near fall") == NO


def test_without_memory_a_choice_is_forced_in_every_phase():
    assert complete(by_hand(TWO_PHASES, 0.3, hazard={1}), "fast@1")[0] == "go on@1 fast@1 slow"
    assert complete(by_hand(TWO_PHASES, 0.3, hazard={1}, memoryless=True), "fast@1") == NO


def test_a_failed_guess_rules_out_no_memoryless_shield():
    # With memory it is safest to enter and wait. Without, that brings `leave` along, and only `quit` fits.
    actions = {"go": (0, {1: 0.5, 2: 0.5}), "enter": (1, {2: 1}), "quit": (1, {BAD: 0.1, GOAL: 0.9})}
    actions |= {"wait": (2, {2: 1}), "leave": (2, {BAD: 0.4, GOAL: 0.6})}
    answer = complete(by_hand(actions, 0.3, goal={1}, memoryless=True))
    assert answer in (UNDECIDED, ("go quit@2 leave", Fraction(1, 4)))


@pytest.mark.parametrize("kind", core.KINDS)
def test_answers_agree_with_brute_force(kind):
    answers = []
    for small in core.random_problems(kind):
        for choice in range(len(small.case.choices)):
            answer = ShieldCompleter(small.task).complete(small.copies([choice]), prove=True)
            answers.append(answer)
            if isinstance(answer, ShieldDraft):
                assert small.pairs(answer.allowed) in with_choice(small, choice)
                assert small.case.policies[small.pairs(taken(small, answer.policy))][1] < math.inf
            elif answer == NO:
                assert not with_choice(small, choice)
            elif kind != "memoryless":  # only a tie with a strict bound may stay open
                assert small.case.strict and not with_choice(small, choice)
    assert 50 < answers.count(NO) < len(answers) - 50
    assert answers.count(UNDECIDED) <= len(answers) // 10


def taken(small, policy):
    return small.trimmed(np.isin(range(len(small.graph.sources)), policy))


def test_values_are_reused_without_changing_the_answer():
    tried = 0
    for small in core.random_problems():
        completer = ShieldCompleter(small.task)
        if isinstance(first := completer.complete(small.copies(())), ShieldDraft):
            for c in np.flatnonzero(first.allowed[first.policy[small.graph.sources]] & ~first.allowed):
                forced, tried = first.allowed.copy(), tried + 1
                forced[c] = True
                risks = [small.case.worst_risk(s) for s in small.shields if small.pairs(forced) <= s]
                answer = completer.complete(forced, first)
                assert answer.risks[0, 0] == pytest.approx(min(risks)) if risks else answer in (NO, UNDECIDED)
    assert tried > 50


def test_the_worst_risk_is_the_least_of_any_shield_whatever_the_bound():
    for small in core.random_problems():
        loose = Small(core.bounded(small.case, 1))
        for choice in range(len(small.case.choices)):
            if risks := [small.case.worst_risk(shield) for shield in with_choice(loose, choice)]:
                assert ShieldCompleter(small.task).worst_risks(small.copies([choice]))[0] == pytest.approx(
                    min(risks)
                )


def test_widening_takes_what_fits_refuses_what_does_not_and_leaves_ties_open():
    actions = {f"r{k}": (0, {BAD: f"{k}/10", GOAL: f"{10 - k}/10"}) for k in range(1, 6)}
    small = by_hand(actions, 0.3)
    completer, refused = ShieldCompleter(small.task), small.mask("")
    wider, undecided = completer.widen(
        completer.complete(refused), small.choices("r5 r2 r3 r4"), refused, math.inf
    )
    assert [small.named(some) for some in (wider.allowed, undecided, refused)] == ["r1 r2", "r3", "r4 r5"]


def test_limits_give_no_verdict():
    small = by_hand(CONFLICT, 0.3)
    completer = ShieldCompleter(small.task)
    completer.effort.most_work = 0
    assert completer.complete(small.mask("a")) == UNDECIDED
    with pytest.raises(LimitReached):
        complete(by_hand(CONFLICT, 0.3, timeout=0))
