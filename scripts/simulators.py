"""Time `from_env` on simulators without a table, and a step in each kind of shield. It prints Markdown tables.

    python scripts/simulators.py [exploring | steps]

The exit code is 1 if a best safe return is not the expected one.
"""

from __future__ import annotations

import argparse
import logging
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
import minigrid.wrappers
import mo_gymnasium
import numpy as np
from measuring import ROOT, row, table

sys.path.insert(0, str(ROOT))

import prism_safe
from prism_safe.gym import Shielded, from_env

DIGITS = 1e-6  # of the expected returns
ROUNDS, STEPS = 7, 100_000


class Case(NamedTuple):
    name: str
    env: Any
    options: dict[str, Any]
    expected: float  # from a model that another program found by enumerating the draws


def pose(env: Any) -> dict[str, Any]:
    return {"x": env.unwrapped.agent_pos[0], "y": env.unwrapped.agent_pos[1], "dir": env.unwrapped.agent_dir}


def with_lava(env: Any) -> dict[str, Any]:
    cells = enumerate(env.unwrapped.grid.grid)
    return pose(env) | {"lava": {i for i, cell in cells if cell and cell.type == "lava"}}


def with_clock(env: Any) -> dict[str, Any]:
    return with_lava(env) | {"clock": env.unwrapped.step_count}


def grid(name: str, state: Callable[[Any], Any], expected: float, *, slips: bool = False) -> Case:
    """Return a case from MiniGrid. Unless the state has the clock, a success pays 1 at any time."""
    env = gymnasium.make(f"MiniGrid-{name}-v0")
    if state is not with_clock:
        env = gymnasium.wrappers.TransformReward(env, lambda reward: float(float(reward) > 0))
    if slips:
        env = minigrid.wrappers.StochasticActionWrapper(env, prob=0.9)
    options = {
        "state": state,
        "labels": {"lava": lambda step: step.terminated and step.reward == 0},
        "properties": [f'P<={0.01 * slips} [ F "lava" ]'],
    }
    return Case(
        name + ", slipping" * slips + ", with the clock" * (state is with_clock), env, options, expected
    )


def summed(name: str, expected: float, **options: Any) -> Case:
    """Return a case from MO-Gymnasium, with the sum of its rewards."""
    env = mo_gymnasium.make(f"{name}-v0")
    weights = np.ones(env.unwrapped.reward_dim)
    return Case(name, mo_gymnasium.wrappers.LinearReward(env, weights), options, expected)


def cases() -> Iterator[Case]:
    yield grid("DistShift1", pose, 1)
    yield grid("DistShift1", pose, 0.999756, slips=True)
    yield grid("LavaGapS7", with_lava, 1)
    yield grid("LavaGapS7", with_lava, 0.995263, slips=True)
    yield grid("LavaCrossingS9N1", with_lava, 1)
    yield grid("LavaGapS5", with_clock, 0.946)
    yield summed("deep-sea-treasure", 7.1, hazard=lambda s, a, successor, r: successor[0] > 5, risk=0)
    yield summed("resource-gathering", 1.7, hazard=lambda s, a, t, reward: reward < 0, risk=0.1, horizon=14)


def exploring() -> bool:
    table("Exploring", "Environment", "States", "`from_env`: s", "Best safe return")
    from_env(gymnasium.make("FrozenLake-v1"), state=lambda env: env.unwrapped.s)  # so that all is imported
    are_right = []
    for case in cases():
        start = time.perf_counter()
        problem = from_env(case.env, **case.options)
        seconds = time.perf_counter() - start
        best = prism_safe.solve(problem, randomized=True, gap=DIGITS / 10).lower
        are_right.append(math.isclose(best, case.expected, abs_tol=DIGITS))
        states = np.count_nonzero(~problem.model.variables["done"])
        row(case.name, f"{states:,}", f"{seconds:.2f}", f"{best:.6g}" + " WRONG" * (not are_right[-1]))
    return all(are_right)


def microseconds(env: Any) -> float:
    """Return the time of a random agent's step, with its share of the resets."""
    env.reset(seed=0)
    actions, start = np.random.default_rng(0).integers(4, size=STEPS).tolist(), time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
    return (time.perf_counter() - start) / STEPS * 1e6


def steps() -> bool:
    table("Steps", "Environment", "Bare: µs", "Default shield", "Ratio", "With a budget", "Ratio")
    for name in "FrozenLake-v1", "FrozenLake8x8-v1":
        lake = gymnasium.make(name)
        holes = lake.unwrapped.desc.flatten() == b"H"
        problem = from_env(lake, lambda s, a, successor, r, holes=holes: holes[successor], 0.1)
        envs = [lake, *(Shielded(lake, prism_safe.shield(problem, budget=one)) for one in (False, True))]
        rounds = [list(map(microseconds, envs)) for _ in range(ROUNDS)]
        bare, *shielded = map(statistics.median, zip(*rounds, strict=True))
        row(name, f"{bare:.1f}", *(f"{cell:.1f}" for own in shielded for cell in (own, own / bare)))
    return True


if __name__ == "__main__":
    jobs = {"exploring": exploring, "steps": steps}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", nargs="?", choices=jobs)
    chosen = parser.parse_args().job
    logging.disable(logging.WARNING)
    outcomes = [job() for name, job in jobs.items() if chosen in (None, name)]
    sys.exit(not all(outcomes))
