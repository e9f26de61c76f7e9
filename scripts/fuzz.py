"""Compare every engine and class of schedulers with brute force on small random MDPs.

    python scripts/fuzz.py --models 10000

A failure is a wrong or unsafe answer. An open answer is a sound one that stopped short of a full proof.
The trials named "wider", and those of budgets and tolerances, have rewards of both signs, several constraints,
horizons and several start states.
In the others, odd seeds have probabilities down to 1e-9.
Every other pair of seeds has the integer certificate forced on.
"""

from __future__ import annotations

import argparse
import collections
import functools
import logging
import random
import re
import sys
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from prism_safe.certificates import certificate
from tests.budget_trials import BUDGET_TRIALS
from tests.oracle import TooLarge, random_case
from tests.trials import TRIALS
from tests.wider_oracle import random_wider_case
from tests.wider_trials import WIDER_TRIALS

ON_WIDER_CASES = WIDER_TRIALS | BUDGET_TRIALS


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--trials", type=int, default=len(TRIALS | ON_WIDER_CASES), help="how many, drawn for each model"
    )
    parser.add_argument("--only", default="", help="run only the trials whose names match this pattern")
    arguments = parser.parse_args()
    names = [name for name in TRIALS | ON_WIDER_CASES if re.search(arguments.only, name)]
    logging.disable(logging.WARNING)
    readable, seeds = (
        certificate.READABLE_CHOICES,
        collections.defaultdict(lambda: collections.defaultdict(list)),
    )
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.models):
        case, wider = (functools.cache(make) for make in (random_case, random_wider_case))
        certificate.READABLE_CHOICES = readable if seed // 2 % 2 else -1
        for name in random.Random(seed).sample(names, min(arguments.trials, len(names))):
            try:
                is_full = (
                    TRIALS[name](case(seed, seed % 2 == 1), seed)
                    if name in TRIALS
                    else ON_WIDER_CASES[name](wider(seed))
                )
                outcome = "full" if is_full else "open"
            except TooLarge:
                outcome = "too large"
            except Exception:
                outcome = "failed"
                print(f"{name}, seed {seed}: {traceback.format_exc(limit=-2)}", flush=True)
            seeds[name, "tiny" if seed % 2 and name in TRIALS else "plain"][outcome].append(seed)
    for (name, kind), outcomes in sorted(seeds.items()):
        counts = "  ".join(
            f"{outcome} {len(outcomes[outcome]):5}" for outcome in ("full", "open", "failed", "too large")
        )
        print(f"{name:28} {kind:5}  {counts}  {outcomes['open'][:5] or ''}")
    return int(any(outcomes["failed"] for outcomes in seeds.values()))


if __name__ == "__main__":
    sys.exit(main())
