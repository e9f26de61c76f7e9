import gymnasium
import pytest

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv, Shielded
from tests.surface import CONFLICT, COST, at_most, from_text, trap


@pytest.mark.parametrize(
    ("name", "bound", "randomized", "optimum"),
    [
        ("unnamed_choices", 0.2, False, 5),
        ("second_crossing", 0.25, False, 9),
        ("second_crossing", 0.25, True, 8),
    ],
)
def test_a_prism_env_needs_no_translation(name, bound, randomized, optimum):
    result = prism_safe.learn(
        trap(name, bound), environment=PrismEnv(trap(name, bound)), randomized=randomized
    )
    assert result.status == "optimal" and result.upper == pytest.approx(optimum, rel=1e-3)


def test_the_costs_are_the_environments_and_not_the_models():
    doubled = gymnasium.wrappers.TransformReward(PrismEnv(trap("conflict", 0.3)), lambda reward: 2 * reward)
    assert prism_safe.learn(trap("conflict", 0.3), environment=doubled, cost_upper=8).upper == pytest.approx(
        5.6
    )
    with pytest.raises(Error, match="outside its bounds"):
        prism_safe.learn(trap("conflict", 0.3), environment=doubled, cost_upper=1.5)


def test_an_environment_with_other_transitions_is_an_error():
    other = from_text(CONFLICT.read_text().replace("(s'=1)", "(s'=4)"), at_most(0.3), COST)
    with pytest.raises(Error, match=r"moved to \(s=4\)"):
        prism_safe.learn(trap("conflict", 0.3), environment=PrismEnv(other))


def test_an_environment_that_replaces_actions_is_an_error():
    problem = trap("conflict", 0.3)
    env = Shielded(PrismEnv(problem), prism_safe.shield(problem, forbid="a"))
    with pytest.raises(Error, match="the wrapper Shielded turned action"):
        prism_safe.learn(problem, environment=env)


def test_what_is_no_environment_is_an_error():
    with pytest.raises(Error, match="expected a Gymnasium environment"):
        prism_safe.learn(trap("conflict", 0.3), environment="FrozenLake-v1")
