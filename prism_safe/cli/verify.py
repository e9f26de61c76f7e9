"""`prism-safe verify`."""

from __future__ import annotations

import click

import prism_safe
from prism_safe.cli.inputs import Inputs, model_inputs, print_json, wrapped
from prism_safe.cli.job import Job
from prism_safe.cli.options import given
from prism_safe.cli.outputs import Outputs
from prism_safe.cli.progress import progress_bar


@click.command("verify")
@click.argument("file")
@model_inputs
def verify(file: str, inputs: Inputs) -> int:
    """Re-check an exported .json scheduler or shield against the model, in exact arithmetic."""
    job, verdict = Job(inputs, Outputs()), None
    from prism_safe.formats.results import header

    with progress_bar("building the model") as bar, job.until_stopped():
        job.problem = inputs.load()
        bar.say("checking")
        verdict = prism_safe.verify(file, job.problem, **given({"timeout": job.timeout}))
    status = "stopped" if verdict is None else "confirmed" if verdict else "refuted"
    reason, risk = (job.ending, None) if verdict is None else (verdict.reason, verdict.risk)
    if inputs.as_json:
        print_json(header(job.problem) | {"status": status, "reason": reason, "risk": risk})
    elif verdict and job.problem:
        goal = (
            ", and it leaves a way to the goal from every state that it reaches"
            if job.problem.objective
            else ""
        )
        click.echo(
            wrapped(
                f"Confirmed: {file} keeps {job.problem.safety.text}. Its risk is at most {risk:.10g}{goal}."
            )
        )
    else:
        click.echo(wrapped(f"{status.capitalize()}: {reason}."))
    return job.exit_code(status)
