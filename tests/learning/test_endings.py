"""Whatever ends a run in the user's environment, its episodes are kept, and its bounds are that environment's."""

import json
import math
import shutil
import signal

import gymnasium
import numpy as np
import pytest

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv
from prism_safe.learning.run import Run
from tests.surface import CONFLICT, COST, JANITOR, ROOT, at_most, cli, finish, from_text, python, trap

SIGNALLED = """
import os, sys, time, gymnasium, prism_safe
from prism_safe.gym import PrismEnv

class Signalling(gymnasium.Wrapper):
    episodes = 0
    def reset(self, **given):
        self.episodes += 1
        time.sleep(1 if self.episodes == 40 else 0)
        if self.episodes == 50:
            os.kill(os.getpid(), int(sys.argv[3]))
        return super().reset(**given)

problem = prism_safe.load(sys.argv[1])
try:
    prism_safe.learn(problem, environment=Signalling(PrismEnv(problem)), checkpoint=sys.argv[2], synthesis="numeric")
except prism_safe.Interrupted as interrupted:
    print(interrupted.result.episodes)
"""


class Changing(gymnasium.Wrapper):
    """Counts its episodes, and from one on passes each reward through a function."""

    def __init__(self, problem, change=lambda reward: reward, start=0):
        super().__init__(PrismEnv(problem))
        self.change, self.start, self.episodes = change, start, 0

    def reset(self, **given):
        self.episodes += 1
        return super().reset(**given)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, self.change(reward) if self.episodes >= self.start else reward, *rest


@pytest.fixture(scope="module")
def janitor():
    return prism_safe.load(JANITOR)


def records(path):
    return [json.loads(line)["record"] for line in path.read_text().splitlines()[1:]]


@pytest.mark.parametrize(
    ("number", "kept"), [(signal.SIGTERM, 50), (signal.SIGHUP, 50), (signal.SIGKILL, 40)]
)
def test_a_signal_loses_no_episode_and_a_kill_only_the_latest(janitor, tmp_path, number, kept):
    ended = finish(python("-c", SIGNALLED, JANITOR, path := tmp_path / "run", int(number)))
    assert (ended.code, ended.out) == ((-number, "") if number == signal.SIGKILL else (0, "50\n"))
    saved, world = records(path)[-1]["iteration"]["episodes"], Changing(janitor)
    assert kept <= saved <= 50
    resumed = prism_safe.learn(
        janitor, environment=world, checkpoint=path, max_episodes=100, synthesis="numeric"
    )
    assert (resumed.episodes, world.episodes) == (100, 100 - saved)


def test_a_deployment_that_is_saved_in_many_parts_is_read_whole(janitor, tmp_path, monkeypatch):
    monkeypatch.setattr("prism_safe.learning.episodes.external._SECONDS_UNSAVED", 0)
    monkeypatch.setattr("prism_safe.learning.episodes.external._SECONDS_UNWATCHED", 0)
    options = {"checkpoint": tmp_path / "run", "max_iterations": 1, "synthesis": "numeric"}
    first = prism_safe.learn(janitor, environment=Changing(janitor), max_episodes=8, **options)
    assert (
        len(records(tmp_path / "run")) > 50 and max(len(r["choices"]) for r in records(tmp_path / "run")) == 8
    )
    # One more episode repeats the first, since the seed is the same.
    again = prism_safe.learn(janitor, environment=Changing(janitor), max_episodes=9, **options)
    assert (again.lower, again.upper) == (first.lower, first.upper)


def out_of_order(_reward):
    raise ConnectionError("the robot is gone")


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        (out_of_order, ConnectionError, "the robot is gone"),
        (lambda reward: reward * (1 - 1e-4), Error, "if costs are random"),
        (lambda reward: -math.inf, Error, "costs inf, outside its bounds"),
        (lambda reward: math.nan, Error, "costs nan, outside its bounds"),
        (lambda reward: None, Error, "has to be one number"),
    ],
)
def test_an_error_carries_the_result_and_leaves_a_checkpoint(janitor, tmp_path, change, kind, message):
    options = {"checkpoint": tmp_path / "run", "synthesis": "numeric"}
    unlearned = prism_safe.learn(janitor, max_episodes=0)
    with pytest.raises(kind, match=message) as caught:
        prism_safe.learn(janitor, environment=Changing(janitor, change, start=100), **options)
    result = caught.value.result
    assert (result.status, result.episodes) == ("stopped", 100) and message in result.reason
    assert result.lower <= 76.619345 <= result.upper < unlearned.upper and result.risk <= 0.1
    assert (
        prism_safe.learn(janitor, environment=Changing(janitor), max_episodes=150, **options).episodes == 150
    )


@pytest.mark.parametrize("single", [np.float32, lambda reward: float(np.float32(reward))])
def test_a_reward_in_single_precision_meets_its_bound(single):
    problem = trap("conflict", 0.3)
    world = Changing(problem, lambda reward: single(reward / 10))
    assert prism_safe.learn(problem, environment=world, cost_upper=0.4).upper == pytest.approx(0.28)
    with pytest.raises(Error, match="outside its bounds"):
        prism_safe.learn(problem, environment=world, cost_upper=0.39999)


@pytest.mark.parametrize("first", ["simulator", "environment"])
def test_a_checkpoint_says_where_its_costs_came_from(tmp_path, first):
    problem, path = trap("conflict", 0.3), tmp_path / "run"
    worlds = [None, PrismEnv(problem)][:: 1 if first == "simulator" else -1]
    prism_safe.learn(problem, environment=worlds[0], checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(Error, match=f"holds costs from the {first}"):
        prism_safe.learn(problem, environment=worlds[1], checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("edit", ["[a] true : 1", "[b] true : 4", "[d] true : 3"])
def test_resumed_costs_are_tried_against_the_environment(tmp_path, edit):
    problem, path = trap("conflict", 0.3), tmp_path / "run"
    prism_safe.learn(problem, environment=PrismEnv(problem), checkpoint=path, cost_upper=8)
    other = from_text(CONFLICT.read_text().replace(edit, f"{edit} / 2"), at_most(0.3), COST)
    with pytest.raises(Error, match=r"costs of another system: action \[" + edit[1]) as caught:
        prism_safe.learn(problem, environment=PrismEnv(other), checkpoint=path, cost_upper=8)
    assert caught.value.result.lower == 0 and caught.value.result.upper >= 8
    same = Changing(problem)
    assert prism_safe.learn(problem, environment=same, checkpoint=path, cost_upper=8).status == "optimal"
    assert same.episodes > 0


def test_a_checkpoint_that_names_no_source_is_tried_too(tmp_path):
    problem = prism_safe.load(ROOT / "tests" / "data" / "formats" / "river.prism")
    path = shutil.copy(ROOT / "tests" / "data" / "formats" / "checkpoint.jsonl", tmp_path)
    with pytest.raises(Error, match="costs of another system"):
        prism_safe.learn(problem, environment=Changing(problem, lambda reward: reward / 2), checkpoint=path)
    assert prism_safe.learn(problem, environment=Changing(problem), checkpoint=path).upper == pytest.approx(9)
    assert json.loads((tmp_path / "checkpoint.jsonl").read_text().splitlines()[0])["format"] == 2


def test_costs_that_cannot_be_tried_prove_nothing(tmp_path):
    problem, options = trap("conflict", 0.3), {"checkpoint": tmp_path / "run", "cost_upper": 8}
    first = prism_safe.learn(problem, environment=PrismEnv(problem), **options)
    doubled = Changing(problem, lambda reward: 2 * reward)
    result = prism_safe.learn(problem, environment=doubled, max_episodes=first.episodes, **options)
    assert (result.status, doubled.episodes) == ("stopped", 0) and result.lower <= 5.6 <= result.upper


@pytest.mark.parametrize(("failure", "code"), [(MemoryError, 3), (ZeroDivisionError, 2)])
def test_what_was_found_before_a_failure_is_reported_and_exported(
    janitor, tmp_path, monkeypatch, failure, code
):
    def check_limits(run):
        if run.iterations:
            raise failure

    monkeypatch.setattr(Run, "check_limits", check_limits)
    ended = cli(JANITOR, "--synthesis", "numeric", "--json", "--export-scheduler", tmp_path / "s.json")
    assert (ended.code, ended.json["status"], len(ended.json["iterations"])) == (code, "stopped", 1)
    assert ended.json["lower"] <= 76.619345 <= ended.json["upper"] and "Traceback" not in ended.err
    assert prism_safe.verify(tmp_path / "s.json", janitor)
