"""What the benchmarks share: problems, timed processes and Markdown tables."""

from __future__ import annotations

import contextlib
import json
import math
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
LONGEST = 1800.0  # seconds, for our own runs
OBJECTIVES = {
    "janitor": ("crash", "fuel"),
    "janitor_game": ("crash", "fuel"),
    "follow_line": ("off_line", "time"),
    "explorer": ("lost", "energy"),
}


@dataclass(frozen=True)
class Instance:
    """`optimum` is that over randomised schedulers, and `deterministic` that over the others where it is known."""

    name: str
    model: str
    constants: str
    bound: float
    optimum: float
    deterministic: float | None = None
    further: tuple[str, ...] = ()  # constraints

    @property
    def path(self) -> str:
        bundled = ROOT / "models" / f"{self.model}.prism"
        return str(bundled if bundled.exists() else ROOT / "scripts" / "shapes" / bundled.name)

    @property
    def properties(self) -> tuple[str, ...]:
        hazard, reward = OBJECTIVES.get(self.model, ("bad", "cost"))
        agent = "<<robot>> " * (self.model == "janitor_game")
        return (
            f'{agent}R{{"{reward}"}}min=? [ F "goal" ]',
            f'P<={self.bound:.10f} [ F "{hazard}" ]',
            *self.further,
        )


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    answer: dict  # empty if the process gave none
    timed_out: bool

    def outcome(self, optimum: float | None) -> str:
        if not self.answer:
            return "time-out" if self.timed_out else "failed"
        upper, lower = (float(self.answer.get(side) or "nan") for side in ("upper", "lower"))
        if self.answer["status"] in ("value", "infeasible"):
            wrong = optimum is not None and not math.isclose(upper, optimum, rel_tol=1e-4)
            return f"{'wrong: ' * wrong}{upper:.8g}"
        wrong = optimum is not None and not lower * (1 - 2e-6) <= optimum <= upper * (1 + 2e-6)
        deployments = len(self.answer.get("iterations", ()))
        learned = (
            f", {deployments} deployment{'s' * (deployments != 1)}, {self.answer['episodes']:,} episodes"
            if "episodes" in self.answer
            else ""
        )
        return f"{'wrong: ' * wrong}{self.answer['status']} {lower:.8g} to {upper:.8g}{learned}"

    @property
    def choices(self) -> int:
        return self.answer["shield"]["allowed_choices"]

    def cells(self, optimum: float | None) -> list[str]:
        return [f"{self.seconds:.2f}", f"{self.megabytes:.0f}", self.outcome(optimum)]


def timed(arguments: list[str], limit: float, ctrl_c: float = math.inf) -> Run:
    with tempfile.TemporaryFile("w+") as output:
        start, peak, timed_out = time.perf_counter(), 0, False
        process = psutil.Popen(
            [sys.executable, *arguments],
            stdout=output,
            stderr=subprocess.DEVNULL,
            cwd=ROOT,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits none
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True)))
                )
            if time.perf_counter() - start > ctrl_c:
                ctrl_c = math.inf
                process.send_signal(signal.SIGINT)
            if timed_out := time.perf_counter() - start > limit:
                process.kill()
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.05)
        seconds = time.perf_counter() - start
        output.seek(0)
        text = output.read()
    return Run(seconds, peak / 1e6, json.loads(text) if text.startswith("{") else {}, timed_out)


def ours(
    command: str, instance: Instance, *options: str, limit: float = LONGEST, ctrl_c: float = math.inf
) -> Run:
    constants = ["--const", instance.constants] if instance.constants else []
    properties = [word for text in instance.properties for word in ("--prop", text)]
    return timed(
        ["-m", "prism_safe", command, instance.path, *constants, *properties, "--json", *options],
        limit,
        ctrl_c,
    )


def storm(instance: Instance, limit: float, restriction: str = "") -> Run:
    script = str(ROOT / "scripts" / "storm_peer.py")
    objective, *constraints = instance.properties
    return timed(
        [script, instance.path, instance.constants, objective, ", ".join(constraints), restriction], limit
    )


def median(runs: Iterable[Run]) -> Run:
    ordered = sorted(runs, key=lambda run: run.seconds)
    return ordered[len(ordered) // 2]


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def versus(title: str, peer: str) -> None:
    table(title, "Problem", "s", "MB", "Result", f"{peer}: s", "MB", "Result", "Ratio")


def compare(instance: Instance, us: Run, peer: Run, optimum: float | None) -> None:
    unfinished = peer.timed_out or peer.answer.get("status") == "stopped"
    ratio = f"{'> ' * unfinished}{peer.seconds / us.seconds:.3g}" if peer.answer or unfinished else "-"
    row(instance.name, *us.cells(optimum), *peer.cells(optimum), ratio)
