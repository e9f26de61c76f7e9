"""Learning with random costs: how many episodes a proof takes, and how often the bounds hold.

python scripts/random_costs.py episodes
python scripts/random_costs.py coverage --runs 501
"""

from __future__ import annotations

import argparse
import logging
import sys
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmark import PAPER, row, table

import prism_safe
from prism_safe.learning.run import Run
from tests.noisy import SHAPES, holds_throughout, learn_noisy


def learned(
    problem: prism_safe.Problem, optimum: float, **options: object
) -> tuple[prism_safe.Result, int | None]:
    """Also the episodes from which on the returned scheduler is really within 1% of the optimum."""
    report, since = Run.report, [None]

    def spy(run: Run) -> None:
        report(run)
        is_near = (
            run.best
            and run.environment.true_cost(run.best.product, run.best.solution.policy) <= 1.01 * optimum
        )
        since[0] = (since[0] or run.episodes) if is_near else None

    with mock.patch.object(Run, "report", spy):
        return prism_safe.learn(problem, noise=0.3, randomized=True, **options), since[0]


def episodes() -> None:
    table(
        "`learn --noise 0.3 --randomized`",
        "Problem",
        "A proven gap of 5%",
        "Really within 1%",
        "Bounds",
        "Estimate",
        "True cost",
        "Optimum",
    )
    for instance, shared in (PAPER[0], None), (PAPER[0], "x,y"), (PAPER[3], None), (PAPER[1], None):
        problem = prism_safe.load(instance.path, properties=instance.properties, constants=instance.constants)
        result, since = learned(problem, instance.optimum, cost_depends_on=shared)
        row(
            instance.name + f", `--cost-depends-on {shared}`" * bool(shared),
            f"{result.episodes:,}" if result.status == "optimal" else result.status,
            "not by then" if since is None else f"{since:,}",
            f"{result.lower:.2f} to {result.upper:.2f}",
            *(f"{value:.2f}" for value in (result.estimate, result.true_cost, instance.optimum)),
        )


def coverage(runs: int) -> None:
    table(
        "Runs of 1,000 episodes with a confidence of 95%",
        "Noise",
        "Runs",
        "Bounds held throughout",
        "Mean gap at the end",
    )
    for number, shape in enumerate(SHAPES):
        results = [
            learn_noisy(shape, seed, gap=0, max_episodes=1000) for seed in range(number, runs, len(SHAPES))
        ]
        gap = sum(1 - result.lower / result.upper for result in results) / len(results)
        row(shape, str(len(results)), str(sum(map(holds_throughout, results))), f"{gap:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=("episodes", "coverage"))
    parser.add_argument("--runs", type=int, default=501)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    episodes() if arguments.what == "episodes" else coverage(arguments.runs)


if __name__ == "__main__":
    main()
