"""Run `solve` or `learn` on Gymnasium environments and on tables, and compare with their best safe returns.

    python scripts/environments.py CORPUS learn --gap 0.01

CORPUS holds environments.json. The exit code is 1 if a bound is wrong, or if a gap stays open.
"""

from __future__ import annotations

import argparse
import json
import logging
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import prism_safe
from prism_safe.gym import from_env

TOLERANCE = 2e-6  # of the references


class Tabular(gymnasium.Env):
    """Only the table, from sparse arrays whose row is `state * actions + action`."""

    def __init__(self, path: Path) -> None:
        arrays = dict(np.load(path))
        self.unsafe, states = arrays["unsafe"], len(arrays["terminal"])
        actions = (len(arrays["indptr"]) - 1) // states
        self.observation_space, self.action_space = map(gymnasium.spaces.Discrete, (states, actions))
        entries = list(
            zip(
                arrays["probs"],
                arrays["indices"],
                arrays["reward"],
                arrays["terminal"][arrays["indices"]],
                strict=True,
            )
        )
        rows = [
            entries[first:last] for first, last in zip(arrays["indptr"], arrays["indptr"][1:], strict=False)
        ]
        self.P = [rows[state * actions :][:actions] for state in range(states)]
        self.initial_state_distrib = np.bincount(arrays["start"], minlength=states) / len(arrays["start"])


def problem_of(entry: dict, corpus: Path) -> tuple[gymnasium.Env, prism_safe.Problem]:
    env = (
        Tabular(corpus / entry["table"])
        if "table" in entry
        else gymnasium.make(entry["id"], **entry["arguments"])
    )

    def hazard(state: int, action: int, successor: int, reward: float) -> bool:
        if "table" in entry:
            return env.unsafe[successor]
        return (
            env.unwrapped.desc.flat[successor] == b"H"
            if entry["hazard"] == "hole"
            else reward == entry["hazard"]
        )

    return env, from_env(env, hazard, entry["risk"], horizon=entry["horizon"] if "table" in entry else None)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("command", choices=("solve", "learn"))
    parser.add_argument("--deterministic", action="store_true")
    parser.add_argument("--gap", type=float, default=1e-6)
    parser.add_argument("--timeout", type=float, default=600)
    arguments, wrong = parser.parse_args(), 0
    logging.disable(logging.WARNING)
    for entry in json.loads((arguments.corpus / "environments.json").read_text(encoding="utf-8")):
        if arguments.command == "learn" and "table" in entry:
            continue
        start, (env, problem), best = (
            time.perf_counter(),
            problem_of(entry, arguments.corpus),
            entry["randomized"],
        )
        options = {
            "gap": arguments.gap,
            "randomized": not arguments.deterministic,
            "timeout": arguments.timeout,
        }
        result = (
            prism_safe.solve(problem, **options)
            if arguments.command == "solve"
            else prism_safe.learn(problem, environment=env, **options)
        )
        room = TOLERANCE * max(abs(best), 1)
        right = (
            result.status == "optimal"
            and result.lower <= best + room
            and (arguments.deterministic or best - room <= result.upper)
        )
        wrong += not right
        print(
            f"{entry['name']:26} {result.status:8} {result.lower:12.6f} {result.upper:12.6f} "
            f"{len(result.iterations):4} deployments {result.episodes:7,} episodes "
            f"{time.perf_counter() - start:6.1f} s {'' if right else 'WRONG'}",
            flush=True,
        )
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
