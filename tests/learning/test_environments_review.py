"""Learning and shielding in environments whose tables are small enough to work out on paper."""

import gymnasium

import prism_safe
from prism_safe.gym import from_env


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
