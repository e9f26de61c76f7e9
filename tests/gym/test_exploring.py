"""Models that are found by running a simulator."""

import itertools
import json
import pickle
import random
import runpy
import threading
from fractions import Fraction

import gymnasium
import numpy as np
import pytest

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv, Shielded, from_env


class Road(gymnasium.Env):
    """Action 0 walks one cell, and action 1 jumps two. A jump hurts with 1/4. Each step costs 1, and cell 4 pays 10."""

    action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.t = 0
        return self.x, {}

    def hurts(self):
        return self.np_random.random() < 0.25

    def step(self, action):
        self.t += 1
        hurt = bool(action and self.hurts())
        self.x = min(4, self.x + 1 + int(action))
        return self.x, 10.0 * (self.x == 4) - 1, self.x == 4, False, {"hurt": hurt, "fuel": 3 * action}


def road(**methods):
    return type("Road", (Road,), methods)()


HURT = {"labels": {"hurt": lambda step: step.info["hurt"]}, "costs": {"fuel": lambda step: step.info["fuel"]}}


def problem_of(env, *properties, **options):
    return from_env(env, properties=properties or ['P<=0.25 [ F "hurt" ]'], **HURT, **options)


def value(result):
    assert result.status == "optimal"
    return pytest.approx((result.lower + result.upper) / 2, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("properties", "horizon", "expected"),
    [
        (['P<=0 [ F "hurt" ]'], None, 6),
        (['P<=0.25 [ F "hurt" ]'], None, 7.25),  # once hurt, it may as well jump again
        (['P>=0.5 [ G !"hurt" ]'], None, 8),
        (['P>=0.5 [ G !"hurt" ]', 'R{"fuel"}<=3 [ F "done" ]'], None, 7),
        (['R{"fuel"}<=3 [ F "done" ]'], 5, 7),
        (['P<=0 [ F "hurt" ]'], 3, -3),
        (['R{"fuel"}min=? [ F "done" ]', "P>=1 [ F state=4 ]"], 3, 3),
        (['Tmin=? [ F "done" ]', 'P<=0.25 [ F "hurt" ]'], None, 2.75),
        (['R{"fuel"}max=? [ C<=1 ]'], 9, 3),
        (['R{"fuel"}max=? [ C ]'], 9, 6),
        (['Pmax=? [ !"hurt" U state=4 ]'], 3, 1),  # a hurt in the last step is no obstacle
        (['Pmax=? [ !"hurt" U state=4 ]'], 2, 0.75),
        # At the horizon, "done" holds wherever the run is.
        (['Pmin=? [ F "done" ]'], 1, 1),
        (['Pmin=? [ F "done" & state<4 ]'], 1, 1),
        (['Pmin=? [ F "done" & state<4 ]', 'P<=0.25 [ F "hurt" ]'], 2, 0.75),
        (['Pmax=? [ F "done" & state=3 ]'], 2, 1),
        (['Pmax=? [ F<=1 "done" ]'], 2, 0),
        (['Pmin=? [ !"hurt" U "done" ]'], 2, 0.75),  # a hurt in the last step comes with "done"
    ],
)
def test_labels_costs_and_properties(properties, horizon, expected, tmp_path):
    problem = problem_of(Road(), *properties, horizon=horizon)
    result = prism_safe.solve(problem)
    assert value(result) == expected
    result.scheduler.save(tmp_path / "best.json")
    assert prism_safe.verify(tmp_path / "best.json", problem)


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        (['P<=0.25 [ F "hurt" ]'], 7.25),
        (['R{"fuel"}min=? [ F "done" ]', 'T<=3 [ F "done" ]'], 3),
        (['Tmin=? [ F "done" ]', 'P<=0 [ F "hurt" ]'], 4),
        (['R{"reward"}min=? [ F "done" ]'], 6),
    ],
)
def test_learn_needs_no_mapping(properties, expected):
    problem = problem_of(Road(), *properties, state=lambda env: {"x": env.x})
    for environment in Road(), gymnasium.wrappers.RecordEpisodeStatistics(Road()), PrismEnv(problem), None:
        assert value(prism_safe.learn(problem, environment=environment)) == expected


def test_files_and_guards_have_the_users_names(tmp_path):
    problem = problem_of(
        Road(), 'P<=0 [ F "hurt" & cell<4 ]', state=lambda env: {"cell": env.x, "far": env.x > 2}
    )
    shield = prism_safe.shield(pickle.loads(pickle.dumps(problem)))
    for name in "shield.json", "guard.py":
        shield.save(tmp_path / name)
    shield.report(tmp_path / "shield.html", plot="cell")
    first = json.loads((tmp_path / "shield.json").read_text())[0]
    assert first["s"] == {"cell": 0, "far": False, "hurt": False, "done": False}
    assert (
        prism_safe.verify(tmp_path / "shield.json", problem)
        and "cell=2" in (tmp_path / "shield.html").read_text()
    )
    guard = runpy.run_path(str(tmp_path / "guard.py"))["Guard"]()
    guard.reset({"cell": 0, "far": False})
    guard.step("0", {"cell": 1, "far": False})
    assert guard.allowed() == ["0"] and shield.allowed({"cell": 2, "far": False}) == ["0", "1"]


def test_shielded_tells_steps_apart_by_their_labels():
    safe = Shielded(Road(), prism_safe.shield(problem_of(Road()), budget=True))
    seen = set()
    for seed in range(30):
        safe.reset(seed=seed)
        info = safe.step(1)[4]
        seen.add((info["hurt"], info["phase"], tuple(info["action_mask"])))
    assert seen == {(False, 0, (1, 0)), (True, 1, (1, 1))}


@pytest.mark.parametrize(
    "name", ["FrozenLake-v1", "Taxi-v4" if "Taxi-v4" in gymnasium.registry else "Taxi-v3"]
)
def test_exploring_gives_the_model_of_the_table(name):
    env = gymnasium.make(name)
    listed = from_env(env).model
    explored = from_env(env, state=lambda env: {"state": env.unwrapped.s}).model
    assert listed.origin.is_table and not explored.origin.is_table
    assert explored.starts == listed.starts and explored.origin.horizon == listed.origin.horizon
    assert all((explored.variables[key] == values).all() for key, values in listed.variables.items())
    assert all(explored.mdp.successors(c) == listed.mdp.successors(c) for c in range(listed.mdp.choices))
    assert (explored.outcome_rewards == listed.outcome_rewards).all()


def test_a_table_takes_labels_and_is_explored_only_for_what_it_lacks():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False)
    for label, is_table in [
        (lambda step: step.successor == 4, True),
        (lambda step: step.successor == 4 and step.info["prob"] == 1, False),
        (lambda step: env.unwrapped.s == 4, False),
    ]:
        env.reset(seed=0)
        problem = from_env(env, labels={"ice": label}, properties=['P>=1 [ F "ice" ]'], horizon=7)
        assert problem.model.origin.is_table == is_table
        assert prism_safe.solve(problem).scheduler.distribution({"state": 4, "_steps": 1}, phase=3)


def test_the_environment_is_left_as_it_was(tmp_path):
    class Busy(Road, gymnasium.utils.EzPickle):
        def step(self, action):
            self.history.append(action)
            self.log.write("step")
            return super().step(self.action_space.sample() if self.np_random.random() < 0.5 else action)

    with (tmp_path / "log").open("w") as log:
        env = gymnasium.wrappers.TimeLimit(core := Busy(), 10)
        core.history, core.log, core.lock = [], log, threading.Lock()
        env.reset(seed=3)
        env.step(0)
        before = [dict(vars(layer)) for layer in (env, core)], core.np_random.bit_generator.state
        globally = random.getstate()
        model = problem_of(env).model
        assert ([vars(layer) for layer in (env, core)], core.np_random.bit_generator.state) == before
        assert core.history == [0] and log.tell() == 4 and random.getstate() == globally
    assert [p for _, p in model.mdp.successors(0)] == [Fraction(3, 4), Fraction(1, 16), Fraction(3, 16)]


def test_arrays_keep_their_views_and_large_ones_may_change():
    class Field(Road):
        def __init__(self):
            self.cells = np.zeros(5000, np.int64)
            self.first = self.cells[:2]

        def reset(self, **options):
            self.cells[:] = 0
            return super().reset(**options)

        def step(self, action):
            self.first[0] += action
            return super().step(action)

    model = problem_of(Field(), state=lambda env: {"x": env.x, "jumps": env.cells[0]}).model
    assert model.variables["jumps"].max() == 2


class Key(Road):
    """A jump from the start picks up a key, without which the last cell hurts."""

    def reset(self, **options):
        self.inventory = {"key": False}
        return super().reset(**options)

    def step(self, action):
        self.inventory["key"] |= bool(self.x == 0 and action)
        *result, info = super().step(action)
        return *result, info | {"hurt": self.x == 4 and not self.inventory["key"]}


class Trap(Road):
    """A reset hides a trap, in one episode of a thousand."""

    def reset(self, **options):
        result = super().reset(**options)
        self.trap = self.np_random.choice([False, True], p=[0.999, 0.001])
        return result

    def hurts(self):
        return self.trap and self.x == 3


class Waiting(Road):
    """Action 0 stays in cell 2. From the 500th step on, a jump from there is more dangerous."""

    def step(self, action):
        self.x -= self.x == 2 and not action
        return super().step(action)

    def hurts(self):
        return self.np_random.random() < (0.26 if self.t >= 500 and self.x == 2 else 0.25)


class Bet(Road):
    def reset(self, **options):
        result = super().reset(**options)
        self.card = self.np_random.integers(2)
        return result

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + (action == self.card), *rest


@pytest.mark.parametrize(
    ("kind", "attribute"), [(Key, "inventory"), (Trap, "trap"), (Waiting, "t"), (Bet, "card")]
)
def test_what_the_state_leaves_out_is_named(kind, attribute):
    with pytest.raises(Error, match=rf"leaves out something that matters: {kind.__name__}\.{attribute}\. "):
        problem_of(kind(), horizon=600)


def test_with_all_that_matters_it_is_read():
    problem = problem_of(Key(), 'P<=0 [ F "hurt" ]', state=lambda env: {"x": env.x, **env.inventory})
    assert value(prism_safe.solve(problem)) == 8
    assert value(prism_safe.solve(problem_of(Waiting(), horizon=499))) == 7  # walk, jump over cell 2, walk


def test_a_reward_that_the_state_does_not_fix_gives_a_notice_and_a_shield(caplog):
    class Hurry(Road):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - self.t / 10, *rest

    assert prism_safe.shield(problem_of(Hurry(), 'P<=0 [ F "hurt" ]')).allowed({"state": 2}) == ["0"]
    assert caplog.text.count("rewards of Hurry also depend on Hurry.t") == 1
    with pytest.raises(Error, match="the state does not fix this reward"):
        problem_of(Hurry(), 'R{"reward"}<=5 [ F "done" ]')
    with pytest.raises(Error, match=r"matters: Hurry\.t"):
        from_env(Hurry(), costs={"time": lambda step: step.reward})


def reseeding(self, seed=None, options=None):
    return Road.reset(self, seed=7)


def remembering(self, seed=None, options=None):
    self.episodes = getattr(self, "episodes", 0) + 1
    Road.reset(self, seed=seed)
    self.x = int(self.episodes > 20)
    return self.x, {}


OUTSIDE = itertools.count()


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        (
            {"hurts": lambda _: random.random() < 1e-9},
            r"Python's global random, at .*test_exploring\.py:\d+ in <lambda>",
        ),
        (
            {"hurts": lambda _: np.random.rand() < 1e-9},
            r"global numpy\.random, at .*test_exploring\.py:\d+ in <lambda>",
        ),
        ({"reset": reseeding}, r"a generator with a seed of its own, at .*test_exploring\.py:\d+ in hurts"),
        (
            {"hurts": lambda self: self.np_random.normal() > 1},
            r"normal, which is continuous, at .*test_exploring",
        ),
        ({"hurts": lambda _: next(OUTSIDE) % 3 == 0}, "does not repeat itself|leaves out"),
        ({"reset": remembering}, r"later episodes of Road do not start as the first does.*Road\.episodes"),
        ({"hurts": lambda _: 1 / 0}, r"Road\.step\(1\) raised ZeroDivisionError.* in state \(state=0\)"),
        ({"step": lambda *_: (1, np.ones(2), True, False, {})}, "one finite number"),
        ({"step": lambda *_: (0.5, 0, True, False, {})}, "has to be discrete; describe it.* state="),
        ({"step": lambda *_: (1, 0, True, False, {})}, 'the label "hurt" raised KeyError'),
        ({"action_space": gymnasium.spaces.Box(0, 1)}, "has to be Discrete"),
    ],
)
def test_what_has_no_exact_model_is_refused(methods, cause):
    with pytest.raises(Error, match=cause):
        problem_of(road(**methods))


def test_other_generators_without_a_seed_are_enumerated_too():
    kept = road(hurts=lambda self: self.rng.random() < 0.25)
    kept.rng = np.random.default_rng(1)
    for env in kept, road(hurts=lambda _: np.random.default_rng().random() < 0.25):
        assert value(prism_safe.solve(problem_of(env))) == 7.25


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"labels": ["hurt"]}, "labels has to map names to functions"),
        ({"labels": {"done": bool}}, '"done" is taken'),
        ({"costs": {"reward": float}}, '"reward" is taken'),
        ({"state": lambda env: {"my x": env.x}}, "cannot be the name of a variable"),
        ({"state": lambda env: {"x": env.x or None}, "properties": ["Pmax=? [ F y=1 ]"]}, "unknown name 'y'"),
        (
            {"state": lambda env: {"x": None if env.x else 0}},
            "x is None in one state and a whole number in another",
        ),
        ({"properties": ['P<=0.1 [ F "lava" ]']}, 'unknown label "lava"'),
        ({"properties": ["Tmin=? [ F state=4 ]"], "horizon": 3}, "may end after 3 steps without this goal"),
        ({"properties": ["Rmax=? [ C ]"]}, 'write F "done"'),
        ({"max_states": 3}, "more than 3 states"),
        ({"timeout": 0}, "time limit"),
    ],
)
def test_bad_arguments_and_limits(options, cause):
    with pytest.raises(Error, match=cause):
        from_env(Road(), **options)


def test_a_limit_of_its_own_is_the_horizon_and_another_truncation_ends_the_episode(caplog):
    def limited(self, action):
        observation, reward, terminated, _, info = Waiting.step(self, action)
        return observation, reward, terminated, self.t >= 40 or self.x == 3, info

    env = type("Limited", (Waiting,), {"step": limited})()
    model = problem_of(env).model
    assert model.origin.horizon == 40 and "truncates its episodes after 40 steps" in caplog.text
    assert model.variables["done"][model.variables["state"] == 3].all()


class Slippery(Road):
    """In every third episode a step goes back, and every tenth starts further on."""

    episodes = -1

    def reset(self, **options):
        super().reset(**options)
        self.episodes += 1
        self.x = int(self.episodes % 10 == 9)
        return self.x, {}

    def step(self, action):
        self.x -= self.episodes % 3 == 0 and self.t == 1
        return super().step(action)


@pytest.mark.parametrize("budget", [False, True])
def test_a_surprise_can_truncate_the_episode(budget):
    shield = prism_safe.shield(problem_of(Road(), 'P<=0 [ F "hurt" ]'), budget=budget)
    safe, ends = Shielded(Slippery(), shield, on_unknown="truncate", observe_budget=budget), []
    with pytest.warns(RuntimeWarning, match="truncated, and counted") as caught:
        for _ in range(20):
            _, info = safe.reset()
            terminated = truncated = False
            while not (terminated or truncated):
                assert info["action_mask"].any()
                observation, _, terminated, truncated, info = safe.step(1)
            assert (
                observation in safe.observation_space
                and truncated == info["unknown"]
                and not info.get("hurt")
            )
            ends.append(truncated)
    assert np.flatnonzero(ends).tolist() == [0, 3, 6, 9, 12, 15, 18, 19]
    assert (len(caught), safe.unknown_episodes) == (1, 8)
    strict = Shielded(Slippery(), shield)
    strict.reset()
    strict.step(0)
    with pytest.raises(Error, match="rules out"):
        strict.step(0)
