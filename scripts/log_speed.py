"""The time of reading a log as a multiple of that of Python's csv reader, and how its memory grows with the rows."""

from __future__ import annotations

import argparse
import csv
import random
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import prism_safe
from prism_safe.evidence.logs import read_log
from prism_safe.model.names import action_name

SHAPES = ("primed", "timestamp", "count", "episode")
EPISODE_LENGTH = 30


def write(path, model, shape, rows):
    """Write random walks. Each shape but the first has a timestamp that differs in each row."""
    mdp, draw, names = model.mdp, random.Random(1), list(model.variables)
    cells = [",".join(map(str, model.valuation(state).values())) for state in range(mdp.states)]
    actions = [action_name(model, choice) for choice in range(mdp.choices)]
    targets = [[target for target, _ in mdp.successors(choice)] for choice in range(mdp.choices)]
    last = (
        ["episode"] if shape == "episode" else [f"{name}'" for name in names] + ["count"] * (shape == "count")
    )
    with path.open("w") as file:
        print(*["time"] * (shape != "primed"), *names, "action", *last, sep=",", file=file)
        for row in range(rows):
            episode, step = divmod(row, EPISODE_LENGTH)
            if step == 0:
                state = mdp.initial
            choice = draw.choice(mdp.choices_of(state))
            target, action = draw.choice(targets[choice]), actions[choice]
            if shape == "episode" and (step == EPISODE_LENGTH - 1 or row == rows - 1):
                action = ""
            stamp = "" if shape == "primed" else f"{1_700_000_000 + row / 50:.2f},"
            end = episode if shape == "episode" else cells[target] + f",{row % 9}" * (shape == "count")
            file.write(f"{stamp}{cells[state]},{action},{end}\n")
            state = target


def plain_csv(path):
    with path.open(newline="") as file:
        for _ in csv.reader(file):
            pass


def seconds(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def peak(path, model):
    tracemalloc.start()
    read_log(path, model)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument(
        "--model", default=Path(__file__).resolve().parents[1] / "models" / "follow_line.prism"
    )
    arguments = parser.parse_args()
    model = prism_safe.load(arguments.model).model
    print(f"{arguments.rows:,} rows, {model.mdp.transitions:,} transitions\n")
    print(
        "| Log | csv | read_log | Ratio | Peak memory | Over that for a quarter of the rows |\n"
        + "|---" * 6
        + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.csv"), Path(folder, "long.csv")
        for shape in SHAPES:
            write(short, model, shape, arguments.rows // 4)
            write(long, model, shape, arguments.rows)
            pairs = [(seconds(plain_csv, long), seconds(read_log, long, model)) for _ in range(3)]
            base, ours = map(min, zip(*pairs, strict=True))
            most = peak(long, model)
            memory = f"{most / 1e6:.1f} MB | {most / peak(short, model):.2f}"
            print(f"| {shape} | {base:.2f} s | {ours:.2f} s | {ours / base:.1f} | {memory} |", flush=True)


if __name__ == "__main__":
    main()
