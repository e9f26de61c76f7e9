from dataclasses import replace
from fractions import Fraction

import pytest

import prism_safe
from prism_safe.learning.costs.estimate import CostEstimate
from tests.oracle import Case
from tests.surface import JANITOR, ROOT, trap


def story(result):
    return [replace(row, seconds=0) for row in result.iterations], result.lower, result.upper, result.risk


def with_costs(problem, costs):
    given = problem.model.costs
    reward = problem.objective.reward
    return replace(
        problem, model=replace(problem.model, costs=lambda name: costs if name == reward else given(name))
    )


def test_the_learner_cannot_see_the_cost_of_a_choice_that_it_never_takes(monkeypatch):
    problem, seen, record = prism_safe.load(ROOT / "models" / "follow_line.prism"), set(), CostEstimate.record

    def spy(self, choices, costs):
        seen.update(choices.tolist())
        record(self, choices, costs)

    monkeypatch.setattr(CostEstimate, "record", spy)
    first = prism_safe.learn(problem, seed=3)
    costs, lowest = problem.model.costs("time").copy(), problem.model.costs("time_lower")
    untaken = [c for c in range(len(costs)) if c not in seen and costs[c] > lowest[c]]
    assert len(untaken) > 100
    costs[untaken] = lowest[untaken]
    assert story(prism_safe.learn(with_costs(problem, costs), seed=3)) == story(first)
    assert story(prism_safe.learn(with_costs(problem, lowest), seed=3)) != story(first)


def test_the_seed_decides_the_run():
    problem = prism_safe.load(ROOT / "models" / "follow_line.prism")
    first, again, other = (
        story(prism_safe.learn(problem, seed=seed, synthesis="numeric")) for seed in (1, 1, 2)
    )
    assert first == again != other


def test_violations_are_counted_at_the_rate_of_the_risk():
    # One way, with a risk of 1/4, and a choice so rare that the gap stays open until the episodes run out.
    rare = Fraction(1, 10**9)
    choices = (
        (0, {1: Fraction(1, 4), 2: Fraction(3, 4) - rare, 3: rare}, 0),
        (1, {2: 1}, 0),
        (2, {2: 1}, 0),
        (3, {2: 1}, 1),
    )
    result = prism_safe.learn(Case(choices, {1}, set(), {2}, None).problem(), max_episodes=40_000)
    assert (result.status, result.episodes) == ("stopped", 40_000)
    assert result.violations == pytest.approx(10_000, abs=400)
    assert result.lower <= 1e-9 <= result.upper


def test_episodes_of_a_billion_steps_do_not_hang_the_run(monkeypatch):
    monkeypatch.setattr("prism_safe.learning.run.STEPS", 2_000_000)
    rare = Fraction(1, 10**9)
    choices = (0, {0: 1 - rare, 1: rare}, 0), (1, {2: 1}, 3), (2, {2: 1}, 0)
    result = prism_safe.learn(Case(choices, set(), set(), {2}, None).problem())
    assert result.status == "stopped"
    assert "limit on steps" in result.reason


def test_shared_costs_need_few_episodes():
    result = prism_safe.learn(prism_safe.load(JANITOR), cost_depends_on="x,y", synthesis="numeric")
    assert result.status == "optimal"
    assert result.episodes <= 1000
    assert result.lower <= 76.619346 and result.upper >= 76.619344


def test_costs_that_are_not_shared_after_all_are_refused():
    with pytest.raises(prism_safe.Error, match=r"action \[\w+\] in state \(x=.*cost_depends_on"):
        prism_safe.learn(prism_safe.load(JANITOR), cost_depends_on=["x"])


def test_the_paper_method_ends_when_no_shield_is_left():
    rows = []
    result = prism_safe.learn(trap("conflict", 0.3), method="paper", progress=rows.append)
    assert (result.status, round(result.upper, 9)) == ("optimal", 2.8)
    assert all(row.shield.synthesis == "smt" for row in result.iterations)
    assert rows[0].lower <= 1.6  # the cheapest scheduler, safe or not


def test_the_time_limit_holds_inside_z3():
    result = prism_safe.learn(prism_safe.load(JANITOR), method="paper", timeout=1.5)
    assert result.status == "stopped"
    assert "time limit" in result.reason


def test_an_interrupt_keeps_what_was_found():
    def interrupt(iteration):
        raise KeyboardInterrupt

    with pytest.raises(prism_safe.Interrupted) as caught:
        prism_safe.learn(prism_safe.load(JANITOR), progress=interrupt, synthesis="numeric")
    result = caught.value.result
    assert (result.status, len(result.iterations)) == ("stopped", 1)
    assert result.lower < 76.619345 < result.upper
    assert result.shield.risk <= 0.1
