import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv
from tests.surface import JANITOR, finish, python, trap


def act(env, name):
    return env.step(env.unwrapped.actions.index(name))


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_check():
    for problem in (prism_safe.load(JANITOR), trap("unnamed_choices", 0.2), trap("conflict", 0.3, None)):
        check_env(PrismEnv(problem), skip_render_check=True)


def test_an_episode_pays_its_costs_and_ends_at_the_goal():
    env = PrismEnv(trap("free_idling", 0.1))
    observation, info = env.reset(seed=0)
    assert (observation.tolist(), info["labels"], env.variables) == ([0], set(), ("s",))
    assert info["action_mask"].dtype == np.int8
    assert {env.actions[i] for i in np.flatnonzero(info["action_mask"])} == {"wait", "dash"}
    assert act(env, "wait")[1:4] == (0, False, False)
    observation, reward, terminated, truncated, info = act(env, "walk")
    assert (observation.tolist(), reward, terminated, truncated, info["labels"]) == (
        [2],
        -9,
        True,
        False,
        {"goal"},
    )


def test_it_samples_the_models_probabilities():
    env, crashes = PrismEnv(trap("fatal_crash", 0.1)), 0
    env.reset(seed=1)
    for _ in range(2000):
        env.reset()
        _, _, terminated, truncated, info = act(env, "dash")
        assert truncated == info["violated"] == (not terminated)  # a crash is final, and no goal
        crashes += truncated
    assert crashes == pytest.approx(600, abs=80)


def test_without_a_goal_it_ends_when_nothing_can_change():
    env = PrismEnv(trap("fatal_crash", 0.1, None))
    env.reset(seed=0)
    assert act(env, "walk")[1:4] == (0, True, False)


def test_choices_that_share_a_name_are_separate_actions():
    env = PrismEnv(trap("unnamed_choices", 0.2))
    env.reset(seed=0)
    assert env.actions == ("[]", "[]#1", "[]#2", "go#1", "go#2")
    assert act(env, "[]#2")[0].tolist() == [1]


def test_an_action_that_the_state_lacks_is_replaced_and_flagged():
    env = PrismEnv(trap("free_idling", 0.1))
    env.reset(seed=0)
    assert act(env, "walk")[4]["replaced"] and not act(env, "walk")[4]["replaced"]


def test_misuse_is_an_error():
    env = PrismEnv(trap("free_idling", 0.1))
    with pytest.raises(Error, match=r"call reset\(\) first"):
        env.step(0)
    env.reset()
    for action in (-1, 4, 0.5, "wait", [0, 1]):
        with pytest.raises(Error, match="is not an action"):
            env.step(action)


def test_a_missing_extra_gives_the_command_that_installs_it():
    ended = finish(python("-c", "import sys; sys.modules['gymnasium'] = None; import prism_safe.gym"))
    assert "-m pip install" in ended.err and "[gym]" in ended.err
