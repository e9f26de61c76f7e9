"""Simulators that invite a wrong model: each gives the right one, or is refused."""

import functools
import random
from fractions import Fraction

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

import prism_safe
from prism_safe import Error
from prism_safe.gym import Shielded, from_env
from tests.gym.test_exploring import Road, problem_of, road, value
from tests.gym.test_tables import JUMP, Tabled, hurts


@pytest.mark.parametrize("kind", [np.array, list])
def test_a_large_table_that_reset_refills_is_part_of_the_snapshots(kind):
    class Worn(Road):
        """A jump from cell 0 wears out the road, and then the next jump is sure to hurt."""

        def __init__(self):
            self.wear = kind([0] * 5000)

        def reset(self, **options):
            self.wear[:] = [0] * 5000
            return super().reset(**options)

        def hurts(self):
            is_worn = self.wear[0]
            self.wear[0] |= self.x == 0
            return is_worn

    with pytest.raises(Error, match=r"leaves out something that matters: Worn\.wear"):
        problem_of(Worn())
    problem = problem_of(Worn(), 'P<=0 [ F "hurt" ]', state=lambda env: {"x": env.x, "worn": env.wear[0]})
    assert value(prism_safe.solve(problem)) == 7  # two jumps would earn 8


@pytest.mark.parametrize("rng", [np.random.default_rng(1), np.random.RandomState(1), random.Random(1)])
def test_a_generator_outside_the_environment_is_refused_with_its_line(rng):
    with pytest.raises(Error, match=r"no attribute of the environment, at .*test_hard_simulators\.py:\d+"):
        problem_of(road(hurts=lambda _: rng.random() < 1e-9))


def test_a_generator_that_the_environment_passed_on_draws_as_usual_afterwards():
    kept = []

    def hurts(self):
        kept.append(self.np_random)
        return False

    problem_of(road(hurts=hurts))
    assert isinstance(kept[0].normal(), float)


def test_a_space_is_enumerated_wherever_it_is_kept_unless_it_has_a_seed():
    die = gymnasium.spaces.Discrete(4)
    assert value(prism_safe.solve(problem_of(road(hurts=lambda _: die.sample() == 0)))) == 7.25
    with pytest.raises(Error, match="a generator with a seed of its own"):
        problem_of(road(hurts=lambda _: gymnasium.spaces.Discrete(4, seed=1).sample() == 0))


def test_a_text_is_not_taken_for_the_number_that_it_was_given():
    problem = problem_of(Road(), state=lambda env: {"x": env.x - 1 if env.x else "start"})
    assert len(set(problem.model.variables["x"])) == 5 and value(prism_safe.solve(problem)) == 7.25


def test_a_battery_that_can_be_charged_is_no_time_limit():
    class Battery(gymnasium.Env):
        """Only one of many actions charges it, and only with one unit left. Each step earns 1."""

        action_space, observation_space = gymnasium.spaces.Discrete(400), gymnasium.spaces.Discrete(4)

        def reset(self, *, seed=None, options=None):
            self.charge = 3
            return self.charge, {}

        def step(self, action):
            self.charge = 3 if (self.charge, action) == (1, 123) else self.charge - 1
            return self.charge, 1, False, self.charge == 0, {}

    assert value(prism_safe.solve(from_env(gymnasium.wrappers.TimeLimit(Battery(), 10)))) == 10


class Cell:
    def __init__(self, x):
        self.x, self.neighbours = x, set()

    def __hash__(self):
        return self.x

    def __eq__(self, other):
        return self.x == other.x


class Settings:
    def __init__(self, **values):
        self.values = values

    def __getattr__(self, name):
        return self.values[name]


class Link:
    def __init__(self, following):
        self.following = following


def chain():
    return functools.reduce(lambda following, _: Link(following), range(2000), None)


def ring():
    one, other = Cell(0), Cell(1)
    one.neighbours.add(other)
    other.neighbours.add(one)
    return one


def lattice():
    row = [[]] * 2
    for _ in range(45):
        row = [row, row]
    return row


@pytest.mark.parametrize("make", [chain, ring, lattice, lambda: Settings(wind=1)])
def test_entangled_attributes_are_copied(make):
    env = Road()
    env.world = make()
    assert value(prism_safe.solve(problem_of(env))) == 7.25


def test_a_label_that_is_not_as_in_the_model_is_noticed():
    safe = Shielded(road(hurts=lambda _: True), prism_safe.shield(problem_of(road(hurts=lambda _: False))))
    safe.reset()
    with pytest.raises(Error, match='the label "hurt" is not as in the model'):
        safe.step(1)


@pytest.mark.filterwarnings("error")
def test_the_time_limit_is_not_taken_for_a_truncation_that_comes_with_a_hazard():
    def step(self, action):
        hurt = bool(self.np_random.random() < 0.01)
        return 0, 0, False, hurt, {"hurt": hurt, "fuel": 0}

    env = gymnasium.wrappers.TimeLimit(road(step=step), 3)
    safe = Shielded(env, prism_safe.shield(problem_of(env)))
    for seed in range(100):  # of which the watch would report the violations, if it took all ends for some
        safe.reset(seed=seed)
        while not safe.step(0)[3]:
            pass


def test_a_tolerance_is_refused_for_a_constraint_on_a_cost_that_depends_on_the_outcome():
    asked = {"properties": ['R{"care"}<=1 [ F "done" ]']}
    even = from_env(Road(), costs={"care": lambda step: step.action / 4}, **asked)
    assert prism_safe.shield(even, tolerance=0.1).allowed({"state": 0}) == ["0", "1"]
    uneven = from_env(Road(), costs={"care": lambda step: step.info["hurt"]}, **asked)
    with pytest.raises(Error, match="the same for all outcomes"):
        prism_safe.shield(uneven, tolerance=0.1)


@pytest.mark.parametrize(
    ("result", "cause"),
    [((1, 0, False, False, None), "the last is a dictionary"), ((1, 0, False, {}), "has to give 5 values")],
)
def test_a_step_of_another_form_is_refused_in_a_shield(result, cause):
    safe = Shielded(road(step=lambda *_: result), prism_safe.shield(problem_of(Road())))
    safe.reset()
    with pytest.raises(Error, match=cause):
        safe.step(0)


def test_an_array_is_no_end_of_an_episode():
    with pytest.raises(Error, match="one truth value"):
        from_env(road(step=lambda *_: (1, 0, np.ones(2, bool), False, {})))


def jumping(hurt, reward=-2.0):
    return {0: {**JUMP[0], 1: [(1 - hurt, 1, 10.0, True), (hurt, 0, reward, False)]}}


def test_a_table_with_other_probabilities_than_the_steps_is_not_believed():
    assert from_env(Tabled(), hurts, 0.25).model.origin.is_table
    model = from_env(Tabled(truth=jumping(0.26)), hurts, 0.25).model
    assert not model.origin.is_table and Fraction(26, 100) in dict(model.mdp.successors(1)).values()


def test_a_table_that_hides_a_hazard_in_its_rewards_is_not_believed():
    problem = from_env(Tabled(jumping(0.25, reward=0.0), truth=JUMP), hurts, 0)
    assert value(prism_safe.solve(problem)) == 1


def test_a_table_that_lacks_a_rare_start_is_not_believed():
    class Early(Tabled):
        def reset(self, **options):
            super().reset(**options)
            self.s = 2 * int(self.np_random.random() < 1e-6)
            return self.s, {}

    table = {**JUMP, 2: {action: [(1.0, 1, -1.0, True)] for action in (0, 1)}}
    assert prism_safe.solve(from_env(Early(table), hurts, 0)).status == "infeasible"


class Thawing(FrozenLakeEnv):
    """It keeps the lake's table, but something changes after 40 steps, which few random episodes last."""

    def __init__(self, late):
        super().__init__()
        self.late = late

    def reset(self, **options):
        self.t = 0
        return super().reset(**options)

    def step(self, action):
        self.t += 1
        outcome = super().step(action)
        return self.late(*outcome) if self.t > 40 else outcome


def test_a_table_is_not_believed_if_a_clock_changes_the_steps():
    breaking = Thawing(lambda state, reward, *_: (5, 0, True, False, {}))
    with pytest.raises(Error, match=r"leaves out something that matters: Thawing\.t"):
        from_env(gymnasium.wrappers.TimeLimit(breaking, 100))
    assert from_env(Thawing(lambda *outcome: outcome)).model.origin.is_table


def test_a_table_is_not_believed_if_a_clock_changes_the_rewards():
    costly = Thawing(lambda state, reward, *rest: (state, reward + 1, *rest))
    with pytest.raises(Error, match="the state does not fix this reward"):
        from_env(costly, horizon=100, properties=['R{"reward"}<=1 [ F "done" ]'])


def test_a_table_that_leaves_out_an_action_is_compared_without_it():
    table = {0: {1: JUMP[0][1]}}
    assert from_env(Tabled(table)).model.origin.is_table
