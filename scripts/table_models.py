"""Seconds to read and build a model that lists its transitions, against stormpy, as whole processes.

    python scripts/table_models.py [SIZE ...]

Size 1 has 700 states with 3 actions of 50 successors, a reward for each action and a label of many states.
"""

from __future__ import annotations

import argparse
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
STATES, ACTIONS, SUCCESSORS = 700, 3, 50
SIZES = (1, 10)
STORMPY = """
import sys, stormpy
model = stormpy.build_model(stormpy.parse_prism_program(sys.argv[1]))
print(f"{model.nr_transitions:,} transitions")
"""


def table_lines(states: int) -> Iterator[str]:
    """An MDP as it would be estimated from data, with rows rounded to 12 decimals."""
    draw = random.Random(1)
    choices = [f"[a{action}] s={state}" for state in range(states) for action in range(ACTIONS)]
    yield f"mdp\nmodule table\n  s : [0..{states - 1}] init 0;"
    for choice in choices:
        weights = {target: draw.uniform(0.001, 1) for target in draw.sample(range(states), SUCCESSORS)}
        total = sum(weights.values())
        updates = (f"{weight / total:.12f}:(s'={target})" for target, weight in weights.items())
        yield f"  {choice} -> {' + '.join(updates)};"
    yield 'endmodule\nrewards "cost"'
    yield from (f"  {choice} : {draw.random():.4f};" for choice in choices)
    yield "endrewards"
    yield f'label "bad" = {" | ".join(f"s={state}" for state in range(1, states, 7))};'


def cpu_seconds() -> float:
    """Of all child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def seconds(arguments: list[str], states: int, clock: Callable[[], float]) -> float:
    start = clock()
    ran = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT, check=False)
    if f"{states * ACTIONS * SUCCESSORS:,} transitions" not in ran.stdout:
        raise SystemExit(f"the model was not built:\n{ran.stdout}{ran.stderr}")
    return clock() - start


def measure(
    sizes: Sequence[int] = SIZES, clock: Callable[[], float] = time.perf_counter
) -> list[tuple[str, str, str, str]]:
    """For each size: the job, our seconds, stormpy's seconds, and ours over stormpy's."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.prism")

        def compare(states: int) -> tuple[float, float]:
            path.write_text("\n".join(table_lines(states)))
            return (
                seconds(["-m", "prism_safe", "check", str(path)], states, clock),
                seconds(["-c", STORMPY, str(path)], states, clock),
            )

        compare(SUCCESSORS)  # so that no timed run builds the parser's tables
        for size in sizes:
            ours, storm = compare(STATES * size)
            transitions = STATES * size * ACTIONS * SUCCESSORS
            job = f"Reading and building a table of {transitions:,} transitions, s, against stormpy"
            rows.append((job, f"{ours:.2f}", f"{storm:.2f}", f"{ours / storm:.2g}"))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sizes", nargs="*", type=int, default=SIZES, metavar="SIZE")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a machine that is not idle")
    arguments = parser.parse_args()
    if min(arguments.sizes) < 1:
        parser.error("a size is at least 1")
    for row in measure(arguments.sizes, cpu_seconds if arguments.cpu else time.perf_counter):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
