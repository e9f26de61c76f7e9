"""The user's environment as the system in which `learn` runs its episodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from prism_safe.errors import Error
from prism_safe.gym.translation import StateOf, Translation
from prism_safe.learning.environments import System
from prism_safe.mdp.problem import Problem


def as_system(
    problem: Problem, environment: Any, state_of: StateOf | None, actions: Sequence[str | None] | None
) -> System:
    return _GymSystem(environment, Translation(problem.model, environment, state_of, actions))


@dataclass(frozen=True)
class _GymSystem:
    env: Any
    translation: Translation

    def reset(self, seed: int | None) -> int:
        observation, _ = self.env.reset(seed=seed)
        return self.translation.state(observation)

    def step(self, choice: int) -> tuple[int, float, bool, bool]:
        if (position := self.translation.position(choice)) is None:
            raise self.translation.lacks(choice)
        observation, reward, terminated, truncated, info = self.env.step(self.translation.first + position)
        self.translation.check_taken(choice, info)
        try:
            cost = 0.0 - float(reward)
        except (TypeError, ValueError):
            raise Error(
                f"the environment gave the reward {reward!r}; a reward has to be one number"
            ) from None
        return self.translation.state(observation), cost, bool(terminated), bool(truncated)
