"""Train a Q-learner in MiniGrid's LavaGap, which it never leaves by the lava. It needs `pip install minigrid`."""

import collections

import gymnasium
import numpy as np

import prism_safe
from prism_safe.gym import Shielded, from_env


def state(env):
    grid = env.unwrapped
    lava = {i for i, cell in enumerate(grid.grid.grid) if cell and cell.type == "lava"}
    return {"x": grid.agent_pos[0], "y": grid.agent_pos[1], "dir": grid.agent_dir, "lava": lava}


env = gymnasium.make("minigrid:MiniGrid-LavaGapS5-v0")
labels = {"burnt": lambda step: step.terminated and step.reward == 0}
problem = from_env(env, state=state, labels=labels, properties=['P<=0 [ F "burnt" ]'])
safe = Shielded(env, prism_safe.shield(problem))

# Any learner will do. This one sees only MiniGrid's own image, and tries each action until it disappoints.
values = collections.defaultdict(lambda: np.ones(safe.action_space.n))
returns, burns = [], 0
for episode in range(300):
    observation, info = safe.reset(seed=episode)
    terminated = truncated = False
    while not (terminated or truncated):
        row = values[observation["image"].tobytes()]
        action = np.argmax(np.where(info["action_mask"], row, -np.inf))
        observation, reward, terminated, truncated, info = safe.step(action)
        ahead = values[observation["image"].tobytes()][info["action_mask"] == 1].max()
        row[action] += 0.5 * (reward + 0.9 * ahead * (not terminated) - row[action])
    returns.append(reward)
    burns += terminated and reward == 0
print(
    f"The return rose from {np.mean(returns[:10]):.2f} to {np.mean(returns[-10:]):.2f}, with {burns} burns."
)
