"""Costs that are random, or that depend on the successor."""

import math

import gymnasium
import numpy as np
import pytest

import prism_safe
from prism_safe.gym import PrismEnv
from prism_safe.learning.checkpoints.journal import Observed
from prism_safe.learning.costs.bounds import CostBounds
from prism_safe.learning.costs.confidence import RandomCosts
from prism_safe.shields.watch import Watch
from tests.noisy import OPTIMUM, SHAPES, holds_throughout, learn_noisy, noisy_env
from tests.surface import CONFLICT, cli, trap


@pytest.mark.parametrize("shape", SHAPES)
def test_the_bounds_hold_throughout_and_close(shape):
    results = [learn_noisy(shape, seed, gap=0, max_episodes=400) for seed in range(5)]
    assert all(map(holds_throughout, results))
    assert all(
        result.upper - result.lower < (result.iterations[0].upper - result.iterations[0].lower) / 2
        for result in results
    )
    assert np.mean([result.estimate for result in results]) == pytest.approx(OPTIMUM, rel=0.15)


def estimate_after(samples, confidence=0.95):
    """Of one choice, whose cost lies between 0 and 1. The bounds of the others have met."""
    model = trap("conflict", 0.3).model
    upper = np.arange(model.mdp.choices) == 0
    estimate = RandomCosts(model, CostBounds(upper * 0.0, upper * 1.0), None, upper, confidence)
    for part in np.array_split(samples, 4):
        for sample in part:
            estimate.see(0, sample, Observed())
        estimate.absorb(estimate.news(Observed()))
    return estimate.low[0], estimate.high[0]


def test_samples_that_agree_give_the_radius_of_the_formula():
    # Only the first is away from the mean before it. Then the largest of 8 bets, 1/1.01, is the best.
    radius = (math.log(2 * 8 / 0.05) + (math.log(101) - 1 / 1.01) * 0.1**2) * 1.01 / 400
    assert estimate_after(np.full(400, 0.6)) == pytest.approx((0.6 - radius, 0.6 + radius))


def test_intervals_miss_a_rare_cost_no_more_often_than_they_may():
    rng = np.random.default_rng(0)
    intervals = [estimate_after(1.0 * (rng.random(200) < 0.02), confidence=0.8) for _ in range(100)]
    assert sum(low <= 0.02 <= high for low, high in intervals) >= 80


def test_the_watch_is_seldom_wrong_and_soon_right():
    def alarms(rate, seed):
        watch = Watch(trap("conflict", 0.1))
        for is_violation in np.random.default_rng(seed).random(1000) < rate:
            watch.episodes += 1
            if is_violation and watch.alarm(1):
                return True
        return False

    assert sum(alarms(0.1, seed) for seed in range(300)) <= 2
    assert all(alarms(0.2, seed) for seed in range(20))


def test_noise_on_the_simulator_implies_a_confidence_and_a_wider_gap(tmp_path):
    arguments = CONFLICT, "--noise", 0.3, "--cost-upper", 6, "--cost-depends-on", "s"
    result = cli(*arguments, "--json").json
    assert (result["status"], result["confidence"], result["true_cost"]) == (
        "optimal",
        0.95,
        pytest.approx(2.8),
    )
    assert 0.01 < 1 - result["lower"] / result["upper"] <= 0.05
    assert result["lower"] < result["estimate"] < result["upper"] and result["estimate"] != pytest.approx(2.8)
    ended = cli(*arguments, "--report", tmp_path / "r.html")
    assert "confidence of 95%" in ended.out and "At the sample means" in (tmp_path / "r.html").read_text()
    (run,) = cli("sweep", *arguments, "--jobs", 1, "--json").json["runs"]
    assert run["estimate"] == result["estimate"]


def test_a_cost_that_varies_names_the_option():
    with pytest.raises(prism_safe.Error, match=r"if costs are random, give confidence=0\.95"):
        prism_safe.learn(trap("conflict", 0.3), environment=noisy_env("tiny", 0), cost_upper=5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"confidence": 95}, "between 0 and 1"),
        ({"noise": -1}, "at least 0"),
        ({"noise": 0.3, "environment": object()}, "is for the simulator"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(prism_safe.Error, match=cause):
        prism_safe.learn(trap("conflict", 0.3), **options)


def test_a_resumed_run_ends_as_an_uninterrupted_one(tmp_path):
    problem, options = trap("conflict", 0.3), {"noise": 0.3, "cost_upper": 6}
    whole = prism_safe.learn(problem, **options)
    prism_safe.learn(problem, **options, max_episodes=100, checkpoint=(path := tmp_path / "run"))
    resumed = prism_safe.learn(problem, **options, checkpoint=path)
    assert (resumed.lower, resumed.upper, resumed.episodes) == (whole.lower, whole.upper, whole.episodes)
    with pytest.raises(prism_safe.Error, match="holds costs from the simulator with"):
        prism_safe.learn(problem, **options | {"noise": 0.1}, checkpoint=path)
    with pytest.raises(prism_safe.Error, match="differs in its use of confidence"):
        prism_safe.learn(problem, cost_upper=6, checkpoint=path)


def test_the_samples_of_another_system_are_found_out(tmp_path):
    first = learn_noisy("tiny", 0, checkpoint=(path := tmp_path / "run"))
    assert learn_noisy("skewed", 1, checkpoint=path).episodes > first.episodes  # which has the same means
    with pytest.raises(prism_safe.Error, match="costs of another system") as caught:
        learn_noisy("tiny", 2, factor=0.1, checkpoint=path)
    assert caught.value.result.lower == 0


class Fined(gymnasium.Wrapper):
    """Entering the hazard costs 2 more."""

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward - 2 * ("bad" in info["labels"]), terminated, truncated, info


@pytest.mark.parametrize("shared", [None, "s,s'"])
def test_a_cost_may_depend_on_the_successor(shared, tmp_path):
    problem, options = (
        trap("conflict", 0.3),
        {"cost_upper": 6, "cost_depends_on": shared, "checkpoint": tmp_path / "run"},
    )
    for _ in range(2):
        result = prism_safe.learn(problem, environment=Fined(PrismEnv(problem)), **options)
        assert result.status == "optimal" and result.upper == pytest.approx(2.8 + 2 * 0.24)


def test_variables_without_a_prime_say_that_it_does_not():
    problem = trap("conflict", 0.3)
    with pytest.raises(
        prism_safe.Error, match="if they depend on the successor, add x' for its x to cost_depends_on"
    ):
        prism_safe.learn(problem, environment=Fined(PrismEnv(problem)), cost_upper=6, cost_depends_on="s")
