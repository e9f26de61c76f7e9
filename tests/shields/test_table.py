"""Tables: made from shields, looked up, cut down, turned into an MDP, and put back on the product."""

from fractions import Fraction

import numpy as np
import pytest

from prism_safe import Error
from tests import core
from tests.core import BAD, CONFLICT, GOAL, TWO_PHASES, by_hand, induce, on_product, runtime, tabulate

A, B, C, D = ([(choice, 1, False)] for choice in range(4))
MIX = [(2, Fraction(1, 5), False), (3, Fraction(4, 5), False)]


def table_of(small, allowed):
    return tabulate(small.shield(allowed), permissive=True)


@pytest.fixture(scope="module")
def mixed():
    """Allows a and b, and then d or `MIX`."""
    small = by_hand(CONFLICT, 0.264)
    return tabulate(core.with_mixed_choices(small.task, small.shield("a b d"))[1], permissive=True)


def contents(table):
    places = zip(table.state.tolist(), table.phase.tolist(), table.memory.tolist(), strict=True)
    return {place: table.distributions(entry) for entry, place in enumerate(places)}


def bounds(table):
    return list(map(Fraction, table.bounds[0][0], table.bounds[1][0]))


def test_a_table_has_the_options_and_the_certificate(mixed):
    assert contents(mixed) == {(0, 0, 0): [A, B], (1, 0, 0): [D, MIX]}
    assert bounds(mixed) == [Fraction("0.264"), Fraction("0.44")]


def test_a_scheduler_has_no_certificate():
    table = tabulate(by_hand(CONFLICT).shield("b c"), permissive=False)
    assert (contents(table), table.permissive) == ({(0, 0, 0): [B], (1, 0, 0): [C]}, False)


def test_a_large_certificate_in_integers_keeps_its_values():
    small = by_hand({f"r{k}": (0, {BAD: f"{k}/999", GOAL: f"{999 - k}/999"}) for k in range(1, 151)})
    (bound,) = bounds(table_of(small, small.task.permitted))
    assert Fraction(150, 999) <= bound < 150 / 999 + 1e-9


def test_every_shield_survives_the_way_to_a_table_and_back():
    for small in core.random_problems():
        for shield in small.shields[:3]:
            table = table_of(small, small.mask_of(shield))
            _, allowed, nodes = on_product(table)
            assert small.pairs(allowed) == shield
            assert shield == {
                (small.node(node), choice)
                for entry, node in enumerate(nodes)
                for ((choice, *_),) in table.distributions(entry)
            }


def test_mixes_come_back_to_the_product_with_their_weights(mixed):
    product, allowed, nodes = on_product(mixed)
    here = [c for c in product.mdp.choices_of(nodes[1]) if allowed[c]]
    assert product.choice[here].tolist() == [3, -1]
    parts = product.mdp.successors(here[1])
    assert [
        (product.choice[product.mdp.choice_offsets[node]], weight, False) for node, weight in parts
    ] == MIX


def test_entries_are_found_by_state_phase_and_step_and_nothing_else_is():
    small = by_hand({**TWO_PHASES, "slow": (2, {0: 0.5, GOAL: 0.5})}, hazard={1}, steps=3)
    table = table_of(small, small.task.permitted)
    entries = {place: entry for entry, place in enumerate(contents(table))}
    assert {(2, 0, 1), (2, 1, 2), (2, 3, 3)} < entries.keys()
    places = list(np.ndindex(5, 5, 5))
    assert table.find(*np.transpose(places)).tolist() == [entries.get(place, -1) for place in places]
    assert table.columns()["_steps"].tolist() == [step for _, _, step in entries]


def test_a_part_of_a_table_keeps_its_options_and_bounds(mixed):
    part = mixed.only(np.array([1]))
    assert (contents(part), bounds(part)) == ({(1, 0, 0): [D, MIX]}, [Fraction("0.44")])


def test_where_nothing_is_left_to_decide_every_choice_is_an_option():
    actions = {"go": (0, {1: 1}), "x": (1, {GOAL: 1}), "y": (1, {1: 1}), "crash": (2, {BAD: 1})}
    table = table_of(by_hand(actions, goal={1}), "go").only(np.array([0]))
    assert table.options(runtime.Place(1, 2, 0)) == [B, C]
    assert table.options(runtime.Place(2, 4, 0)) == [D]
    for still_open in (runtime.Place(2, 2, 0), runtime.Place(1, 0, 0)):
        with pytest.raises(Error, match="the shield does not cover"):
            table.options(still_open)


def test_a_missing_entry_names_the_phases_that_have_the_state():
    table = table_of(by_hand(TWO_PHASES, hazard={1}), "fast@1 slow@0")
    assert [table.options(runtime.Place(2, phase, 0)) for phase in (0, 1)] == [[D], [C]]
    with pytest.raises(Error, match=r"cover state \(s=2\) in phase 3, .* has that state in phase 0 and 1$"):
        table.options(runtime.Place(2, 3, 0))


def test_the_induced_mdp_has_exact_branches(mixed):
    induced = induce(mixed)
    percents = [100 * p for p in map(Fraction, *induced.probabilities(slice(None)))]
    branches = list(
        zip(induced.source, induced.state, induced.target, induced.violates, percents, strict=True)
    )
    assert [branches[low:high] for low, high in zip(induced.rows, induced.rows[1:], strict=False)] == [
        [(0, 1, 1, False, 60), (0, 3, -1, False, 40)],
        [(0, 1, 1, False, 40), (0, 3, -1, False, 60)],
        [(1, 2, -1, True, 40), (1, 3, -1, False, 60)],
        [(1, 2, -1, True, 12), (1, 3, -1, False, 8), (1, 2, -1, True, 32), (1, 3, -1, False, 48)],
    ]


def test_common_denominators_do_not_overflow():
    numerators, denominators = np.array([[1, 5, 1, 1], [4, 6, 2**70, 3]], object)
    scaled, common = core.common_denominators(numerators, denominators, np.array([0, 2, 4]))
    assert (scaled.tolist(), common.tolist()) == ([3, 10, 3, 2**70], [12, 3 * 2**70])
