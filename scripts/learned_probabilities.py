"""Learning the probabilities: how often the guarantee really fails, and how many episodes a proof takes.

python scripts/learned_probabilities.py coverage --runs 200
python scripts/learned_probabilities.py episodes --runs 10
"""

from __future__ import annotations

import argparse
import logging
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from measuring import ROOT, row, table

import prism_safe
from prism_safe.gym import PrismEnv
from tests import crossings

# The second setting asks for so little confidence that failures can be seen at all.
SETTINGS = (
    {"safety_confidence": 0.95, "randomized": False},
    {"safety_confidence": 0.95, "randomized": True, "probability_depends_on": []},
    {"safety_confidence": 0.2, "randomized": True, "probability_depends_on": []},
)
STUDIES = (("follow_line", "time", []), ("explorer", "energy", ["x", "y"]))


def _outcome(seed: int, options: dict) -> tuple[bool, bool, bool, int]:
    """Return whether a run had an unsafe shield, a wrong bound and a contradiction, and how many shields it had."""
    system = crossings.System(seed)
    result, shields = crossings.learned(system, seed, gap=0.01, max_episodes=2000, **options)
    is_unsafe, is_wrong = crossings.faults(system, result, shields, options["randomized"])
    return is_unsafe, is_wrong, "contradict" in (result.reason or ""), len(shields)


def coverage(runs: int) -> bool:
    """Print the share of runs with an unsafe shield or a wrong bound, and return whether each is as rare as claimed."""
    table(
        "Failures in systems off the centre",
        "Options",
        "Runs",
        "Shields",
        "Unsafe",
        "Wrong bound",
        "Contradiction",
    )
    holds = True
    for options in SETTINGS:
        with ProcessPoolExecutor() as pool:
            outcomes = list(pool.map(_outcome, range(runs), [options] * runs))
        unsafe, wrong, refused, deployed = map(sum, zip(*outcomes, strict=True))
        shown = ", ".join(f"{name}={value}" for name, value in options.items())
        row(
            f"`{shown}`",
            str(runs),
            f"{deployed:,}",
            *(f"{count / runs:.1%}" for count in (unsafe, wrong, refused)),
        )
        holds &= max(unsafe, wrong) < runs * (1 - options["safety_confidence"])
    return holds


def episodes(runs: int) -> bool:
    """Print the episodes to a gap of 5% with known costs, and return whether each run got there."""
    table("Episodes to a gap of 5%", "Model", "System", "Runs", "Median", "Most", "Violations")
    closed = True
    for name, reward, ties in STUDIES:
        real = prism_safe.load(ROOT / "models" / f"{name}.prism")
        path = ROOT / "tests" / "data" / "uncertain" / f"{name}_ranges.prism"
        problem = prism_safe.load(path, ROOT / "models" / f"{name}.props")
        options = {
            "learn_probabilities": True,
            "probability_depends_on": ties,
            "cost_lower": reward,
            "cost_upper": reward,
        }
        for system, environment in ("the case study", PrismEnv(real)), ("drawn from the seed", None):
            results = [
                prism_safe.learn(problem, seed=seed, environment=environment, **options)
                for seed in range(runs)
            ]
            counts = [result.episodes for result in results]
            share = sum(result.violations for result in results) / sum(counts)
            row(
                name,
                system,
                str(runs),
                f"{statistics.median(counts):,.0f}",
                f"{max(counts):,}",
                f"{share:.1%}",
            )
            closed &= all(result.status == "optimal" for result in results)
    return closed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["coverage", "episodes"])
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    logging.getLogger("prism_safe").disabled = True
    sys.exit(not (coverage if arguments.what == "coverage" else episodes)(arguments.runs))


if __name__ == "__main__":
    main()
