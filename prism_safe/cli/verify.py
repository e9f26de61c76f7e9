"""`prism-safe verify`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

import prism_safe
from prism_safe.cli import options
from prism_safe.cli.inputs import Inputs, model_inputs, print_json, wrapped
from prism_safe.cli.job import Job
from prism_safe.cli.outputs import Outputs
from prism_safe.support.progress import progress_bar

if TYPE_CHECKING:
    from prism_safe.model.problem import Problem
    from prism_safe.verification.verdict import Verdict


@click.command("verify")
@click.argument("file")
@model_inputs
@options.failure_cost
@options.tolerance
def verify(file: str, inputs: Inputs, tolerance: float | None) -> int:
    """Re-check an exported .json scheduler or shield against the model, in exact arithmetic."""
    job, verdict = Job(inputs, Outputs()), None
    from prism_safe.formats.results import constraint_fields, header
    from prism_safe.model.model import for_which_probabilities

    with progress_bar("building the model") as bar, job.until_stopped():
        job.problem = prism_safe.load(inputs.model, inputs.props, **inputs.options)
        bar.say("checking")
        chosen = options.given({"timeout": job.timeout, "tolerance": tolerance})
        verdict = prism_safe.verify(file, job.problem, **chosen)
    status = "stopped" if verdict is None else "confirmed" if verdict else "refuted"
    reason, risk = (job.ending, None) if verdict is None else (verdict.reason, verdict.risk)
    if inputs.as_json:
        proven_tolerance = verdict.tolerance if verdict else None
        fields = {"status": status, "reason": reason, "risk": risk, "tolerance": proven_tolerance}
        print_json(header(job.problem) | fields | constraint_fields(verdict))
    elif verdict and job.problem:
        click.echo(wrapped(_confirmation(file, verdict, job.problem)))
        for line in for_which_probabilities(job.problem.model, verdict.tolerance):
            click.echo(wrapped(line))
    else:
        click.echo(wrapped(f"{status.capitalize()}: {reason}."))
    return job.exit_code(status)


def _confirmation(file: str, verdict: Verdict, problem: Problem) -> str:
    """Return the sentence that says what has been proven of the file."""
    way = "leaves a way to the goal from every state that it reaches"
    if len(problem.constraints) == 1 and verdict.risk is not None:
        goal = f", and it {way}" * (problem.goal is not None)
        return f"Confirmed: {file} keeps {problem.constraints[0].text}. Its risk is at most {verdict.risk:.10g}{goal}."
    claims = [f"keeps {one.property} with {one.value:.10g} at worst" for one in verdict.constraints]
    claims += [way] * (problem.goal is not None)
    return f"Confirmed: {file} {', and '.join(claims) or 'covers every state that it reaches'}."
