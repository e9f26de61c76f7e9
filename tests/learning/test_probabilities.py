"""Learning the probabilities, against the values of `tests/crossings.py`."""

import csv
import itertools

import gymnasium
import pytest

import prism_safe
from prism_safe.evidence.evidence import Contradiction
from tests import crossings
from tests.crossings import System, ranged
from tests.surface import COST, at_most, from_text

TIED = {"learn_probabilities": True, "probability_depends_on": []}
KNOWN = {"cost_lower": "cost", "cost_upper": "cost"}


class Counting(gymnasium.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return super().step(action)


def steps_in(log):
    with log.open() as file:
        return sum(int(row["count"]) for row in csv.DictReader(file))


@pytest.mark.parametrize(("seed", "randomized"), [(0, False), (1, True), (2, True)])
def test_shields_are_safe_and_bounds_true_in_the_real_system(seed, randomized):
    system = System(seed)
    result, shields = crossings.learned(
        system, seed, randomized=randomized, probability_depends_on=[], max_episodes=3000
    )
    assert crossings.faults(system, result, shields, randomized) == (False, False)
    first, last = result.iterations[0], result.iterations[-1]
    assert last.upper - last.lower < (first.upper - first.lower) / 2
    assert all(before.width >= after.width for before, after in itertools.pairwise(result.iterations))
    assert result.safety_confidence == result.shield.safety_confidence == 0.95


def test_the_check_of_faults_can_fail():
    system = System(0)
    system.p["ford"] = 0.5
    result = prism_safe.learn(ranged(0.5), max_iterations=1)
    assert crossings.faults(system, result, [result.shield], False) == (True, True)


def test_verify_confirms_the_final_shield_from_the_exported_counts_alone(tmp_path):
    system, log, file = System(0), tmp_path / "steps.csv", tmp_path / "shield.json"
    system.p["ford"] = 0.015  # three fords are safe, but not for the ranges as they were written
    environment = Counting(system.environment())
    result = prism_safe.learn(ranged(), environment=environment, export_data=log, **TIED)
    result.shield.save(file)
    assert result.status == "optimal" and result.scheduler.distribution({"at": 0, "wet": False}) == {
        "ford": 1
    }
    assert steps_in(log) == environment.steps
    assert prism_safe.verify(file, ranged(), data=log) and not prism_safe.verify(file, ranged())


@pytest.mark.parametrize("options", [{}, {"noise": 0.2, "cost_depends_on": []}])
def test_the_simulator_draws_one_system_from_the_seed(options):
    results = [prism_safe.learn(ranged(), seed=seed, gap=0.3, **TIED, **options) for seed in (0, 0, 1)]
    assert all(one.status == "optimal" and one.lower <= one.true_cost <= one.upper for one in results)
    assert results[0].true_cost == results[1].true_cost != results[2].true_cost


def test_under_a_tolerance_the_simulator_follows_the_model():
    problem = System(3).problem()
    result = prism_safe.learn(problem, tolerance=0.5, randomized=True, gap=0.1, **TIED, **KNOWN)
    mixes = [result.scheduler.distribution({"at": at, "wet": False}) for at in range(3)]
    assert result.true_cost == pytest.approx(System(3).totals(mixes)[0])
    assert result.lower <= System(3).optimum(True) <= result.upper


def test_a_resumed_simulation_ends_as_an_unbroken_one(tmp_path):
    options = TIED | {"gap": 0.2, "checkpoint": tmp_path / "run.jsonl"}
    whole = prism_safe.learn(ranged(), **options | {"checkpoint": None})
    assert prism_safe.learn(ranged(), max_iterations=2, **options).status == "stopped"
    resumed = prism_safe.learn(ranged(), **options)
    assert (resumed.lower, resumed.upper, resumed.episodes) == (whole.lower, whole.upper, whole.episodes)
    for other in (
        {"seed": 1},
        {"probability_depends_on": None},
        {"learn_probabilities": False, "probability_depends_on": None},
    ):
        with pytest.raises(prism_safe.Error, match="give a new file name"):
            prism_safe.learn(ranged(), **options | other)


def test_a_checkpoint_loses_no_step_of_an_environment(tmp_path):
    environment, log = Counting(System(1).environment()), tmp_path / "steps.csv"
    options = TIED | {"environment": environment, "checkpoint": tmp_path / "run.jsonl", "gap": 0.001}
    for deployments in 2, 4, 5:
        prism_safe.learn(ranged(), max_iterations=deployments, export_data=log, **options)
    assert steps_in(log) == environment.steps


def test_a_system_outside_the_ranges_is_an_error_that_withdraws_the_verdict():
    system = System(0)
    system.p["missed"] = 0.9
    with pytest.raises(Contradiction, match=r"contradict the ranges.*action \[ferry\]") as raised:
        prism_safe.learn(ranged(), environment=system.environment(), forbid="ford", gap=0.001, **TIED)
    assert raised.value.result.status == "stopped"


def test_learning_does_not_begin_if_no_scheduler_is_safe_for_the_ranges():
    result = prism_safe.learn(ranged(), forbid=["bridge", "ferry"], **TIED)
    assert (result.status, result.episodes) == ("infeasible", 0) and "cannot begin safely" in result.reason
    assert result.lower <= 3  # three fords are safe in some of the systems
    text = (
        crossings.ranged_text()
        .replace("[bridge] at<3", "[bridge] at<2")
        .replace("[ferry]  at<3", "[ferry] at<2")
    )
    assert "0.08" in prism_safe.learn(from_text(text, at_most(0.05), COST), **TIED).reason


def test_a_choice_that_is_too_risky_to_try_is_learned_where_it_is_harmless():
    text = """mdp module m
      at : [0..3] init 0; hurt : bool init false;
      [train] at=0 -> (at'=1);
      [go]    at<2 -> (at'=2);
      [jump]  at=1 -> [0.01,0.4]:(at'=2) + [0.6,0.99]:(at'=0);
      [jump]  at=2 -> [0.01,0.4]:(at'=3)&(hurt'=true) + [0.6,0.99]:(at'=3);
      [climb] at=2 -> (at'=3);
      [rest]  at=3 -> true;
    endmodule label "goal" = at=3; label "bad" = hurt;
    rewards "cost" [train] true : 5; [go] true : 1; [jump] true : 1; [climb] true : 20; endrewards"""
    real = from_text(text.replace("[0.01,0.4]", "0.02").replace("[0.6,0.99]", "0.98"), at_most(0.1), COST)
    result = prism_safe.learn(
        from_text(text, at_most(0.1), COST), environment=prism_safe.gym.PrismEnv(real), **TIED, **KNOWN
    )
    assert result.status == "optimal" and result.upper == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"probability_depends_on": "at"}, "add data"),
        ({"safety_confidence": 1, "learn_probabilities": True}, "between 0 and 1"),
        ({"export_data": "steps.csv"}, "learn_probabilities"),
        ({"export_data": "steps.txt", "learn_probabilities": True}, r"\.csv"),
        ({"method": "paper"}, "exact probabilities"),
    ],
)
def test_options_that_do_not_go_together_are_named(options, words):
    with pytest.raises(prism_safe.Error, match=words):
        prism_safe.learn(ranged(), **options)
