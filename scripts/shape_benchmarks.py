"""The groups of `benchmark.py` for models of other shapes than the case studies'."""

from __future__ import annotations

import math
from dataclasses import replace

from measuring import LONGEST, ROOT, Instance, Run, median, ours, row, storm, table, timed

JANITOR = Instance("janitor", "janitor", "", 0.1, 76.447651)
# The optima are from plain policy iteration in scipy. Each problem comes with the constant for ten times its size.
SHAPES = {
    Instance("chain", "chain", "", 0.1, 60742.740314): "N=150000",
    Instance("dense", "dense", "", 0.2, 124.215173): "N=9999",
    Instance("lake_30", "lake", "", 0.05, 143.553327): "N=95",
    Instance("ice_30", "lake", "q=1/3", 0.1, 431.310988): "N=95,q=1/3",
    Instance("rare_slips", "lake", "q=0.000001", 1e-7, 98.900355): "N=95,q=0.000001",
    Instance("lake_100", "lake", "N=100", 0.05, 485.376174): "N=316",
    Instance("many_actions", "many_actions", "", 0.1, 183.93254): "N=5000",
    Instance("random_graph", "random_graph", "", 0.1, 214.911908): "N=99999",
}
LEARNED_STATES = 2000
REPEATS = 3
STORM_LIMIT = 10  # times our time


def _solved(instance: Instance) -> Run:
    return median(ours("solve", instance, "--randomized") for _ in range(REPEATS))


def _janitor_seconds() -> float:
    return median(ours("solve", JANITOR) for _ in range(REPEATS)).seconds


def shapes() -> None:
    unit, solved = _janitor_seconds(), {instance: _solved(instance) for instance in SHAPES}
    columns = "States", "s", "Result", "Over `solve` on janitor", "Storm's `multi`: s", "Result"
    table("`solve --randomized`", "Problem", *columns)
    for instance, us in solved.items():
        peer = storm(instance, STORM_LIMIT * us.seconds)
        row(
            instance.name,
            f"{us.answer['model']['states']:,}",
            f"{us.seconds:.2f}",
            us.outcome(instance.optimum),
            f"{us.seconds / unit:.1f}",
            f"{peer.seconds:.2f}",
            peer.outcome(instance.optimum),
        )
    columns = (
        "`shield`",
        "Allowed",
        "`best_inside` over the optimum",
        "`shield --budget`",
        "`learn --randomized`",
    )
    table("Times over that of `solve --randomized`", "Problem", *columns)
    for instance, us in solved.items():
        fixed, budget = ours("shield", instance), ours("shield", instance, "--budget")
        best = max(run.answer["shield"]["best_inside"] for run in (fixed, budget))
        row(
            instance.name,
            f"{fixed.seconds / us.seconds:.1f}",
            f"{fixed.choices / fixed.answer['shield']['enabled_choices']:.0%}",
            f"{best / instance.optimum - 1:.2%}",
            f"{budget.seconds / us.seconds:.1f}",
            _learned(instance, us) if us.answer["model"]["states"] <= LEARNED_STATES else "",
        )


def _learned(instance: Instance, solved: Run) -> str:
    run = ours("learn", instance, "--randomized")
    if not (outcome := run.outcome(instance.optimum)).startswith("optimal"):
        return outcome
    return f"{run.seconds / solved.seconds:.1f}, with {run.answer['episodes']:,} episodes"


def scaling() -> None:
    columns = "Transitions", "s", "MB", "Result", "Transitions: ratio", "Time: ratio", "Memory: ratio"
    table("`solve --randomized` at ten times the size", "Problem", *columns)
    for instance, constants in SHAPES.items():
        small = _solved(instance)
        large = ours("solve", replace(instance, constants=constants, optimum=math.nan), "--randomized")
        sizes = [run.answer["model"]["transitions"] for run in (small, large)]
        ratios = sizes[1] / sizes[0], large.seconds / small.seconds, large.megabytes / small.megabytes
        row(instance.name, f"{sizes[1]:,}", *large.cells(None), *(f"{ratio:.1f}" for ratio in ratios))


def lakes() -> None:
    unit, script = _janitor_seconds(), str(ROOT / "scripts" / "frozen_lakes.py")
    table("FrozenLake", "Size", "Job", "s", "MB", "Result", "Over `solve` on janitor")
    for size, job in (50, "solve"), (50, "budget"), (100, "solve"), (100, "budget"), (8, "learn"):
        run = timed([script, job, str(size)], LONGEST)
        row(str(size), job, *run.cells(None), f"{run.seconds / unit:.1f}")
