"""Compare `solve`, `learn` and `shield` with brute force on small random games and interval models.

    python scripts/fuzz_nature.py --models 1000

A failure is a wrong or unsafe answer, or a traceback. The other outcomes are sound, and say how good the answer was.
"""

from __future__ import annotations

import argparse
import collections
import logging
import re
import sys
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.nature_oracle import TooLarge
from tests.nature_trials import NATURE_TRIALS


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run only the trials whose names match this pattern")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = collections.defaultdict(list)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.models):
        for name in filter(re.compile(arguments.only).search, NATURE_TRIALS):
            try:
                seeds[name, NATURE_TRIALS[name](seed)].append(seed)
            except TooLarge:
                seeds[name, "too large"].append(seed)
                break
            except Exception:
                seeds[name, "failed"].append(seed)
                print(f"{name}, seed {seed}: {traceback.format_exc(limit=-2)}", flush=True)
    for (name, outcome), own in sorted(seeds.items()):
        print(f"{name:20} {outcome:22} {len(own):5}  {own[:8]}")
    return int(any(outcome == "failed" for _, outcome in seeds))


if __name__ == "__main__":
    sys.exit(main())
