"""A plain Q-learner with no shield, with the default one, and with a budget. It prints a Markdown table.

    python scripts/shielded_learner.py [--episodes 10000]

The learner sees the observation and the action mask, and nothing of the model, the phase or the budget.
"""

from __future__ import annotations

import argparse
import collections
import logging
import random
import statistics
from collections.abc import Callable, Iterator

import gymnasium
import numpy as np
from benchmark import row, table

import prism_safe
from prism_safe.gym import PrismEnv, Shielded, from_env

RATE, EXPLORATION, DISCOUNT = 0.1, 0.1, 0.99  # only rewards that are all at the end need the discount
LONGEST_EPISODE, TRIALS = 500, 2000

Case = tuple[str, float, prism_safe.Problem, gymnasium.Env, Callable[[object, dict], bool]]


class QLearner:
    def __init__(self, env: gymnasium.Env, violates: Callable[[object, dict], bool], discount: float) -> None:
        self.env, self.violates, self.discount, self.random = env, violates, discount, random.Random(0)
        self.actions = range(env.action_space.n)
        self.values = collections.defaultdict(lambda: [0.0] * len(self.actions))
        env.reset(seed=0)

    def episode(self, learning: bool) -> tuple[float, bool]:
        """Its return, and whether it had a violation."""
        values, allowed = self._look(*self.env.reset())
        total, violated, is_over = 0.0, False, False
        while not is_over:
            best = max(values[action] for action in allowed)
            explores = learning and self.random.random() < EXPLORATION
            action = self.random.choice([one for one in allowed if explores or values[one] == best])
            observation, reward, terminated, truncated, info = self.env.step(action)
            before, (values, allowed) = values, self._look(observation, info)
            ahead = 0.0 if terminated else self.discount * max(values[one] for one in allowed)
            before[action] += RATE * (reward + ahead - before[action]) * learning
            total, is_over = total + reward, terminated or truncated
            violated |= self.violates(observation, info)
        return total, violated

    def _look(self, observation: object, info: dict) -> tuple[list[float], list[int]]:
        mask = info.get("action_mask")
        return self.values[np.asarray(observation).tobytes()], [
            a for a in self.actions if mask is None or mask[a]
        ]


def cases() -> Iterator[Case]:
    for name, bound in ("janitor", 0.1), ("explorer", 0.08), ("follow_line", 0.01):
        problem = prism_safe.load(f"{name}.prism")
        env = gymnasium.wrappers.TimeLimit(PrismEnv(problem), LONGEST_EPISODE)
        yield name, bound, problem, env, lambda _, info: info["violated"]
    env = gymnasium.make("FrozenLake-v1")
    is_hole = (env.unwrapped.desc == b"H").ravel()
    problem = from_env(env, hazard=lambda state, action, successor, reward: is_hole[successor], risk=0.1)
    yield "FrozenLake", 0.1, problem, env, lambda observation, _: bool(is_hole[observation])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--episodes", type=int, default=10_000)
    episodes = parser.parse_args().episodes
    logging.disable(logging.WARNING)
    columns = (
        "Problem",
        "Bound",
        "Optimum",
        "Shield",
        "Violations in training",
        "Final cost",
        "Final violations",
    )
    table(f"Q-learning for {episodes:,} episodes", *columns)
    for name, bound, problem, env, violates in cases():
        best, sign = prism_safe.solve(problem), 1 if name == "FrozenLake" else -1
        head = [name, f"{bound:.0%}", f"{best.lower if sign > 0 else best.upper:.4g}"]
        for kind in "none", "default", "budget":
            shield = None if kind == "none" else prism_safe.shield(problem, budget=kind == "budget")
            learner = QLearner(
                Shielded(env, shield) if shield else env, violates, DISCOUNT if sign > 0 else 1.0
            )
            training = statistics.mean(learner.episode(learning=True)[1] for _ in range(episodes))
            totals, violations = zip(*(learner.episode(learning=False) for _ in range(TRIALS)), strict=True)
            final = f"{sign * statistics.mean(totals):.4g}", f"{statistics.mean(violations):.1%}"
            row(*head, kind, f"{training:.1%}", *final)
            head = [""] * len(head)


if __name__ == "__main__":
    main()
