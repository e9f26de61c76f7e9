"""Wrappers that change an environment are named, and those that only watch or rename keep working."""

import contextlib
import threading

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text import TaxiEnv

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv, Shielded, from_env
from tests.gym.test_tables import Tabled
from tests.surface import trap


def lake(**arguments):
    return gymnasium.make("FrozenLake-v1", **arguments)


def problem_of(env, **options):
    return from_env(
        env, lambda s, a, successor, r: env.unwrapped.desc.flat[successor] == b"H", 0.1, **options
    )


@pytest.fixture(scope="module")
def shield():
    return prism_safe.shield(problem_of(lake()), budget=True)


def play(env, episodes=40):
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(episodes):
        env.reset()
        while not any(env.step(env.action_space.sample())[2:4]):
            pass


class Twice(gymnasium.Wrapper):
    def step(self, action):
        outcome = self.env.step(action)
        return outcome if outcome[2] or outcome[3] else self.env.step(action)


class Trembling(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action if self.np_random.random() > 0.02 else (action + 1) % 2)


class Bonus(gymnasium.Wrapper):
    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, reward + (state == 14), *rest


class Quitting(gymnasium.Wrapper):
    def step(self, action):
        state, reward, terminated, *rest = self.env.step(action)
        return state, reward, terminated or state == 10, *rest


class HeadStart(gymnasium.Wrapper):
    def reset(self, **options):
        self.env.reset(**options)
        return self.env.step(2)[0], {}


class Elsewhere(gymnasium.Wrapper):
    def reset(self, **options):
        self.env.reset(**options)
        self.unwrapped.s = 14
        return 14, {}


class Fenced(gymnasium.Wrapper):
    def step(self, action):
        state, reward, terminated, truncated, info = self.env.step(action)
        return state, reward, terminated, truncated or state == 10, info


class Impatient(gymnasium.Wrapper):
    def step(self, action):
        state, reward, terminated, truncated, info = self.env.step(action)
        return state, reward - 5 * truncated, terminated, truncated, info


class Configured(gymnasium.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.settings = {"scale": 10, "lock": threading.Lock()}

    def reward(self, reward):
        return self.settings["scale"] * reward


class Freak(gymnasium.Wrapper):
    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, reward - (self.np_random.random() < 1e-6), *rest


class Weary(gymnasium.Wrapper):
    def reset(self, **options):
        self.steps = 0
        return self.env.reset(**options)

    def step(self, action):
        self.steps += 1
        return self.env.step(1 if self.steps > 95 else action)


class Mirrored(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(3 - action)


class Logging(gymnasium.Wrapper):
    def __init__(self, env, file):
        super().__init__(env)
        self.inner, self.file, self.rewards = env, file, []

    def step(self, action):
        outcome = self.inner.step(action)
        self.rewards.append(outcome[1])
        self.file.write("step\n")
        return outcome


STEPS = {
    "StickyAction": lambda env: wrappers.StickyAction(env, 0.25),
    "MaxAndSkipObservation": lambda env: wrappers.MaxAndSkipObservation(env, 5),
    "Twice": Twice,
    "Trembling": Trembling,
}
if hasattr(wrappers, "RepeatAction"):
    STEPS["RepeatAction"] = lambda env: wrappers.RepeatAction(env, 5)
OTHERS = {
    "TransformReward": lambda env: wrappers.TransformReward(env, lambda reward: 10 * reward),
    "NormalizeReward": wrappers.NormalizeReward,
    "TransformAction": lambda env: wrappers.TransformAction(env, int, gymnasium.spaces.Discrete(3)),
    "Bonus": Bonus,
    "Quitting": Quitting,
    **{kind.__name__: kind for kind in (HeadStart, Elsewhere, Fenced, Impatient, Configured, Freak, Weary)},
}


@pytest.mark.parametrize("name", STEPS | OTHERS)
def test_from_env_explores_if_a_wrapper_changes_the_table(name, caplog):
    env = wrappers.TransformObservation((STEPS | OTHERS)[name](lake()), lambda state: state, None)
    with contextlib.suppress(Error):  # some have a state of their own
        assert not problem_of(env, horizon=5).model.origin.is_table
    assert f"is explored, and its table is not used: the wrapper {name} " in caplog.text


@pytest.mark.parametrize(
    ("name", "horizon", "expected"),
    [
        ("TransformReward", 6, 10),
        ("Configured", 6, 10),
        ("Bonus", 7, 3),
        ("Elsewhere", 1, 1),
        ("HeadStart", 5, 1),
    ],
)
def test_the_model_is_that_of_the_wrapped_environment(name, horizon, expected):
    """The goal is six steps away, and the cell with the bonus is the last before it."""
    problem = from_env(OTHERS[name](lake(is_slippery=False)), horizon=horizon)
    assert prism_safe.solve(problem).lower == pytest.approx(expected)


def test_a_rare_effect_of_a_wrapper_is_in_the_model():
    problem = from_env(Freak(lake(is_slippery=False)), lambda s, a, t, reward: reward < 0, 0, horizon=6)
    assert prism_safe.solve(problem).status == "infeasible"


def test_noise_on_observations_leaves_the_table_in_use(caplog):
    class Blurred(gymnasium.ObservationWrapper):
        def observation(self, state):
            return state + self.np_random.normal()

    assert problem_of(Blurred(lake())).model.origin.is_table and "could not" not in caplog.text


def test_a_wrapper_sees_the_real_action_mask_of_taxi():
    class Cramped(gymnasium.Wrapper):
        def step(self, action):
            state, reward, terminated, truncated, info = self.env.step(action)
            return state, reward - (not info["action_mask"].all()), terminated, truncated, info

    # The taxi can never both pick up and drop off, so each step costs 1 more.
    assert prism_safe.solve(from_env(Cramped(TaxiEnv()), horizon=1)).lower == pytest.approx(-2)


@pytest.mark.parametrize("read", [lambda info: info.get("toll", 0), lambda info: info["toll"]])
def test_a_wrapper_that_reads_an_info_of_the_users_own_is_explored(read):
    class Tolled(Tabled):
        def step(self, action):
            return *super().step(action)[:4], {"toll": 5 * action}

    class Paying(gymnasium.Wrapper):
        def step(self, action):
            state, reward, terminated, truncated, info = self.env.step(action)
            return state, reward - read(info), terminated, truncated, info

    assert prism_safe.solve(from_env(Paying(Tolled()), horizon=1)).lower == pytest.approx(7 - 5)


def test_the_state_of_a_wrapper_has_to_be_given():
    env = wrappers.StickyAction(lake(is_slippery=False), 0.25)
    with pytest.raises(Error, match=r"leaves out something that matters: StickyAction\.last_action"):
        problem_of(env)
    problem = from_env(
        env, state=lambda env: {"cell": env.unwrapped.s, "last": str(env.last_action)}, horizon=8
    )
    play(Shielded(env, prism_safe.shield(problem)))


def test_a_shield_needs_the_wrappers_that_were_explored_and_watches_further_ones():
    shield = prism_safe.shield(problem_of(Trembling(lake()), horizon=10), budget=True)
    play(Shielded(wrappers.RecordEpisodeStatistics(Bonus(Trembling(lake()))), shield))
    with pytest.raises(Error, match="explored with the wrappers Trembling, but this environment has none"):
        Shielded(lake(), shield)
    with pytest.raises(Error, match="the wrapper Twice takes several steps"):
        play(Shielded(Twice(Trembling(lake())), shield))


@pytest.mark.parametrize("actions", [None, ["0", "1", "2", "3"]])
@pytest.mark.parametrize("name", STEPS)
def test_a_shield_names_a_wrapper_that_changes_its_steps(shield, name, actions):
    with pytest.raises(Error, match=f"the wrapper {name} "):
        play(Shielded(STEPS[name](lake()), shield, actions=actions))


@pytest.mark.parametrize("name", STEPS)
def test_learn_and_a_prism_env_do_too(name):
    problem = trap("conflict", 0.4)
    with pytest.raises(Error, match=f"the wrapper {name} "):
        play(Shielded(STEPS[name](PrismEnv(problem)), prism_safe.shield(problem)), 400)
    with pytest.raises(Error, match=f"the wrapper {name} "):
        prism_safe.learn(problem_of(lake()), environment=STEPS[name](lake()), max_episodes=200)


def test_the_advice_to_put_it_outside_works(shield):
    play(Twice(wrappers.StickyAction(Shielded(lake(), shield), 0.25)))


def test_a_wrapper_that_renames_actions_needs_their_names(shield):
    expected = prism_safe.solve(problem_of(lake())).lower
    assert prism_safe.solve(problem_of(Mirrored(lake()))).lower == expected
    play(Shielded(Mirrored(lake()), shield, actions=[3, 2, 1, 0]))
    for wrong in None, [0, 1, 2, 3]:
        with pytest.raises(Error, match=r"Mirrored turned action .* actions=\[\.\.\.\]"):
            play(Shielded(Mirrored(lake()), shield, actions=wrong))


def test_wrappers_that_watch_work_and_see_only_real_steps(shield, tmp_path, caplog):
    with (tmp_path / "log").open("w") as file:
        watcher = Logging(wrappers.ClipReward(lake(is_slippery=False), 0, 5), file)
        env = wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(watcher, 50))
        assert prism_safe.solve(problem_of(env)).lower == pytest.approx(1)
        shielded = Shielded(env, prism_safe.shield(problem_of(env)))
        assert not watcher.rewards and not file.tell()
        shielded.reset(seed=0)
        shielded.step(0)
    assert watcher.rewards == [0] and "step" not in vars(env.unwrapped) and "could not" not in caplog.text


def test_a_model_of_the_users_own_may_describe_the_wrapped_system(caplog):
    class Opaque(gymnasium.Env):
        action_space = observation_space = gymnasium.spaces.Discrete(2)

    env = wrappers.StickyAction(Opaque(), 0.25)
    Shielded(env, prism_safe.shield(trap("conflict", 0.3)), lambda s: {"s": s}, ["a", "b"])
    assert "StickyAction sometimes takes the last action" in caplog.text


@pytest.mark.parametrize("first", [1, -1])
@pytest.mark.parametrize("form", ["mapping", "list"])
def test_spaces_that_do_not_start_at_0(first, form):
    class Offset(gymnasium.Env):
        observation_space = gymnasium.spaces.Discrete(3, start=first)
        action_space = gymnasium.spaces.Discrete(2, start=first)
        initial_state_distrib = (0.0, 0.25, 0.75)

    # From the i-th state, the second action earns 10 ** i.
    env, rows = Offset(), [[[(1.0, first, a * 10.0**i, True)] for a in range(2)] for i in range(3)]
    env.P = rows if form == "list" else {first + i: dict(enumerate(row, first)) for i, row in enumerate(rows)}
    result = prism_safe.solve(from_env(env))
    assert result.lower == pytest.approx(0.25 * 10 + 0.75 * 100)
    assert result.scheduler.distribution({"state": first + 1}) == {str(first + 1): 1}


@pytest.mark.parametrize("budget", [False, True])
def test_a_vector_environment_can_always_draw_an_allowed_action(budget):
    shield = prism_safe.shield(problem_of(lake(), horizon=3), budget=budget)
    envs = gymnasium.vector.SyncVectorEnv([lambda: Shielded(lake(), shield)] * 2)
    rng, (_, info), truncations = np.random.default_rng(0), envs.reset(seed=0), 0
    for _ in range(40):
        *_, truncated, info = envs.step([rng.choice(np.flatnonzero(mask)) for mask in info["action_mask"]])
        truncations += truncated.sum()
    assert truncations


def test_the_risk_of_an_action_of_a_table_by_its_number():
    problem, state = (
        problem_of(lake(is_slippery=False), horizon=np.inf),
        {"state": 4},
    )  # a hole is to the right
    for budget in False, True:
        shield = prism_safe.shield(problem, budget=budget)
        assert (
            shield.risk_if_allowed(state, 2) == shield.risk_if_allowed(state, np.int64(2)) == pytest.approx(1)
        )
        assert shield.risk_if_allowed(state, 1) == 0
    assert "3" not in prism_safe.shield(problem, forbid=3).allowed({"state": 0})
