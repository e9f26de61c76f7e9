"""A random agent on the janitor's floor, without a shield and with one. The safety bound is 0.1."""

import prism_safe
from prism_safe.gym import PrismEnv, Shielded

EPISODES = 100


def crashes(env):
    """In how many episodes an agent that acts at random meets the janitor."""
    env.reset(seed=0)
    env.action_space.seed(0)
    count = 0
    for _ in range(EPISODES):
        _, info = env.reset()
        arrived = False
        while not (arrived or info["violated"]):
            _, _, arrived, _, info = env.step(env.action_space.sample(info["action_mask"]))
        count += info["violated"]
    return count


problem = prism_safe.load("janitor.prism")
shield = prism_safe.shield(problem)
print(f"without a shield: {crashes(PrismEnv(problem))} of {EPISODES} episodes crash")
print(f"with the shield: {crashes(Shielded(PrismEnv(problem), shield))} of {EPISODES} episodes crash")
