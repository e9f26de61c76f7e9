"""Learn to cross Gymnasium's slippery FrozenLake with little effort, and with a risk of 1/4 at most."""

from pathlib import Path

import gymnasium

import prism_safe


class Effort(gymnasium.Wrapper):
    """Costs that the learner does not know: the snow deepens to the east, and climbing is hard."""

    def reset(self, **arguments):
        self.cell, info = self.env.reset(**arguments)
        return self.cell, info

    def step(self, action):
        cost = 1 + self.cell % 4 + (action == 3)
        self.cell, _, terminated, truncated, info = self.env.step(action)
        return self.cell, -cost, terminated, truncated, info


problem = prism_safe.load(Path(__file__).with_suffix(".prism"))
result = prism_safe.learn(
    problem,
    environment=Effort(gymnasium.make("FrozenLake-v1", is_slippery=True)),
    state_of=lambda cell: {"col": cell % 4, "row": cell // 4},
    actions=["left", "down", "right", "up"],
)
print(f"{result.status}: an effort of {result.upper:.4f} at a risk of {result.risk:.4f}")
print(f"{result.violations} of {result.episodes} episodes ended in a hole")
print("first move:", *result.scheduler.distribution({"col": 0, "row": 0}))
