"""Every command on models of awkward shapes, against a plain solver and the independent verifier."""

import functools
import random

import gymnasium
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

import prism_safe
from prism_safe.gym import from_env
from prism_safe.planning import search
from prism_safe.support.errors import LimitReached
from tests.shapes import SHAPES, Reference, as_prism
from tests.surface import ROOT

ROUNDING = 1e-7  # of the reference


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    @functools.cache
    def problem_and_optimum(shape, seed):
        choices = SHAPES[shape](random.Random(seed))
        reference, path = Reference(choices), tmp_path_factory.mktemp("shapes") / f"{shape}.prism"
        path.write_text(as_prism(choices))
        properties = [f'P<={reference.bound} [ F "bad" ]', 'R{"cost"}min=? [ F "end" ]']
        return prism_safe.load(path, properties=properties), reference.optimum

    return problem_and_optimum


def assert_encloses(result, optimum):
    assert result.status == "optimal"
    assert result.lower <= optimum * (1 + ROUNDING) and optimum * (1 - ROUNDING) <= result.upper


def is_confirmed(found, problem, folder):
    found.save(folder / "found.json")
    return prism_safe.verify(folder / "found.json", problem).confirmed


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_solve_closes_the_gap(generated, shape, seed, tmp_path):
    problem, optimum = generated(shape, seed)
    assert_encloses(result := prism_safe.solve(problem, randomized=True, gap=1e-5), optimum)
    assert is_confirmed(result.scheduler, problem, tmp_path)


@pytest.mark.parametrize("budget", [False, True], ids=["fixed", "budget"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shield_is_safe_and_holds_a_good_scheduler(generated, shape, budget, tmp_path):
    problem, optimum = generated(shape, 0)
    shield = prism_safe.shield(problem, budget=budget)
    assert optimum * (1 - ROUNDING) <= shield.best_inside
    assert (
        shield.best_inside <= prism_safe.solve(problem, gap=0.005).lower * 1.01
    )  # among deterministic schedulers
    assert shield.allowed_choices > shield.reachable_states
    assert is_confirmed(shield, problem, tmp_path)


@pytest.mark.parametrize("shape", SHAPES)
def test_learn_closes_the_gap_from_a_lower_bound_of_0(generated, shape):
    problem, optimum = generated(shape, 1)
    result = prism_safe.learn(problem, randomized=True, gap=0.01)
    assert_encloses(result, optimum)
    assert all(row.lower <= optimum * (1 + ROUNDING) for row in result.iterations)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_limit_that_comes_after_the_first_safe_policy_finds_a_scheduler(
    generated, shape, monkeypatch, tmp_path
):
    def limit(*_):
        raise LimitReached("enough")

    monkeypatch.setattr(search, "storm_bound", limit)
    problem, optimum = generated(shape, 0)
    result = prism_safe.solve(problem, randomized=True)
    assert result.status == "stopped" and result.upper >= optimum * (1 - ROUNDING)
    assert is_confirmed(result.scheduler, problem, tmp_path)


def test_the_bundled_lake_is_learned():
    result = prism_safe.learn(prism_safe.load(ROOT / "models" / "lake.prism"))
    assert result.status == "optimal" and 143.553327 <= result.upper <= 143.553327 * 1.002


def test_free_cycles_that_only_rare_slips_leave_are_surveyed():
    model, properties = ROOT / "models" / "lake.prism", ['P<=1e-7 [ F "bad" ]', 'R{"cost"}min=? [ F "goal" ]']
    problem = prism_safe.load(model, properties=properties, constants={"q": "0.000001"})
    result = prism_safe.learn(problem, randomized=True, max_iterations=12)
    assert_encloses(result, 98.900355)
    assert all(row.shield.risk <= 1e-7 for row in result.iterations)


def test_a_lake_without_a_horizon_gets_a_quick_scheduler_and_a_budget(tmp_path):
    env = gymnasium.make("FrozenLake-v1", desc=generate_random_map(50, p=0.93, seed=1), max_episode_steps=-1)
    problem = from_env(env, lambda s, a, successor, r: env.unwrapped.desc.flat[successor] == b"H", 0.1)
    result = prism_safe.solve(problem, randomized=True)
    assert result.status == "optimal" and 0.999 <= result.lower <= 1
    assert is_confirmed(prism_safe.shield(problem, budget=True), problem, tmp_path)


def test_a_shield_does_not_wait_for_the_search_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr("prism_safe.planning.limits._BRIEF_WORK", 0)
    shield = prism_safe.shield(prism_safe.load(ROOT / "models" / "explorer.prism"), budget=True)
    assert shield.best_inside >= 37.88
    assert "not proven best" in caplog.text and "timeout=60 lets the search go on" in caplog.text
