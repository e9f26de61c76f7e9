"""The search by labels refutes no target that a scheduler beats, and closes the proofs of repeated tasks."""

import itertools
import math
import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import prism_safe
from prism_safe.planning.label_setting import labels as labelling
from prism_safe.planning.label_setting.turns import Turns
from prism_safe.support.errors import LimitReached
from tests import core, trials
from tests.core import BAD, CONFLICT, GOAL, by_hand

LAPS = Path(__file__).parents[1] / "data" / "traps" / "laps.prism"
HAIR = 1e-13


def below(small, target, *, multiplier=5.0, work=1e8, whole_components=False):
    costs = small.product.costs(small.problem.model.costs("cost"))
    labels = labelling.LabelSetting(small.task, costs, multiplier, None)
    return labels.below(target, work, whole_components=whole_components)


def is_proven(small, optimum, **options):
    assert not below(small, optimum * (1 + HAIR), **options).refuted
    return below(small, optimum * (1 - 1e-8), **options).refuted


@pytest.fixture
def labels_first(monkeypatch):
    monkeypatch.setattr(
        "prism_safe.planning.label_setting.closing.Turns", lambda limit, at_once: Turns(limit, at_once=True)
    )


@pytest.mark.parametrize(
    ("bound", "strict", "optimum"),
    [(0.36, False, 1.6), (0.36, True, 2.8), (0.3, False, 2.8), (0.24, False, 2.8), (0.24, True, 5.2)],
)
def test_a_risk_of_exactly_the_bound_counts_unless_that_is_strict(bound, strict, optimum):
    assert is_proven(by_hand(CONFLICT, bound, strict=strict), optimum)


def test_a_target_that_can_be_beaten_yields_the_best_policy():
    small = by_hand(CONFLICT, 0.3)
    policy = below(small, 6.0).policy
    assert small.named(policy[policy >= 0]) == "a d"


def test_a_cycle_of_free_choices_is_no_way_to_the_goal():
    idling = {"over": (0, {1: 1}), "dash": (0, {BAD: 0.2, GOAL: 0.8}, 1), "back": (1, {0: 1})}
    assert is_proven(by_hand({**idling, "walk": (1, {GOAL: 1}, 9)}, 0.1), 9)


def test_risk_after_the_goal_counts():
    ways = {"near": (0, {1: 1}, 1), "far": (0, {GOAL: 1}, 5), "on": (1, {BAD: 0.2, GOAL: 0.8})}
    assert is_proven(by_hand(ways, 0.1, goal={1}), 5)
    assert is_proven(by_hand(ways, 0.2, goal={1}), 1)


def test_whole_components_keep_a_run_that_comes_back_to_its_choice():
    # Always dashing has the risk 2/11, and always walking costs 20. Dashing only once would cost 11.
    ways = {
        "dash": (0, {BAD: 0.1, 1: 0.9}, 2),
        "walk": (0, {1: 1}, 10),
        "on": (1, {0: 0.5, GOAL: 0.5}),
    }
    assert not is_proven(by_hand(ways, 0.1), 20)
    assert is_proven(by_hand(ways, 0.1), 20, whole_components=True)


def test_limits_prove_nothing():
    assert not below(by_hand(CONFLICT, 0.3), 2.7, work=10).refuted
    with pytest.raises(LimitReached):
        below(by_hand(CONFLICT, 0.3, timeout=0), 2.7)


def test_a_merged_front_dominates_the_labels_that_it_replaces(monkeypatch):
    monkeypatch.setattr(labelling, "_FRONT", 5)
    labels = np.random.default_rng(0).random((200, 6))
    labels[:, 1] = 1 - labels[:, 0] + labels[:, 1] / 50
    merged = labelling._merged(labelling._front(labels))
    assert len(merged) <= 5 < len(labelling._front(labels))
    assert (merged[:, None, :2] >= labels[:, :2]).all(axis=2).any(axis=0).all()


@pytest.mark.parametrize("whole_components", [False, True])
def test_no_optimum_of_brute_force_is_refuted_and_most_are_proven(whole_components):
    proven = [
        is_proven(small, float(optimum), multiplier=number % 7, work=2e6, whole_components=whole_components)
        for number, small in enumerate(core.random_problems())
        if 0 < (optimum := small.case.optimum()) < math.inf
    ]
    assert sum(proven) > len(proven) / 2 > 10


@pytest.mark.parametrize("kind", core.KINDS)
def test_the_search_agrees_with_brute_force_when_labels_come_first(labels_first, kind):
    assert all(
        trials.try_solve(small.case, **small.restrictions) for small in core.random_problems(kind)[:25]
    )


def laps(count, bound, model=LAPS):
    properties = [f"P{bound} [ F hit ]", "Tmin=? [ F lap=LAPS ]"]
    return prism_safe.load(model, properties=properties, constants={"LAPS": count})


def laps_optimum(count, gambles, step=1):
    """The gambles come first. After a hit, all laps go straight. Each step but a gamble takes `step` tries."""
    straight, around = (step + 1) / Fraction(9, 10) + 2 * step + 1, 6 * step + 1
    return count * straight + (count - gambles) * Fraction(9, 10) ** gambles * (around - straight)


@pytest.mark.parametrize(
    ("command", "count", "bound", "gambles"),
    [
        ("solve", 12, "<=0.25", 2),
        ("learn", 12, "<=0.25", 2),
        ("solve", 40, "<=0.4", 4),
        ("solve", 12, "<0.19", 1),
    ],
)
def test_laps_are_proven_with_default_options(command, count, bound, gambles):
    result = getattr(prism_safe, command)(laps(count, bound))
    assert result.status == "optimal"
    assert result.lower <= laps_optimum(count, gambles) <= result.upper


def test_laps_whose_safe_steps_slip_are_proven(labels_first, tmp_path):
    model = tmp_path / "slipping.prism"
    moves = r"(\[(?:right|left|up|down)\].*-> )(\(.*);"
    model.write_text(re.sub(moves, r"\1 0.8:\2 + 0.2:(hit'=false);", LAPS.read_text()))
    result = prism_safe.solve(laps(15, "<=0.25", model), max_iterations=3)
    assert result.status == "optimal"
    assert result.lower <= laps_optimum(15, 2, step=Fraction(5, 4)) <= result.upper


def test_labels_find_the_best_of_several_kinds_of_gambles(labels_first):
    kinds = {"walk": ("0", 10), "hop": ("0.03", 8), "jump": ("0.07", 5), "leap": ("0.11", 1)}
    stages, bound, ways = 6, Fraction(23, 100), {}
    for stage, (name, (risk, cost)) in itertools.product(range(stages), kinds.items()):
        row = {stage + 1 if stage + 1 < stages else GOAL: 1 - Fraction(risk), BAD: Fraction(risk)}
        ways[f"{name}{stage}"] = stage, {target: p for target, p in row.items() if p}, cost
    points = [(Fraction(0), Fraction(0))]
    for _ in range(stages):
        steps = [(Fraction(risk), cost) for risk, cost in kinds.values()]
        points = [(r + (1 - r) * risk, c + (1 - r) * cost) for risk, cost in points for r, c in steps]
    optimum = min(cost for risk, cost in points if risk <= bound)
    result = prism_safe.solve(by_hand(ways, bound).problem, gap=1e-6, max_iterations=3)
    assert result.status == "optimal"
    assert result.lower <= optimum <= result.upper


@pytest.mark.parametrize(("gaps", "first"), [((8, 7.9, 7.8, 7.7, 7.6), 200), ((16, 8, 4, 2, 1.5), 1600)])
def test_a_turn_comes_early_only_where_branching_is_slow(gaps, first):
    turns = Turns(6000, at_once=False)
    looks = zip((100, 200, 400, 800, 1600), gaps, strict=True)
    assert next(solved for solved, gap in looks if turns.is_due(solved, gap, gap - 1)) == first
