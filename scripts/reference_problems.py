"""Run `solve` or `learn` on the problems of a corpus, and compare with their reference optima.

    python scripts/reference_problems.py CORPUS learn --groups paper trap

CORPUS holds problems.json, objectives.json and rules/problems.json. The last two are the groups `objectives` and
`rules`. The exit code is 1 if a bound is wrong, or with --randomized if a gap stays open.
"""

from __future__ import annotations

import argparse
import json
import logging
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import prism_safe

TOLERANCE = 2e-6  # of the references
SMALL = 200  # states, below which the deterministic optimum of the wider problems has to be proven


def entries(corpus: Path) -> Iterator[dict]:
    for entry in json.loads((corpus / "problems.json").read_text(encoding="utf-8")):
        yield entry | {"objective": entry["performance"], "constraints": [entry["safety"]]}
    for entry in json.loads((corpus / "objectives.json").read_text(encoding="utf-8")):
        yield entry | {"group": "objectives"}
    for entry in json.loads((corpus / "rules" / "problems.json").read_text(encoding="utf-8")):
        rest = {"group": "rules", "model": f"rules/{entry['model']}", "constants": None, "feasible": True}
        for spelling in sorted({"constraint", "without_parentheses"} & entry.keys()):
            yield entry | rest | {"constraints": [entry[spelling]]}


def is_right(entry: dict, result: prism_safe.Result, randomized: bool) -> bool:
    if not entry["feasible"]:
        return result.status == "infeasible"
    # Where the deterministic optimum is unknown, it is no better than the randomised one.
    known, best = entry["randomized"] if randomized else entry.get("deterministic"), entry["randomized"]
    least, most = (
        (known, known)
        if known is not None
        else (-math.inf, best)
        if "max=?" in entry["objective"]
        else (best, math.inf)
    )
    holds = result.lower <= most + abs(most) * TOLERANCE and least - abs(least) * TOLERANCE <= result.upper
    randomized |= entry["group"] == "objectives" and entry["states"] < SMALL
    return holds and result.status in (("optimal",) if randomized else ("optimal", "stopped"))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("command", choices=("solve", "learn"))
    parser.add_argument("--groups", nargs="+", default=["paper", "benchmark", "trap", "objectives", "rules"])
    parser.add_argument("--randomized", action="store_true")
    parser.add_argument("--gap", type=float, default=0.001)
    arguments, wrong = parser.parse_args(), 0
    logging.disable(logging.WARNING)
    for entry in entries(arguments.corpus):
        has_no_costs = arguments.command == "learn" and entry["objective"].startswith("P")
        if entry["group"] in arguments.groups and not has_no_costs:
            start, properties = time.perf_counter(), [*entry["constraints"], entry["objective"]]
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
