"""The benchmark's groups for ranges of probabilities and for games."""

from __future__ import annotations

import math
from dataclasses import replace

from measuring import Instance, ours, row, table

GAP = 0.002  # on the largest model the bounds get no closer than the default gap within minutes
TOLERANT = (
    Instance("follow_line_30", "follow_line", "", 0.01, math.nan),
    Instance("explorer_6", "explorer", "", 0.08, math.nan),
    Instance("janitor", "janitor", "", 0.1, math.nan),
    Instance("follow_line_1000", "follow_line", "LENGTH=1000,DIST=50", 0.01, math.nan),
)
GAMES = tuple(Instance(f"janitor_game_{n}", "janitor_game", f"N={n}", 0.1, math.nan) for n in (5, 8, 12))


def ranges() -> None:
    ours("learn", TOLERANT[0], "--tolerance", "0.1", "--max-iterations", "1")  # so that no timed run compiles
    table(f"`solve --tolerance 0.1 --gap {GAP}`", "Problem", "s", "MB", "Result", "Over `solve`")
    for instance in TOLERANT:
        run = ours("solve", instance, "--tolerance", "0.1", "--gap", str(GAP))
        row(instance.name, *run.cells(None), f"{run.seconds / ours('solve', instance).seconds:.1f}")


def games() -> None:
    ours("shield", replace(GAMES[0], constants="N=4"), "--budget")  # so that no timed run compiles
    table(
        "The janitor as a game",
        "Problem",
        "States",
        "`solve`: s",
        "MB",
        "Result",
        "`shield`: s",
        "`--budget`: s",
    )
    for instance in GAMES:
        run, shields = (
            ours("solve", instance),
            (ours("shield", instance, *one, limit=120) for one in ((), ("--budget",))),
        )
        times = (f"{one.seconds:.2f}" if one.answer.get("shield") else "failed" for one in shields)
        row(instance.name, f"{run.answer['model']['states']:,}", *run.cells(None), *times)
