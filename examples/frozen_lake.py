"""Learn to cross Gymnasium's slippery FrozenLake, and fall into a hole in 5% of the episodes at most."""

import gymnasium

import prism_safe
from prism_safe.gym import from_env

env = gymnasium.make("FrozenLake-v1")
lake = env.unwrapped.desc.flat
problem = from_env(env, hazard=lambda state, action, successor, reward: lake[successor] == b"H", risk=0.05)
result = prism_safe.learn(problem, environment=env, gap=0.01)
print(
    f"{result.status}: a return of {result.lower:.3f}, with {result.violations} falls in {result.episodes} episodes"
)
