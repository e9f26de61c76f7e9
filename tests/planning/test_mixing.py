"""Mixes of two choices: in the product, in the randomised optimum, and in randomised shields."""

import math
from fractions import Fraction

import numpy as np
import pytest

from tests import core
from tests.core import BAD, CONFLICT, GOAL, TWO_PHASES, by_hand, mixtures, with_mixed_choices, with_mixes


def weights(small, safe, unsafe):
    """For each mixture in turn, the exact weight of the unsafe policy's choices."""
    found = []
    for rules, policy in mixtures(small.task, small.solution(safe), small.policy(unsafe)):
        product = rules.product
        mixes = [c for c in policy if c >= 0 and product.choice[c] < 0]
        riskier = set(small.product.choice[small.mask(unsafe)])
        parts = [part for c in mixes for part in product.mdp.successors(c)]
        (weight,) = {w for node, w in parts if product.choice[policy[node]] in riskier}
        found.append(weight)
    return found


def randomised(small, allowed, locally_maximal=True):
    """The randomised shield around a shield, and its mixes as {action: weight}."""
    _, found = with_mixed_choices(small.task, small.shield(allowed, locally_maximal))
    table = core.tabulate(found, permissive=True)
    options = [option for entry in range(len(table)) for option in table.distributions(entry)]
    return found, [
        {small.actions[c]: float(w) for c, w, _ in option} for option in options if len(option) > 1
    ]


def test_a_mix_has_the_weighted_risk_and_cost():
    small = by_hand(CONFLICT)
    mixed = with_mixes(small.product, small.choices("c"), small.choices("d"), Fraction(1, 4))
    solution = small.evaluated(mixed.product, mixed.policy(small.policy("a d")))
    assert (solution.risk, solution.cost) == pytest.approx((0.6 * 0.45, 1 + 0.6 * 2.5))


def test_mixes_leave_the_old_choices_as_they_were():
    small = by_hand(CONFLICT)
    mixed = with_mixes(small.product, small.choices("a b c"), small.choices("b a d"), Fraction(1, 4))
    old, new = small.product, mixed.product
    for before, after in enumerate(mixed.moved):
        assert old.mdp.successors(before) == new.mdp.successors(after)
        assert (old.choice[before], old.mdp.sources[before]) == (new.choice[after], new.mdp.sources[after])
    assert new.mdp.sources[mixed.mixes].tolist() == [0, 0, 1]
    assert np.flatnonzero(~mixed.mask(small.mask("b d"))).tolist() == mixed.moved[small.mask("a c")].tolist()


def test_mixing_two_schedulers_everywhere_agrees_with_exact_arithmetic():
    weight, compared = Fraction(2, 7), 0
    for small in core.random_problems():
        groups, choice = small.graph.choice_offsets, small.product.choice
        nodes = np.flatnonzero(np.diff(groups) > 0)
        first, last = groups[nodes], groups[nodes + 1] - 1
        mixes = [
            {choice[a]: weight, choice[b]: 1 - weight} if a < b else {choice[a]: 1}
            for a, b in zip(first, last, strict=True)
        ]
        risk, cost = small.case.measure(dict(zip(map(small.node, nodes), mixes, strict=True)))
        mixed = with_mixes(small.product, first[first < last], last[first < last], weight)
        solution = small.evaluated(mixed.product, mixed.policy(small.policy(small.task.permitted)))
        assert solution.risk == pytest.approx(risk)
        if cost < math.inf:
            compared += 1
            assert solution.cost == pytest.approx(cost)
    assert compared > 20


def test_a_round_weight_that_meets_the_bound_comes_first():
    first, *others = weights(by_hand(CONFLICT, 0.3), "a d", "a c")
    assert first == Fraction(1, 2)
    assert first > others[0] > others[1] > others[2] > 0.4999


def test_other_weights_stay_just_below_the_bound_and_are_short_decimals():
    found = weights(by_hand(CONFLICT, 0.28), "a d", "a c")  # 0.24 + 0.12 w
    assert Fraction(1, 3) > found[0] > Fraction(1, 3) - 1e-9
    assert all(Fraction(repr(float(weight))) == weight for weight in found)


def test_the_weight_allows_for_returns_to_the_mixed_state():
    actions = {"dash": (0, {BAD: 0.5, GOAL: 0.5}), "creep": (0, {0: 0.9, GOAL: 0.1})}
    # The risk is 0.5 w / (w + 0.1 (1 - w)), which is 0.25 at w = 1/11.
    assert Fraction(1, 11) > weights(by_hand(actions, 0.25), "creep", "dash")[0] > Fraction(1, 11) - 1e-9


def test_policies_that_differ_in_two_states_are_mixed_with_one_weight():
    # The risk is (0.4 + 0.2 w)².
    assert weights(by_hand(CONFLICT, 0.25), "b d", "a c")[0] == Fraction(1, 2)
    weight = weights(by_hand(CONFLICT, 0.3), "b d", "a c")[0]
    assert 0.3 - 1e-8 < (Fraction(2, 5) + weight / 5) ** 2 <= Fraction(3, 10)


def test_a_used_up_budget_leaves_nothing_to_mix():
    assert weights(by_hand(CONFLICT, 0.24), "a d", "a c") == []
    assert randomised(by_hand(CONFLICT, 0.24), "a b d")[1] == []


@pytest.mark.parametrize(
    ("bound", "strict", "weight"),
    [(0.3, False, "0.5"), (0.3, True, "0.4"), (0.359, False, "0.9"), (0.2401, False, "0.0005")],
)
def test_a_shield_mixes_in_a_forbidden_choice_at_the_largest_safe_round_weight(bound, strict, weight):
    found, mixes = randomised(by_hand(CONFLICT, bound, strict=strict), "a b d")
    assert mixes == [{"c": float(weight), "d": float(1 - Fraction(weight))}]
    assert found.certificates[0].risk == Fraction("0.24") + Fraction("0.12") * Fraction(weight)
    assert (found.facts.allowed_choices, found.locally_maximal) == (3, True)


def test_a_mix_is_with_the_safest_allowed_choice_and_never_with_a_forbidden_action():
    actions = {f"r{k}": (0, {BAD: f"{k}/10", GOAL: f"{10 - k}/10"}) for k in (2, 1, 5, 6)}
    assert randomised(by_hand(actions, 0.3, forbidden="r6"), "r1 r2")[1] == [{"r5": 0.5, "r1": 0.5}]


def test_a_mix_that_leads_to_new_states_gives_up_the_claim_to_be_maximal():
    actions = {"home": (0, {GOAL: 1}), "trip": (0, {1: 0.5, BAD: 0.5}), "x": (1, {GOAL: 1}), "y": (1, {0: 1})}
    found, mixes = randomised(by_hand(actions, 0.1), "home")
    assert (mixes, found.locally_maximal) == ([{"trip": 0.2, "home": 0.8}], False)
    assert not randomised(by_hand(CONFLICT, 0.3), "a b d", locally_maximal=False)[0].locally_maximal


@pytest.mark.parametrize(("memoryless", "phases"), [(False, 1), (True, 2)])
def test_without_memory_a_mix_is_allowed_in_every_phase(memoryless, phases):
    small = by_hand(TWO_PHASES, 0.4, hazard={1}, memoryless=memoryless)  # the risk is 0.2 + 0.4 w
    assert randomised(small, "slow")[1] == [{"fast": 0.5, "slow": 0.5}] * phases
