"""Run `solve` or `learn` on the problems of a corpus, and compare with their reference optima.

    python scripts/reference_problems.py CORPUS learn --groups paper trap

CORPUS holds problems.json. The exit code is 1 if a bound is wrong, or with --randomized if a gap stays open.
"""

from __future__ import annotations

import argparse
import json
import logging
import math
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import prism_safe

TOLERANCE = 2e-6  # of the references


def is_right(entry: dict, result: prism_safe.Result, randomized: bool) -> bool:
    if not entry["feasible"]:
        return result.status == "infeasible"
    # Where the deterministic optimum is unknown, the randomised one still lies below it.
    known = entry["randomized"] if randomized else entry["deterministic"]
    least, most = (entry["randomized"], math.inf) if known is None else (known, known)
    holds = result.lower <= most * (1 + TOLERANCE) and least * (1 - TOLERANCE) <= result.upper
    return holds and result.status in (("optimal",) if randomized else ("optimal", "stopped"))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("command", choices=("solve", "learn"))
    parser.add_argument("--groups", nargs="+", default=["paper", "benchmark", "trap"])
    parser.add_argument("--randomized", action="store_true")
    parser.add_argument("--gap", type=float, default=0.001)
    arguments, wrong = parser.parse_args(), 0
    logging.disable(logging.WARNING)
    for entry in json.loads((arguments.corpus / "problems.json").read_text(encoding="utf-8")):
        if entry["group"] in arguments.groups:
            start, properties = time.perf_counter(), [entry["safety"], entry["performance"]]
            problem = prism_safe.load(
                arguments.corpus / entry["model"], properties=properties, constants=entry["constants"]
            )
            result = getattr(prism_safe, arguments.command)(
                problem, randomized=arguments.randomized, gap=arguments.gap
            )
            right = is_right(entry, result, arguments.randomized)
            wrong += not right
            print(
                f"{entry['name']:22} {result.status:10} {result.lower:14.6f} {result.upper:14.6f} "
                f"{result.episodes:9,} episodes {time.perf_counter() - start:6.1f} s {'' if right else 'WRONG'}",
                flush=True,
            )
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
