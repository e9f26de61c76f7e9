"""One job on Gymnasium's FrozenLake, as a user would write it. `benchmark.py` times this process.

python scripts/frozen_lakes.py solve|budget|learn SIZE
"""

from __future__ import annotations

import json
import sys
from pathlib import Path

import gymnasium
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import prism_safe
from prism_safe.formats.results import learn_fields, solve_fields
from prism_safe.gym import from_env


def main(job: str, size: str) -> None:
    if job == "learn":
        env, risk = gymnasium.make(f"FrozenLake{size}x{size}-v1"), 0.02
    else:
        lake = generate_random_map(int(size), p=0.93, seed=1)
        env, risk = gymnasium.make("FrozenLake-v1", desc=lake, max_episode_steps=-1), 0.1
    problem = from_env(env, lambda s, a, successor, r: env.unwrapped.desc.flat[successor] == b"H", risk)
    if job == "budget":
        print(json.dumps({"status": "value", "upper": prism_safe.shield(problem, budget=True).best_inside}))
    elif job == "learn":
        print(json.dumps(learn_fields(prism_safe.learn(problem, environment=env, gap=0.01))))
    else:
        print(json.dumps(solve_fields(prism_safe.solve(problem, randomized=True))))


if __name__ == "__main__":
    main(*sys.argv[1:])
