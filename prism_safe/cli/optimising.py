"""`prism-safe learn` and `prism-safe solve`, from loading the problem to the exit code."""

from __future__ import annotations

import math
import time
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import prism_safe
from prism_safe.cli import options
from prism_safe.cli.inputs import Inputs, model_inputs, print_json
from prism_safe.cli.job import Job, refuse_with_nature
from prism_safe.cli.outputs import Outputs
from prism_safe.cli.progress import Deployments
from prism_safe.numerics.tolerances import NOISY_GAP
from prism_safe.support.progress import progress_bar

if TYPE_CHECKING:
    from prism_safe.api.comparison import Comparison
    from prism_safe.api.results import Result
    from prism_safe.model.problem import Problem


@click.command("learn")
@model_inputs
@options.together(options.schedulers, options.search, options.probabilities, options.learning, options.seed)
@options.together(options.compare_storm, options.export_scheduler, options.export_shield, options.report)
@click.option(
    "--export-data", metavar="FILE.csv", help="Write the counts of all steps, as a log that --data reads."
)
@click.option(
    "--checkpoint", metavar="FILE", help="Save to this file after each deployment, and resume from it."
)
def learn(inputs: Inputs, **chosen: Any) -> int:
    """Learn the best safe scheduler while costs are unknown.

    Episodes run on a simulator of the model, each inside a shield that keeps the constraints.
    """
    return _optimise(inputs, chosen, learning=True)


@click.command("solve")
@model_inputs
@options.together(options.schedulers, options.search, options.probabilities)
@options.together(options.compare_storm, options.export_scheduler, options.report)
@options.ignored_seed
def solve(inputs: Inputs, **chosen: Any) -> int:
    """Compute the best safe scheduler from the costs in the model, with no learning."""
    return _optimise(inputs, chosen, learning=False)


def _optimise(inputs: Inputs, chosen: dict[str, Any], *, learning: bool) -> int:
    """Run `learn` or `solve` with the chosen options, write and print what it found, and return the exit code."""
    job = Job(inputs, Outputs.taken_from(chosen))
    compare_storm = chosen.pop("compare_storm")
    chosen = options.given(chosen)
    result, storm, seconds = None, None, 0.0
    is_random = not chosen.keys().isdisjoint({"confidence", "noise", "learn_probabilities"})
    gap = chosen.get("gap", NOISY_GAP if is_random else None)
    with progress_bar("building the model") as bar:
        with job.until_stopped():
            problem = job.load(chosen["randomized"])
            if compare_storm:
                refuse_with_nature(problem, chosen, "--compare-storm")
            start = time.monotonic()
            bar.say("learning" if learning else "solving")
            search = (
                partial(prism_safe.learn, progress=Deployments(bar, gap)) if learning else prism_safe.solve
            )
            result = job.found(lambda: search(problem, timeout=job.timeout, **chosen))
            seconds = time.monotonic() - start
        with job.until_stopped():
            bar.say("writing")
            job.outputs.write(result)
            if compare_storm and result and not job.interrupted:
                bar.say("running Storm's multi(...)")
                storm = _comparison(job, problem, result, chosen)
    result = result or prism_safe.Result("stopped", -math.inf, math.inf, None, None, job.ending)
    if inputs.as_json:
        _print_json(job, result, learning, {"storm": storm and asdict(storm)} if compare_storm else {})
    else:
        _print_text(job, result, storm, seconds)
    return job.exit_code(result.status)


def _comparison(job: Job, problem: Problem, result: Result, chosen: dict[str, Any]) -> Comparison:
    from prism_safe.api.comparison import DEFAULT_SECONDS, compare

    restricted = any(chosen.get(name) for name in ("memoryless", "require", "forbid"))
    return compare(problem, result, job.inputs.timeout or DEFAULT_SECONDS, restricted)


def _print_json(job: Job, result: Result, learning: bool, more: dict[str, Any]) -> None:
    from prism_safe.api.results import problem_of
    from prism_safe.formats.results import header, learn_fields, scope_fields, solve_fields

    fields = (learn_fields if learning else solve_fields)(result)
    print_json(header(job.problem) | fields | scope_fields(problem_of(result)) | more)


def _print_text(job: Job, result: Result, storm: Comparison | None, seconds: float) -> None:
    from prism_safe.api.results import fields_of, problem_of
    from prism_safe.cli import display
    from prism_safe.report import summary

    display.show_problem(job.problem)
    display.show_table(result.iterations)
    display.show_verdict(summary.verdict(fields_of(result), problem_of(result) or job.problem))
    if storm and job.problem:
        display.show_comparison(storm, result, job.problem, seconds)
