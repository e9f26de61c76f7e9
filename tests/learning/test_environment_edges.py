"""Learning and shielding in environments whose tables are small enough to work out on paper."""

import gymnasium
import pytest

import prism_safe
from prism_safe.gym import PrismEnv, Shielded, from_env


class Table(gymnasium.Env):
    """Starts in state 0, and keeps a list of the rewards that it gave."""

    def __init__(self, table):
        self.P, self.initial_state_distrib, self.rewards = table, [1], []
        self.observation_space = gymnasium.spaces.Discrete(10)
        self.action_space = gymnasium.spaces.Discrete(len(table[0]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        row = self.P[self.state][action]
        _, self.state, reward, done = row[self.np_random.choice(len(row), p=[entry[0] for entry in row])]
        self.rewards.append(reward)
        return self.state, reward, done, False, {}


def test_resuming_draws_new_samples(tmp_path):
    tosses = set()
    for _ in range(12):
        coin = Table({0: [[(0.5, 1, 0, True), (0.5, 1, 1, True)]]})
        result = prism_safe.learn(
            from_env(coin),
            environment=coin,
            confidence=0.95,
            seed=1,
            max_iterations=1,
            checkpoint=tmp_path / "c",
        )
        tosses.add(tuple(coin.rewards))
        assert result.lower <= 0.5 <= result.upper
    assert len(tosses) == 12


def test_random_rewards_of_a_table_need_a_confidence():
    # The gamble is worth 0.99 - 10, but looks like a fixed 1 for a long time.
    env = Table({0: [[(0.99, 1, 1, True), (0.01, 1, -1000, True)], [(1, 1, 0, True)]]})
    with pytest.raises(prism_safe.Error, match=r"earns -1000 or 1 .* give confidence=0.95"):
        prism_safe.learn(from_env(env), environment=env)
    result = prism_safe.learn(from_env(env), environment=env, confidence=0.95, max_episodes=200)
    assert result.lower <= 0 <= result.upper


def test_a_hazard_is_told_from_several_other_rewards():
    env = Table({0: [[(0.45, 1, 1, True), (0.45, 1, 2, True), (0.1, 1, -100, True)]]})
    problem = from_env(env, lambda state, action, successor, reward: reward < -50, 0.2)
    result = prism_safe.learn(problem, environment=env, confidence=0.95, max_episodes=200)
    assert result.violations == env.rewards.count(-100) > 0
    shielded = Shielded(env, prism_safe.shield(problem))
    for seed in range(20):
        shielded.reset(seed=seed)
        assert shielded.step(0)[1] in (1, 2, -100)


def test_another_system_leaves_no_samples_in_a_checkpoint(tmp_path):
    def coin(heads):
        return Table({0: [[(heads, 1, 1, True), (1 - heads, 1, 0, True)]]})

    def learn(env):
        return prism_safe.learn(
            from_env(coin(0.5)),
            environment=env,
            confidence=0.95,
            max_iterations=20,
            checkpoint=tmp_path / "c",
        )

    first, other, second = coin(0.5), coin(0.8), coin(0.5)
    learn(first)
    with pytest.raises(prism_safe.Error, match="another system"):
        learn(other)
    assert len(other.rewards) > 32  # so a trial had been saved
    result, own = learn(second), first.rewards + second.rewards
    assert result.episodes == len(own)
    assert result.estimate == pytest.approx(sum(own) / len(own))


def test_a_shielded_episode_ends_at_the_horizon():
    env = gymnasium.make("CliffWalking-v1")  # which has no time limit, and a cliff to the right of the start
    problem = from_env(env, lambda state, action, successor, reward: reward == -100, 0, horizon=3)
    shielded = Shielded(env, prism_safe.shield(problem))
    for seed in range(2):
        shielded.reset(seed=seed)
        steps = [shielded.step(1)[1:4] for _ in range(3)]
        assert steps == [(-1, False, False), (-1, False, False), (-1, False, True)]


def test_a_simulated_table_terminates_before_its_horizon():
    env = PrismEnv(from_env(Table({0: [[(1, 1, 5, True)]]}), horizon=10))
    env.reset(seed=0)
    assert env.step(env.actions.index("0"))[1:4] == (5, True, False)


def test_errors_about_a_table_give_advice_that_fits_it():
    problem = from_env(Table({0: [[(1, 0, 1, False)], [(1, 1, 0, True)]]}))
    for function in (prism_safe.solve, prism_safe.learn):
        with pytest.raises(prism_safe.Error, match="give the problem a finite horizon") as raised:
            function(problem)
        assert "reward structure" not in str(raised.value)
    with pytest.raises(prism_safe.Error, match=r"P\[0\]\[0\] has to be a list"):
        from_env(Table({0: [[(1, float("inf"), 0, True)]]}))
