"""What `learn` and `solve` have in common, from loading the problem to the exit code."""

from __future__ import annotations

import math
import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import prism_safe
from prism_safe.cli.inputs import print_json
from prism_safe.cli.job import Job
from prism_safe.cli.progress import Bar, progress_bar

if TYPE_CHECKING:
    from prism_safe.comparison import Comparison
    from prism_safe.mdp.problem import Problem
    from prism_safe.results import Result


def optimise(job: Job, learning: bool, options: dict[str, Any], compare_storm: bool) -> int:
    result, storm, seconds = None, None, 0.0
    with progress_bar("building the model", options.get("gap")) as bar:
        with job.until_stopped():
            problem, start = job.load(options["randomized"]), time.monotonic()
            result, seconds = _result(job, problem, learning, options, bar), time.monotonic() - start
        with job.until_stopped():
            bar.say("writing")
            job.outputs.write(job.problem, result)
            if compare_storm and result and not job.interrupted:
                bar.say("running Storm's multi(...)")
                storm = _comparison(job, problem, result, options)
    result = result or prism_safe.Result("stopped", 0.0, math.inf, None, None, job.ending)
    if job.inputs.as_json:
        _print_json(job, result, learning, {"storm": storm and asdict(storm)} if compare_storm else {})
    else:
        _print_text(job, result, storm, seconds)
    return job.exit_code(result.status)


def _result(job: Job, problem: Problem, learning: bool, options: dict[str, Any], bar: Bar) -> Result:
    bar.say("learning" if learning else "solving")
    if learning:
        return job.found(
            lambda: prism_safe.learn(problem, timeout=job.timeout, progress=bar.deployed, **options)
        )
    return job.found(lambda: prism_safe.solve(problem, timeout=job.timeout, **options))


def _comparison(job: Job, problem: Problem, result: Result, options: dict[str, Any]) -> Comparison:
    from prism_safe.comparison import DEFAULT_SECONDS, compare

    restricted = any(options.get(name) for name in ("memoryless", "require", "forbid"))
    return compare(problem, result, job.inputs.timeout or DEFAULT_SECONDS, restricted)


def _print_json(job: Job, result: Result, learning: bool, more: dict[str, Any]) -> None:
    from prism_safe.formats.results import header, learn_fields, solve_fields

    print_json(header(job.problem) | (learn_fields if learning else solve_fields)(result) | more)


def _print_text(job: Job, result: Result, storm: Comparison | None, seconds: float) -> None:
    from prism_safe import summary
    from prism_safe.cli import display

    display.show_problem(job.problem)
    display.show_table(result.iterations)
    display.show_verdict(summary.verdict(result, job.problem))
    if storm:
        display.show_comparison(storm, result, seconds)
