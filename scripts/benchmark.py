"""Time prism_safe and its peers as whole processes, in turn, and print Markdown tables.

    python scripts/benchmark.py [GROUP ...]

Memory is the peak of the sum over a process and its children. A ratio is the peer's time over ours.
"""

from __future__ import annotations

import argparse
import itertools
import math
import os
import statistics
import tempfile
from dataclasses import replace
from unittest import mock

import stormpy
from measuring import LONGEST, ROOT, Instance, Run, compare, median, ours, row, storm, table, timed, versus
from nature_benchmarks import games, ranges
from shape_benchmarks import lakes, scaling, shapes

DETERMINISTIC_LIMIT = 40.0
PAPER_LIMIT, PAPER_LIMITS = 60.0, {"follow_line_30": 300.0}  # none is above the time in the paper
SEEDS = 3
REPEATS = 5  # of a run so short that the machine's noise would decide its ratio
LIMIT = 8.0  # seconds, at which the runs of the group `limits` are in the thick of their work
PAPER = (
    Instance("janitor", "janitor", "", 0.1, 76.447651, 76.619345),
    Instance("follow_line_30", "follow_line", "", 0.01, 749.259387),
    Instance("follow_line_40", "follow_line", "LENGTH=40", 0.12, 997.737982),
    Instance("explorer_6", "explorer", "", 0.08, 37.526316, 37.88),
    Instance("explorer_8", "explorer", "WIDTH=8,HEIGHT=8", 0.12, 65.458366, 66.03478),
)
PAPER_ROWS = {  # the iterations that the paper's Table 1 shows
    "janitor": (1, 2),
    "follow_line_30": (1, 3, 13),
    "follow_line_40": (1, 3, 8),
    "explorer_6": (1, 2, 3),
    "explorer_8": (1, 2, 3, 7),
}
MEDIUM = (  # just too large for the default to have z3 search
    Instance("follow_line_200", "follow_line", "LENGTH=200", 0.01, math.nan),
    Instance("explorer_10", "explorer", "WIDTH=10,HEIGHT=10", 0.15, math.nan),
)
LARGE = (
    Instance("janitor_10", "janitor", "N=10", 0.002, 144.331886),
    Instance("follow_line_1000", "follow_line", "LENGTH=1000,DIST=50", 0.01, 26359.40301),
    Instance("explorer_60", "explorer", "WIDTH=60,HEIGHT=60,RANGE=10", 0.1, 523.68248),
)
TWO_BOUNDS = Instance("janitor", "janitor", "", 0.1, 86.4910303, further=("P<=0.3 [ F x=1 & y=4 ]",))
FURTHER = {  # with the first, all three bind
    "follow_line": ('R{"time_lower"}<=25800 [ F "goal" ]', "P<=0.5 [ F pos=500 & (offset>10 | offset<-10) ]"),
    "explorer": ('T<=133 [ F "goal" ]', "P<=0.5 [ F x=30 & y>30 ]"),
}
MILLION = Instance("follow_line_5000", "follow_line", "LENGTH=5000,DIST=100", 0.01, 133597.1944)


def laps(command: str, count: int) -> Run:
    path = str(ROOT / "tests" / "data" / "traps" / "laps.prism")
    properties = "--prop", "P<=0.25 [ F hit ]", "--prop", "Tmin=? [ F lap=LAPS ]"
    return timed(
        ["-m", "prism_safe", command, path, "--const", f"LAPS={count}", *properties, "--json"], LONGEST
    )


def randomized() -> None:
    versus("`solve --randomized --gap 1e-6`", "Storm's `multi`")
    for instance in LARGE:
        us = median(ours("solve", instance, "--randomized", "--gap", "1e-6") for _ in range(REPEATS))
        compare(
            instance, us, median(storm(instance, 10 * us.seconds) for _ in range(REPEATS)), instance.optimum
        )


def constraints() -> None:
    versus("Two bounds, by `solve --randomized --gap 1e-6`", "Storm's `multi`")
    us = ours("solve", TWO_BOUNDS, "--randomized", "--gap", "1e-6")
    compare(TWO_BOUNDS, us, storm(TWO_BOUNDS, max(30, 15 * us.seconds)), TWO_BOUNDS.optimum)
    versus("One constraint", "Three")
    for instance in LARGE[1:]:
        one, three = (
            ours("solve", given, "--randomized", "--gap", "1e-6")
            for given in (instance, replace(instance, further=FURTHER[instance.model]))
        )
        compare(instance, one, three, None)


def deterministic() -> None:
    versus("`solve`", "Storm's deterministic `multi`")
    for instance in PAPER:
        peer = storm(instance, DETERMINISTIC_LIMIT, "deterministic")
        compare(instance, ours("solve", instance), peer, instance.deterministic)


def engines() -> None:
    table(
        "`shield`",
        "Problem",
        "`numeric`: s",
        "Choices",
        "`smt`: s",
        "Choices",
        "Locally maximal",
        "Time over `numeric`",
    )
    for instance in PAPER:
        numeric, smt = (ours("shield", instance, "--synthesis", engine) for engine in ("numeric", "smt"))
        cells = (cell for run in (numeric, smt) for cell in (f"{run.seconds:.2f}", f"{run.choices:,}"))
        maximal = "yes" if smt.answer["shield"]["locally_maximal"] else "no"
        row(instance.name, *cells, maximal, f"{smt.seconds / numeric.seconds:.2f}")
    table(f"`learn`, mean of {SEEDS} seeds", "Problem", "`numeric`: s", "z3: s", "Time over `numeric`")
    for instance in (*PAPER, *MEDIUM):
        numeric, default = (
            statistics.mean(
                ours("learn", instance, "--seed", str(seed), "--synthesis", engine).seconds
                for seed in range(SEEDS)
            )
            for engine in ("numeric", "auto" if instance in PAPER else "smt")
        )
        row(instance.name, f"{numeric:.2f}", f"{default:.2f}", f"{default / numeric:.2f}")


def optimisers() -> None:
    table("Allowed choices", "Problem", "`numeric`", "`maxsmt`", "`milp`")
    for instance in PAPER:
        base, *others = (
            ours("shield", instance, "--synthesis", e).choices for e in ("numeric", "maxsmt", "milp")
        )
        row(instance.name, f"{base:,}", *(f"{choices:,} ({choices / base - 1:+.0%})" for choices in others))


def paper() -> None:
    """An iteration is a new shield. A shield that is deployed again, until its optimum is known, counts once."""
    runs = [(instance, ours("learn", instance)) for instance in PAPER]
    limits = {instance: str(PAPER_LIMITS.get(instance.name, PAPER_LIMIT)) for instance in PAPER}
    runs = [
        (instance, us, ours("learn", instance, "--method", "paper", "--timeout", limits[instance]))
        for instance, us in runs
    ]
    table("Table 1", "Problem", "States", "Trans.", "Branch.", "λ", "Opt.", "i", "t", "Lower", "Upper")
    for instance, us, run in runs:
        sizes = (f"{run.answer['model'][size]:,}" for size in ("states", "choices", "transitions"))
        head, seconds, rows = (
            [instance.name, *sizes, str(instance.bound), f"{us.answer['upper']:.1f}"],
            0.0,
            [],
        )
        for _, deployments in itertools.groupby(run.answer["iterations"], lambda one: one["shield"]):
            deployments = list(deployments)
            seconds, last = seconds + sum(one["seconds"] for one in deployments), deployments[-1]
            rows.append(
                [str(len(rows) + 1), f"{seconds:.1f}", f"{last['lower']:.1f}", f"{last['upper']:.1f}"]
            )
        for i in sorted({min(i, len(rows)) for i in (*PAPER_ROWS[instance.name], len(rows))} - {0}):
            row(*head, *rows[i - 1])
            head = [""] * len(head)
    versus("`learn`", "`--method paper`")
    for instance, us, run in runs:
        compare(instance, us, run, instance.deterministic)


def repeated() -> None:
    table("Repeated tasks", "Problem", "`solve`: s", "MB", "Result", "`learn`: s", "MB", "Result")
    for count in (12, 40):
        runs = (laps(command, count) for command in ("solve", "learn"))
        row(f"laps_{count}", *(cell for run in runs for cell in run.cells(None)))


def large() -> None:
    table("`solve` on large models", "Problem", "s", "MB", "Result")
    for instance in (*LARGE, MILLION):
        row(instance.name, *ours("solve", instance).cells(None))
    table("`learn` on large models", "Problem", "s", "MB", "Result", "`solve --randomized`: s", "Ratio")
    for instance in (*LARGE, MILLION):
        solved, learned = ours("solve", instance, "--randomized"), ours("learn", instance)
        row(
            instance.name,
            *learned.cells(None),
            f"{solved.seconds:.2f}",
            f"{learned.seconds / solved.seconds:.3g}",
        )


def shields() -> None:
    table("The best scheduler inside `shield`", "Problem", "Optimum", "`best_inside`", "Storm on the `.drn`")
    for instance in PAPER:
        with tempfile.NamedTemporaryFile(suffix=".drn") as file:
            best = ours("shield", instance, "--export-shield", file.name).answer["shield"]["best_inside"]
            model = stormpy.build_model_from_drn(file.name)
        values = stormpy.model_checking(model, stormpy.parse_property('Rmin=? [ F "arrived" ]'))
        solved = ours("solve", instance).answer
        optimum = f"{solved['lower']:.7g} to {solved['upper']:.7g}"
        row(instance.name, optimum, f"{best:.7g}", f"{values[model.initial_states[0]].value:.7g}")
    table("The time for a shield", "Problem", "Command", "s", "MB", "Baseline", "s", "Ratio")
    jobs = [
        (PAPER[0], f"shield{more}", "learn")
        for more in ("", " --randomized", " --tolerance 0.1", " --budget")
    ]
    for instance, line, baseline in (*jobs, (MILLION, "shield --budget", "solve")):
        us, other = ours(line.split()[0], instance, *line.split()[1:]), ours(baseline, instance)
        sizes = f"{us.seconds:.2f}", f"{us.megabytes:.0f}"
        row(
            instance.name,
            f"`{line}`",
            *sizes,
            f"`{baseline}`",
            f"{other.seconds:.2f}",
            f"{us.seconds / other.seconds:.2f}",
        )


def learning() -> None:
    columns = "`learn`: s", "MB", "Deployments", "Episodes", "`solve`: s", "Ratio"
    table(f"`learn` against `solve`, mean of {SEEDS} seeds", "Problem", *columns)
    for instance in PAPER:
        runs = [ours("learn", instance, "--seed", str(seed)) for seed in range(SEEDS)]
        assert all(run.answer["status"] == "optimal" for run in runs)
        figures = ((r.seconds, r.megabytes, len(r.answer["iterations"]), r.answer["episodes"]) for r in runs)
        seconds, *counts = map(statistics.mean, zip(*figures, strict=True))
        solved = median(ours("solve", instance) for _ in range(SEEDS)).seconds
        counts = [f"{count:,.0f}" for count in counts]
        row(instance.name, f"{seconds:.2f}", *counts, f"{solved:.2f}", f"{seconds / solved:.1f}")


def compiling() -> None:
    table("`learn` on janitor", "Cores", "First run: s", "Later runs: s", "Difference")
    cores = os.sched_getaffinity(0)
    for some in cores, {min(cores)}:
        os.sched_setaffinity(0, some)
        with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
            first, later = (ours("learn", PAPER[0]).seconds for _ in range(2))
        row(str(len(some)), f"{first:.1f}", f"{later:.1f}", f"{first - later:.1f}")
    os.sched_setaffinity(0, cores)


def shared() -> None:
    table("`learn --cost-depends-on x,y`", "Problem", "s", "MB", "Result")
    for instance in (instance for instance in PAPER if instance.model != "follow_line"):
        row(instance.name, *ours("learn", instance, "--cost-depends-on", "x,y").cells(instance.deterministic))


def small() -> None:
    from qlearning_speed import measure

    table("Small jobs", "Job", "Ours", "Baseline", "Ours over baseline")
    compiled, python = measure()
    row(
        "Q-learning, steps/s, against plain Python",
        f"{compiled:,.0f}",
        f"{python:,.0f}",
        f"{compiled / python:.3g}",
    )
    commands = (
        ["-m", "prism_safe", "check", "conflict.prism", "--prop", 'Pmax=? [ F "bad" ]'],
        ["-c", "import stormpy, lark, numpy"],
    )
    check, imports = (median(timed(command, 60) for _ in range(REPEATS)).seconds for command in commands)
    row(
        "`check`, s, against importing stormpy, lark and numpy",
        f"{check:.2f}",
        f"{imports:.2f}",
        f"{check / imports:.2g}",
    )


def tables() -> None:
    import table_models

    table("Models that list their transitions", "Job", "Ours", "Baseline", "Ours over baseline")
    for cells in table_models.measure():
        row(*cells)


def limits() -> None:
    table("Seconds past a limit", "Problem", "Command", f"`--timeout {LIMIT:g}`", f"Ctrl-C after {LIMIT:g} s")
    jobs = [(LARGE[1], f"shield --synthesis {engine}") for engine in ("auto", "smt", "maxsmt", "milp")]
    jobs += [(PAPER[0], f"shield --synthesis {engine}") for engine in ("smt", "maxsmt", "milp")]
    jobs += [(LARGE[1], "learn --method paper"), (LARGE[1], "shield --conflicts --randomized")]
    jobs += [(LARGE[2], "learn"), (LARGE[2], "shield"), (MILLION, "solve"), (MILLION, "shield")]
    for instance, line in jobs:
        command, *options = line.split()
        runs = (
            ours(command, instance, *options, "--timeout", str(LIMIT), limit=10 * LIMIT),
            ours(command, instance, *options, limit=10 * LIMIT, ctrl_c=LIMIT),
        )
        row(instance.name, f"`{line}`", *(f"{max(run.seconds - LIMIT, 0):.1f}" for run in runs))


GROUPS = {
    group.__name__: group
    for group in (
        randomized,
        constraints,
        deterministic,
        learning,
        large,
        shapes,
        scaling,
        lakes,
        shields,
        ranges,
        games,
        compiling,
        shared,
        small,
        tables,
        limits,
        engines,
        optimisers,
        repeated,
        paper,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; by default all"
    )
    groups = parser.parse_args().groups or list(GROUPS)
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    for options in ((), ("--randomized",)):  # so that no timed run compiles
        ours("learn", PAPER[0], *options)
    laps("solve", 12)
    for group in groups:
        GROUPS[group]()


if __name__ == "__main__":
    main()
