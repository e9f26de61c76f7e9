"""Problems from dynamics that are written as a Python function."""

import gymnasium
import numpy as np
import pytest

import prism_safe
from prism_safe import Error, from_function
from prism_safe.gym import PrismEnv, Shielded

FELL = {"fell": lambda step: step.successor["down"]}
SAFE = ['P<=0.25 [ F "fell" ]']


def stairs(state, fall=0.25):
    """A step earns 1 and a jump 3, unless it falls. An episode has two of them."""
    state["x"] += 1  # the function may change what it is given
    ends = state["x"] == 2
    down = {"x": state["x"], "down": True}
    rise = 1 - fall if isinstance(fall, float) else (1 - fall[1], 1 - fall[0])
    return {0: [(1, state, 1, ends)], 1: [(rise, state, 3, ends), (fall, down, 0, True)]}


START = {"x": 0, "down": False}


@pytest.mark.parametrize(
    ("start", "options", "expected"),
    [
        (START, {}, 1 + 2.25),
        (START, {"horizon": 1}, 2.25),
        ([(0.5, START), (0.25, {"down": False, "x": 1}), (0.25, START)], {}, 0.75 * 3.25 + 0.25 * 2.25),
        (START, {"properties": ['R{"jumps"}<=0 [ F "done" ]']}, 2),
    ],
)
def test_it_is_solved_and_learned(start, options, expected):
    options = {"properties": SAFE, "labels": FELL, "costs": {"jumps": lambda step: step.action}} | options
    for command in prism_safe.solve, prism_safe.learn:
        assert command(from_function(start, stairs, **options)).lower == pytest.approx(expected)


def test_a_horizon_ends_the_search():
    problem = from_function({"n": 0}, lambda state: {"on": [(1, {"n": state["n"] + 1}, 2, False)]}, horizon=7)
    assert prism_safe.solve(problem).lower == pytest.approx(14)


def test_a_probability_may_be_a_range():
    def shield(fall):
        return prism_safe.shield(
            from_function(START, lambda state: stairs(state, fall), labels=FELL, properties=SAFE)
        )

    assert (shield((0.1, 0.25)).risk, shield((0.1, 0.26)).risk) == (0.25, 0)


def test_an_environment_with_the_same_variables_and_actions_needs_no_mapping():
    class Stairs(gymnasium.Env):
        action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.MultiDiscrete([3, 2])

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x = 0
            return np.zeros(2, int), {}

        def step(self, action):
            self.x, down = self.x + 1, bool(action and self.np_random.random() < 0.25)
            return np.array([self.x, down]), (1 + 2 * action) * (not down), down or self.x == 2, False, {}

    problem = from_function(START, stairs, labels=FELL, properties=SAFE)
    assert prism_safe.learn(problem, environment=Stairs()).lower == pytest.approx(3.25)
    for env in Stairs(), PrismEnv(problem):
        safe = Shielded(env, prism_safe.shield(problem, forbid=1))
        assert safe.reset(seed=0)[1]["action_mask"].sum() == 1


@pytest.mark.parametrize(
    ("start", "rows", "cause"),
    [
        (START, None, r"<lambda>\(x=0, down=false\) has to map at least one action"),
        (START, {"go": [(0.5, START, 0, True)]}, r"<lambda>\(x=0, down=false\)\['go'\] sum to 0.5"),
        (START, {"go": [(1, START, 0)]}, "has to be a list of .probability, successor"),
        (START, {"go": [(1, {"x": 1}, 0, True)]}, "a state has x, but the first had x, down"),
        (START, {"go": [(1, {"x": 0.5, "down": True}, 0, True)]}, "has to be discrete"),
        (START, {"go": [(1, START, 0, False)]}, "never terminates"),
        (START, {"go": [((0.1, 0.2), START, 0, True)]}, "no distribution fits"),
        ([(0.5, START)], {}, "start sum to 0.5"),
        ([START], {}, "start has to be a state, or a list of"),
    ],
)
def test_what_is_wrong_is_named(start, rows, cause):
    with pytest.raises(Error, match=cause):
        from_function(start, lambda state: rows)
