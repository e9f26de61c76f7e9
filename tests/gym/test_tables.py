"""Problems from the tables of environments."""

import math
import pickle
from fractions import Fraction

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import prism_safe
from prism_safe.building.explorer import as_rational
from prism_safe.gym import Shielded, from_env
from tests.surface import trap

# Walking earns 1. Jumping earns 10 with 3/4; else it hurts, costs 2, and the jumper is back at the start.
JUMP = {0: {0: [(1.0, 1, 1.0, True)], 1: [(0.75, 1, 10.0, True), (0.25, 0, -2.0, False)]}}


class Tabled(gymnasium.Env):
    """It has a table `P`, and follows `truth`."""

    def __init__(self, table=JUMP, starts=(1.0, 0.0), truth=None):
        self.P, self.initial_state_distrib, self._truth = table, starts, truth or table
        self.observation_space, self.action_space = gymnasium.spaces.Discrete(3), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = int(self.np_random.choice(len(self.initial_state_distrib), p=self.initial_state_distrib))
        return self.s, {}

    def step(self, action):
        outcomes = self._truth[self.s][action]
        _, self.s, reward, done = outcomes[self.np_random.choice(len(outcomes), p=[o[0] for o in outcomes])]
        return self.s, reward, done, False, {}


def hurts(state, action, successor, reward):
    return reward < 0


def lake(**arguments):
    env = gymnasium.make("FrozenLake-v1", **arguments)
    return env, from_env(env, lambda s, a, successor, r: env.unwrapped.desc.flat[successor] == b"H", 0.05)


@pytest.mark.parametrize(
    ("risk", "horizon", "optimum"),
    [
        (0.25, None, 7 / 0.75),  # jump until it works
        (0.2, None, 1),
        (0.25, 1, 7),
        (0.25, 2, 7 + 7 / 4),
    ],
)
def test_rewards_and_hazards_belong_to_transitions(risk, horizon, optimum):
    problem = from_env(Tabled(), hurts, risk, horizon=horizon)
    results = (
        prism_safe.solve(problem),
        prism_safe.learn(problem),
        prism_safe.learn(problem, environment=Tabled()),
    )
    assert [(result.status, pytest.approx(optimum, rel=1e-3) == result.lower) for result in results] == [
        ("optimal", True)
    ] * 3


def test_learning_sees_the_environments_rewards_and_not_the_tables():
    truth = {0: {**JUMP[0], 0: [(1.0, 1, 9.5, True)]}}
    result = prism_safe.learn(from_env(Tabled(), hurts, 0.25), environment=Tabled(truth=truth))
    assert result.lower == pytest.approx(9.5) and result.scheduler.distribution({"state": 0}) == {"0": 1}


def test_the_time_limit_is_the_horizon_and_the_starts_are_drawn():
    table = {**JUMP, 2: {0: [(1.0, 0, 0.0, False)]}}
    env = gymnasium.wrappers.TimeLimit(Tabled(table, starts=(0.25, 0, 0.75)), 2)
    assert prism_safe.solve(from_env(env)).lower == pytest.approx(0.25 * 8.75 + 0.75 * 7)
    assert prism_safe.solve(from_env(env, horizon=math.inf)).lower == pytest.approx(7 / 0.75)


@pytest.mark.parametrize(("slippery", "risk", "optimum"), [(False, 0, -13), (True, 0.05, -64.709176)])
def test_cliff_walking(slippery, risk, optimum):
    env = gymnasium.make("CliffWalking-v1", is_slippery=slippery)
    result = prism_safe.learn(from_env(env, lambda s, a, t, r: r == -100, risk), environment=env, gap=0.01)
    assert result.status == "optimal" and result.lower - 1e-5 <= optimum <= result.upper + 1e-5


def test_a_shield_for_the_lake_is_saved_verified_and_keeps_a_random_agent_safe(tmp_path):
    env, problem = lake(max_episode_steps=20)
    for extension in ("json", "csv", "txt", "drn"):
        (shield := prism_safe.shield(pickle.loads(pickle.dumps(problem)))).save(
            tmp_path / f"lake.{extension}"
        )
    assert prism_safe.verify(tmp_path / "lake.json", problem).risk <= 0.05
    prism_safe.solve(problem).report(tmp_path / "lake.html")
    assert "FrozenLake-v1" in (tmp_path / "lake.html").read_text()
    safe, falls = Shielded(env, shield), 0
    for episode in range(200):
        _, over = safe.reset(seed=episode), False
        while not over:
            state, _, terminated, truncated, _ = safe.step(episode % 4)
            over = terminated or truncated
        falls += env.unwrapped.desc.flat[state] == b"H"
    assert falls <= 20  # without the shield, three of these four agents nearly always fall


def test_a_guard_on_the_state_restricts_an_action():
    assert prism_safe.solve(from_env(Tabled()), forbid='1:state=0 & !"hazard"').lower == pytest.approx(1)


@pytest.mark.parametrize(
    ("number", "meant"),
    [
        (0.33333333333333337, Fraction(1, 3)),
        ((1 - 0.9) / 2, Fraction(1, 20)),
        (np.float32(0.1), Fraction(1, 10)),
        (float(np.float32(1 / 3)), Fraction(1, 3)),
        (1e-9, Fraction(1, 10**9)),
        (0.3333333, Fraction(3333333, 10**7)),
    ],
)
def test_floats_become_the_rationals_that_they_stand_for(number, meant):
    assert as_rational(number) == meant


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: from_env(gymnasium.make("CartPole-v1")), r"continuous draw.*cartpole\.py:\d+ in reset"),
        (lambda: from_env(Tabled({0: {0: [(0.9, 1, 0, True)]}})), r"Tabled.P\[0\]\[0\] sum to 0.9, not 1"),
        (lambda: from_env(Tabled({0: {0: [(1, 1, 0)]}})), "has to be a list of .probability, successor"),
        (lambda: from_env(Tabled({0: {0: [(-1, 1, 0, True), (2, 0, 0, True)]}})), "no negative probability"),
        (lambda: from_env(Tabled({0: {0: [(1, 1, math.nan, True)]}})), "not finite"),
        (lambda: from_env(Tabled({0: {0: [(1, 2, 0, False)]}})), "no transitions for state 2"),
        (lambda: from_env(Tabled({0: {0: [(1, 0, 0, False)]}})), "never terminates.*horizon"),
        (lambda: from_env(Tabled(starts=(0.5, 0.2))), "initial_state_distrib sum to 0.7"),
        (lambda: from_env(Tabled(), hurts), "together"),
        (
            lambda: prism_safe.learn(from_env(Tabled()), environment=Tabled(), cost_depends_on="state"),
            "add state' to",
        ),
        (lambda: from_env(Tabled(), hurts, 2), "from 0 to 1"),
        (lambda: from_env(Tabled(), horizon=0.5), "positive whole number"),
        (
            lambda: prism_safe.learn(
                from_env(Tabled()), environment=gymnasium.wrappers.TransformReward(Tabled(), lambda r: 2 * r)
            ),
            "outside its bounds -2 and 10; widen them with cost_lower and cost_upper",
        ),
    ],
)
def test_what_is_wrong_comes_with_advice(make, cause):
    with pytest.raises(prism_safe.Error, match=cause):
        make()


SLIPPERY = {0: {**JUMP[0], 1: [(0.4, 1, 10.0, True), (0.6, 0, -2.0, False)]}}


def test_learn_stops_if_the_probabilities_must_be_off():
    result = prism_safe.learn(
        from_env(Tabled(), hurts, 0.25), environment=Tabled(truth=SLIPPERY), confidence=0.95
    )
    assert result.status == "stopped" and "probabilities of Tabled must be off" in result.reason
    assert result.episodes < 200


def jumps(env, episodes):
    for episode in range(episodes):
        env.reset(seed=episode)
        while not env.step(1)[2]:
            pass


@pytest.mark.filterwarnings("error")
def test_shielded_warns_once_if_they_are_off_and_else_not():
    shield = prism_safe.shield(from_env(Tabled(), hurts, 0.25))
    jumps(Shielded(Tabled(), shield), 1000)  # whose risk is exactly the bound
    with pytest.warns(RuntimeWarning, match="more than chance allows") as caught:
        jumps(Shielded(Tabled(truth=SLIPPERY), shield), 200)
    assert len(caught) == 1


def test_learn_says_if_most_episodes_are_truncated(caplog):
    env = gymnasium.make("CliffWalking-v1", max_episode_steps=3)
    prism_safe.learn(from_env(env, horizon=math.inf), environment=env, max_episodes=64)
    assert caplog.text.count("episodes were truncated before the goal, the last after 3 steps") == 1


def test_a_problem_is_made_by_gymnasium_and_shows_itself():
    env = gymnasium.make("prism_safe.gym:PrismEnv-v0", problem=trap("conflict", 0.3), render_mode="ansi")
    check_env(env.unwrapped)
    env.reset(seed=0)
    assert env.render() == "(s=0)\nactions: a, b\n"


def test_init_holds_in_each_start_state():
    env = gymnasium.make("FrozenLake-v1", desc=["SFS", "FFG"])
    model = from_env(env).model
    assert sorted(model.variables["state"][model.where('"init"')].tolist()) == [0, 2]


@pytest.mark.parametrize(("low", "is_believed"), [(0, True), (0.1, False)])
def test_an_outcome_that_never_happens_fits_a_range_from_0(low, is_believed):
    class Steady(gymnasium.Env):
        observation_space, action_space = gymnasium.spaces.Discrete(3), gymnasium.spaces.Discrete(1)

        def __init__(self):
            self.P = {s: {0: [((0.8, 1), 1, 0.0, True), ((low, 0.2), 2, 0.0, True)]} for s in range(3)}
            self.initial_state_distrib = [1, 0, 0]

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            return 1, 0.0, True, False, {}

    assert from_env(Steady()).model.origin.is_table == is_believed
