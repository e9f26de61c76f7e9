"""The functions on problems whose answers are known from outside: by hand, or from a linear program."""

import math

import pytest

import prism_safe
from tests.surface import COST, JANITOR, LADDER, ROOT, at_most, trap

# The model, its bound and goal, and the randomised and the deterministic optimum.
TRAPS = [
    ("conflict", 0.3, '"goal"', 2.2, 2.8),
    ("conflict", 0.36, '"goal"', 1.6, 1.6),
    ("ladder", 0.03125, '"goal"', 83.625, 83.625),
    ("free_idling", 0.1, '"goal"', 7.4, 9),
    ("fatal_crash", 0.1, '"goal" | "bad"', 6, 7),
    ("hazard_after_goal", 0.1, '"goal"', 4.2, 5),
    ("loitering", 0.01, '"goal"', 5.94, 6),
    ("unnamed_choices", 0.2, '"goal"', 11 / 3, 5),
    ("second_crossing", 0.25, '"goal"', 8, 9),
]


def assert_optimal(result, optimum, tolerance=1e-12):
    assert result.status == "optimal"
    assert result.lower <= optimum * (1 + tolerance)
    assert optimum * (1 - tolerance) <= result.upper <= optimum * 1.0011


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
@pytest.mark.parametrize(("name", "bound", "goal", "randomized", "deterministic"), TRAPS)
def test_traps(command, name, bound, goal, randomized, deterministic):
    problem = trap(name, bound, f'R{{"cost"}}min=? [ F {goal} ]')
    assert_optimal(command(problem), deterministic)
    assert_optimal(command(problem, randomized=True), randomized)


@pytest.mark.parametrize(
    ("model", "randomized", "deterministic"),
    [("janitor", 76.447651, 76.619345), ("explorer", 37.526316, 37.88)],
)
def test_case_studies(model, randomized, deterministic):
    problem = prism_safe.load(ROOT / "models" / f"{model}.prism")
    assert_optimal(prism_safe.solve(problem, randomized=True, gap=1e-6), randomized, 1e-7)
    learned = prism_safe.learn(problem)
    assert_optimal(learned, deterministic, 1e-7)
    assert learned.episodes <= 10_000
    assert all(row.shield.synthesis == "z3" for row in learned.iterations)
    assert learned.lower <= learned.true_cost <= learned.upper


def test_a_risk_of_exactly_the_bound_fails_a_strict_one():
    assert_optimal(prism_safe.solve(trap("conflict", 'P<0.36 [ F "bad" ]')), 2.8)
    assert prism_safe.solve(trap("conflict", 'P<0.16 [ F "bad" ]')).status == "infeasible"
    assert_optimal(prism_safe.solve(trap("conflict", 0.16)), 5.2)


def test_memory_saves_cost_at_the_second_crossing():
    problem = trap("second_crossing", 0.25)
    assert_optimal(prism_safe.solve(problem, memoryless=True), 11)
    assert_optimal(prism_safe.learn(problem, memoryless=True), 11)
    mixed = prism_safe.solve(problem, memoryless=True, randomized=True)  # the ford with probability 1/8
    assert mixed.lower <= 9.75 <= mixed.upper == pytest.approx(9.75)


def test_a_step_bound_counts_only_early_hazards():
    # The ford's scrape comes at step 2 at the earliest.
    assert_optimal(prism_safe.solve(trap("second_crossing", 'P<=0.25 [ F<=1 "bad" ]')), 1)
    assert_optimal(prism_safe.solve(trap("second_crossing", 'P<=0.25 [ F<=2 "bad" ]')), 9)


def test_an_until_can_be_released():
    assert_optimal(prism_safe.solve(trap("second_crossing", 'P<=0.2 [ s!=2 U "bad" ]')), 1)


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
@pytest.mark.parametrize(
    ("bound", "status"),
    [("<=9", "satisfied"), ("<=2.8", "satisfied"), ("<=2.79", "infeasible"), ("<2.8", "stopped")],
)
def test_a_cost_bound(command, bound, status):
    result = command(trap("conflict", 0.3, f'R{{"cost"}}{bound} [ F "goal" ]'))
    assert result.status == status
    assert result.lower <= 2.8 <= result.upper


def test_infeasibility_names_its_cause():
    fatal = prism_safe.learn(trap("fatal_crash", 0.1))
    assert fatal.status == "infeasible" and "say what that costs with failure_cost" in fatal.reason
    too_tight = prism_safe.solve(trap("conflict", 0.1))
    assert (too_tight.status, too_tight.lower, too_tight.scheduler) == ("infeasible", math.inf, None)
    assert "least possible risk is 0.16." in too_tight.reason


def test_a_required_choice_takes_its_share_of_the_risk():
    assert_optimal(prism_safe.solve(trap("conflict", 0.3), require="c"), 4.4)
    assert_optimal(prism_safe.learn(trap("conflict", 0.3), require="c:s=1"), 4.4)
    assert_optimal(prism_safe.solve(trap("conflict", 0.3), forbid=["a", "c"]), 5.2)


def test_restrictions_that_cannot_be_met_are_narrowed_down():
    with pytest.raises(
        prism_safe.Infeasible,
        match=r"meet require='a', require='c' together: the risk would be at least 0\.36",
    ):
        prism_safe.shield(trap("conflict", 0.3), require=["a", "d", "c"], forbid="b:s=1")


@pytest.mark.parametrize(("n", "count"), [(4, 6), (6, 20), (8, 70)])
def test_the_ladder_has_as_many_conflict_sets_as_the_lemma_says(n, count):
    sets = prism_safe.conflict_sets(prism_safe.load(LADDER, constants={"N": n}))
    assert sets.complete
    assert len({tuple(choice.index for choice in conflict) for conflict in sets}) == len(sets) == count
    assert all([choice.action for choice in conflict] == ["b"] * (n // 2) for conflict in sets)


def test_a_limit_on_conflict_sets_is_reported():
    sets = prism_safe.conflict_sets(prism_safe.load(LADDER), limit=5)
    assert (len(sets), sets.complete) == (5, False)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"max_episodes": 10}, {"timeout": 0}])
def test_a_limit_stops_with_bounds_that_hold(limit):
    result = prism_safe.learn(prism_safe.load(JANITOR), synthesis="numeric", **limit)
    assert result.status == "stopped"
    assert f"raise {next(iter(limit))}" in result.reason
    assert result.lower <= 76.619345 <= result.upper
    assert result.episodes <= limit.get("max_episodes", math.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gap": -1}, "gap has to be"),
        ({"timeout": "5"}, "timeout has to be"),
        ({"require": 3.5}, "expected a text"),
        ({"progress": True}, "progress has to be"),
        ({"seed": -1}, "seed has to be"),
        ({"synthesis": "z4"}, "one of auto"),
        ({"method": "paper", "randomized": True}, "leave out randomized"),
        ({"forbid": "aa"}, "did you mean a"),
        ({"cost_upper": 0.5}, "outside its bounds"),
        ({"cost_lower": 3, "cost_upper": 2}, "above the upper bound"),
        ({"cost_lower": "fuel"}, 'has "cost"'),
        ({"cost_depends_on": "t"}, "its variables are s"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(prism_safe.Error, match=message):
        prism_safe.learn(trap("conflict", 0.3), **options)


def test_learning_needs_a_performance_property():
    with pytest.raises(prism_safe.Error, match="no objective"):
        prism_safe.learn(prism_safe.load(LADDER, properties=[at_most(0.1)]))
    assert prism_safe.solve(prism_safe.load(LADDER, properties=[at_most(1), COST])).upper == pytest.approx(8)
