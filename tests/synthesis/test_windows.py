"""Windows gain where they provably can, and never make a shield wrong, however small they are."""

from fractions import Fraction

import numpy as np
import pytest

from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline
from prism_safe.synthesis.engines import ENGINES
from prism_safe.synthesis.optimisers import engine as optimising
from prism_safe.synthesis.optimisers import window_search
from prism_safe.synthesis.optimisers.improvement import BestShield
from prism_safe.synthesis.optimisers.window import Surroundings, Window
from prism_safe.synthesis.synthesiser import Synthesiser
from tests import core, trials
from tests.core import BAD, GOAL, ShieldCompleter, by_hand

pytestmark = pytest.mark.parametrize("engine", ["maxsmt", "milp"])

# Each of the states 1 to 4 is visited with probability 1/4, so `bold` adds 0.1 to the risk and each `mild` 0.03.
FORK = {
    "fork": (0, {1: 0.25, 2: 0.25, 3: 0.25, 4: 0.25}),
    "safe1": (1, {GOAL: 1}),
    "bold": (1, {BAD: 0.4, GOAL: 0.6}),
    **{
        f"{name}{state}": (state, row)
        for state in (2, 3, 4)
        for name, row in (("safe", {GOAL: 1}), ("mild", {BAD: 0.12, GOAL: 0.88}))
    },
}
SAFE = "fork safe1 safe2 safe3 safe4"


@pytest.fixture
def tiny_windows(monkeypatch):
    """Two nodes each, and never the whole model."""
    monkeypatch.setattr(optimising, "_MOST_CHOICES", 0)
    monkeypatch.setattr(window_search, "_FIRST_SIZE", 2)
    monkeypatch.setattr(window_search, "_LARGER", 1)


def start(small, allowed, seed=""):
    completer = ShieldCompleter(small.task)
    return completer, small.mask(seed), completer.complete(small.mask(allowed), prove=True)


def most_permissive(engine, completer, seed, first, on_better):
    best = BestShield(completer, seed, first, on_better)
    proven = optimising._maximise(best, ENGINES[engine]._new_solver, Deadline(30))
    return best.shield, proven


def best_in_window(engine, small, allowed, states, seed=""):
    best = BestShield(*start(small, allowed, seed), on_better=lambda shield: None)
    around = Surroundings(small.task, best.shield, best.safest.risks[0])
    window = Window(small.task, around, np.isin(small.product.state, states) & small.graph.safety_open)
    answer = ENGINES[engine]._new_solver(window, best.seed, around.allowed).solve(Deadline(30))
    assert answer.final
    return set(small.named(small.trimmed(window.completed(answer.allowed))).split())


def test_a_window_trades_one_risky_choice_for_two_mild_ones(engine):
    found = best_in_window(engine, by_hand(FORK, 0.11), f"{SAFE} bold", [1, 2, 3])
    assert found == {*SAFE.split(), "mild2", "mild3"}


@pytest.mark.parametrize(("bound", "added"), [(0.12, 0), (0.135, 1), (0.165, 2)])
def test_a_window_spends_only_what_is_left_below_the_bound(engine, bound, added):
    assert len(best_in_window(engine, by_hand(FORK, bound), f"{SAFE} bold", [2, 3, 4])) == 6 + added


@pytest.mark.parametrize("rule", ["seed", "required"])
def test_a_window_keeps_what_it_has_to(engine, rule):
    small = by_hand(FORK, 0.11, required="bold" * (rule == "required"))
    found = best_in_window(engine, small, f"{SAFE} bold", [1, 2, 3], seed="bold" * (rule == "seed"))
    assert found == {*SAFE.split(), "bold"}


def test_a_way_in_that_is_not_the_worst_is_held_to_its_node(engine):
    actions = {
        "risk": (0, {BAD: 0.1, GOAL: 0.9}),
        "visit": (0, {1: 1}),
        "safe": (1, {GOAL: 1}),
        "mild": (1, {BAD: 0.05, GOAL: 0.95}),
        "bold": (1, {BAD: 0.15, GOAL: 0.85}),
    }
    assert best_in_window(engine, by_hand(actions, 0.1), "risk visit safe", [1]) == actions.keys() - {"bold"}


def test_an_unsafe_proposal_is_cut_down_to_what_fits(engine):
    small = by_hand(FORK, 0.1)
    best = BestShield(*start(small, f"{SAFE} bold"), on_better=lambda shield: None)
    best.propose(small.task.usable)
    assert best.shield.certificates[0].risk == Fraction(1, 10)
    assert np.array_equal(best.shield.allowed, small.mask(f"{SAFE} bold"))


def test_a_memoryless_proposal_hides_no_choice_that_fits(engine):
    # The safest shield splits, so it has to `go` in state 1, also after the goal. Other shields can `stay` there.
    actions = {
        "split": (0, {1: 0.1, 2: 0.1, 3: 0.8}),
        "direct": (0, {3: 0.1, BAD: 0.05, GOAL: 0.85}),
        "via": (0, {2: 0.9, BAD: 0.1}),
        "stay": (1, {1: 1}),
        "go": (1, {BAD: 0.4, GOAL: 0.6}),
        "on": (2, {1: 1}),
        "safe": (3, {GOAL: 1}),
        "bold": (3, {BAD: 0.5, GOAL: 0.5}),
    }
    small = by_hand(actions, 0.15, goal={2}, memoryless=True)
    best = BestShield(*start(small, "direct safe"), on_better=lambda shield: None)
    best.propose(small.mask("direct safe bold"))
    best.regrow()
    assert small.named(best.shield.allowed) == "direct via stay@2 on@2 safe bold"


def test_windows_improve_a_locally_maximal_shield(engine, tiny_windows, monkeypatch):
    monkeypatch.setattr(window_search, "_FIRST_SIZE", 8)
    small, kept = by_hand(FORK, 0.1), []
    shield, proven = most_permissive(engine, *start(small, f"{SAFE} bold"), on_better=kept.append)
    assert np.array_equal(shield.allowed, small.mask(f"{SAFE} mild2 mild3 mild4"))
    assert (shield.certificates[0].risk, proven) == (Fraction(9, 100), False)
    assert kept[-1] is shield


def test_the_best_so_far_survives_a_limit(engine, monkeypatch):
    small, synthesiser = by_hand(FORK, 0.1), Synthesiser(ENGINES[engine], 0)

    def interrupted(search, deadline):
        search._best.propose(small.mask(f"{SAFE} mild2 mild3 mild4"))
        raise LimitReached("time is up")

    monkeypatch.setattr(optimising, "_MOST_CHOICES", 0)
    monkeypatch.setattr(window_search.WindowSearch, "run", interrupted)
    with pytest.raises(LimitReached):
        synthesiser.synthesise(small.task, small.mask(""))
    assert (synthesiser.found.facts.allowed_choices, synthesiser.found.engine) == (8, engine)


@pytest.mark.parametrize("kind", core.KINDS)
@pytest.mark.parametrize("seeded", [False, True])
def test_tiny_windows_give_only_shields(engine, kind, seeded, tiny_windows):
    gains = 0
    for small in core.random_problems(kind):
        if small.shields:
            least, kept = min(small.shields, key=len), []
            completer, seed = ShieldCompleter(small.task), small.mask_of(least) & seeded
            first = completer.complete(small.mask_of(least), prove=True)
            shield, proven = most_permissive(engine, completer, seed, first, on_better=kept.append)
            assert all(small.pairs(s.allowed) in small.shields and s.allowed[seed].all() for s in kept)
            assert all(s.certificates is not None for s in kept)
            size = trials.counted(small.pairs(shield.allowed))
            assert not proven or size == max(map(trials.counted, small.shields))
            gains += size > trials.counted(least)
    assert gains >= 5


@pytest.mark.parametrize("kind", core.KINDS)
def test_the_whole_model_proves_the_most_permissive_shield(engine, kind):
    for small in core.random_problems(kind):
        if small.shields:
            completer, least = ShieldCompleter(small.task), small.mask_of(min(small.shields, key=len))
            first, seed = completer.complete(least, prove=True), np.zeros_like(least)
            shield, proven = most_permissive(engine, completer, seed, first, on_better=lambda shield: None)
            assert proven
            assert trials.counted(small.pairs(shield.allowed)) == max(map(trials.counted, small.shields))
