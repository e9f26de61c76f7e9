import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv, Shielded
from tests.surface import entries_of, trap

ACTIONS = ["ford", "bridge", "go"]
FORD, BRIDGE, GO = range(3)


class Scripted(gymnasium.Env):
    """Goes through the given states of second_crossing, whatever it is told."""

    action_space, observation_space = gymnasium.spaces.Discrete(3), gymnasium.spaces.Discrete(99)

    def __init__(self, *states):
        self.states, self.taken = states, []

    def reset(self, *, seed=None, options=None):
        self.taken = []
        return self.states[0], {}

    def step(self, action):
        self.taken.append(action)
        state = self.states[len(self.taken)]
        return state, 0.0, state == 4, False, {"mine": 1}


def crossing(**options):
    return prism_safe.shield(trap("second_crossing", 0.25), **options)


def scripted(*states, actions=ACTIONS, **options):
    return Shielded(Scripted(*states), crossing(), state_of=lambda s: {"s": s}, actions=actions, **options)


def share_of_violations(env, episodes):
    """Of an agent that always asks for the ford."""
    env.reset(seed=0)
    violations = 0
    for _ in range(episodes):
        env.reset()
        while not (step := env.step(env.unwrapped.actions.index("ford")))[2]:
            pass
        violations += step[4]["violated"]
    return violations / episodes


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
def test_it_passes_gymnasiums_check():
    check_env(Shielded(PrismEnv(trap("second_crossing", 0.25)), crossing()), skip_render_check=True)


def test_a_forbidden_action_is_replaced_and_flagged():
    env = scripted(0, 2, 4)
    env.reset()
    info = env.step(GO)[4]
    assert info["action_mask"].dtype == np.int8 and info["action_mask"].tolist() == [0, 1, 0]
    assert env.action_masks().tolist() == [False, True, False] and not info["replaced"]
    info = env.step(FORD)[4]
    assert (info["replaced"], info["action"], info["mine"], env.unwrapped.taken) == (
        True,
        BRIDGE,
        1,
        [GO, BRIDGE],
    )


def test_or_it_raises_and_the_episode_can_go_on():
    env = scripted(0, 2, 4, on_forbidden="raise")
    env.reset()
    env.step(GO)
    with pytest.raises(Error, match=r"forbids action 0 in state \(s=2\) in phase 0; it allows \[1\]"):
        env.step(FORD)
    assert env.step(BRIDGE)[2] and env.unwrapped.taken == [GO, BRIDGE]


def test_it_tracks_the_phase_and_forgets_it_on_reset():
    env = scripted(0, 1, 2)
    env.reset()
    env.step(GO)
    info = env.step(GO)[4]
    assert (info["phase"], info["action_mask"].tolist()) == (1, [1, 1, 0])
    assert env.reset()[1]["phase"] == 0


def test_it_counts_steps():
    problem = trap("free_idling", 'P<=0 [ F<=2 "bad" ]')
    env = Shielded(PrismEnv(problem), prism_safe.shield(problem))
    wait, dash = map(env.unwrapped.actions.index, ("wait", "dash"))
    assert not env.reset()[1]["action_mask"][dash]
    env.step(wait)
    assert env.step(wait)[4]["action_mask"][dash]


@pytest.mark.parametrize(
    ("states", "message"),
    [((2,), r"starts in \(s=2\)"), ((0, 17), r"no reachable state \(s=17\)"), ((0, 4), r"moved to \(s=4\)")],
)
def test_leaving_the_model_is_an_error_and_ends_the_episode(states, message):
    env = scripted(*states)
    with pytest.raises(Error, match=message):
        env.reset()
        env.step(GO)
    with pytest.raises(Error, match=r"call reset\(\) first"):
        env.step(GO)


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        (None, "say how the environment relates"),
        (["ford", "go"], "a list of 3 names"),
        (["ford", "brige", "go"], "did you mean 'bridge'"),
        (["go", "bridge", "go"], "given twice"),
        (["ford", "bridge", None], "no action 'go', which is needed"),
    ],
)
def test_wrong_action_names_are_errors(actions, message):
    with pytest.raises(Error, match=message):
        scripted(0, actions=actions).reset()


def test_a_name_that_two_choices_share_is_refused():
    with pytest.raises(Error, match="they go by go#1, go#2"):
        Shielded(Scripted(0), prism_safe.shield(trap("unnamed_choices", 0.2)), dict, ["[]#1", "[]#2", "go"])


def test_a_reckless_agent_keeps_the_bound_of_a_loaded_shield(tmp_path):
    problem = trap("second_crossing", 0.25)
    shield = prism_safe.Shield.load(entries_of(crossing(), tmp_path)[1], problem)
    assert share_of_violations(PrismEnv(problem), 500) == pytest.approx(0.6, abs=0.08)
    assert share_of_violations(Shielded(PrismEnv(problem), shield), 500) == pytest.approx(0.2, abs=0.07)


@pytest.mark.parametrize("only_the_mix", [False, True])
def test_a_mix_lets_an_action_through_at_its_weight(tmp_path, only_the_mix):
    problem = trap("second_crossing", 0.45)
    entries, path = entries_of(prism_safe.shield(problem, randomized=True), tmp_path)
    (river,) = (entry for entry in entries if len(entry["c"]) > 1 and entry["m"] == 0)
    risk = 0.2 + 0.4 * river["c"][1]["mix"][0]["prob"]
    if only_the_mix:
        path.write_text(path.read_text().replace('{"index": 2, "labels": ["bridge"]}, {"mix"', '{"mix"'))
    shield = prism_safe.Shield.load(path, problem)
    assert risk > 0.35 and shield.allowed({"s": 2}) == ([] if only_the_mix else ["bridge"])
    assert share_of_violations(Shielded(PrismEnv(problem), shield), 1500) == pytest.approx(risk, abs=0.045)


def test_an_action_that_is_replaced_further_in_is_an_error():
    problem = trap("second_crossing", 1)
    inner = Shielded(PrismEnv(problem), prism_safe.shield(problem, forbid="ford"))
    env = Shielded(inner, prism_safe.shield(problem))
    env.reset(seed=0)
    with pytest.raises(Error, match="the wrapper Shielded turned action"):
        for _ in range(3):
            env.step(env.unwrapped.actions.index("ford"))


def test_autoreset_has_to_be_outside():
    env = gymnasium.wrappers.Autoreset(PrismEnv(trap("second_crossing", 0.25)))
    with pytest.raises(Error, match="put it outside Shielded"):
        Shielded(gymnasium.wrappers.TimeLimit(env, 9), crossing())


def test_its_draws_are_not_those_of_a_generator_that_the_environment_spawns():
    env = Shielded(PrismEnv(trap("second_crossing", 0.25)), crossing())
    env.reset(seed=0)
    assert env._random.random() not in [child.random() for child in env.np_random.spawn(3)]


@pytest.mark.parametrize("actions", [3, dict(enumerate(ACTIONS))])
def test_actions_have_to_be_a_list(actions):
    with pytest.raises(Error, match="has to be a list of 3 names"):
        scripted(0, actions=actions)


def test_it_can_go_to_another_process_as_can_a_result():
    problem = trap("second_crossing", 0.25)
    result = prism_safe.learn(problem)
    env, copy = pickle.loads(pickle.dumps((Shielded(PrismEnv(problem), result.shield), result)))
    assert env.reset()[1]["action_mask"].any() and copy.scheduler.distribution({"s": 0})


def test_renumbered_actions_have_to_be_named():
    inner = PrismEnv(trap("second_crossing", 0.25))
    env = gymnasium.wrappers.TransformAction(inner, lambda a: len(inner.actions) - 1 - a, inner.action_space)
    with pytest.raises(Error, match="names its actions in order"):
        Shielded(env, crossing())
    assert share_of_violations(Shielded(env, crossing(), actions=inner.actions[::-1]), 50) < 0.5
