"""`prism-safe verify`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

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
@options.probabilities
def verify(file: str, inputs: Inputs, **chosen: Any) -> int:
    """Re-check an exported .json scheduler or shield against the model, in exact arithmetic."""
    job, verdict = Job(inputs, Outputs()), None
    from prism_safe.formats.results import SCOPE_FIELDS, constraint_fields, header
    from prism_safe.model.problem import Narrowing
    from prism_safe.report.guarantee import scope

    with progress_bar("building the model") as bar, job.until_stopped():
        job.problem = prism_safe.load(inputs.model, inputs.props, **inputs.options)
        bar.say("checking")
        verdict = prism_safe.verify(file, job.problem, **options.given(chosen | {"timeout": job.timeout}))
    status = "stopped" if verdict is None else "confirmed" if verdict else "refuted"
    reason, risk = (job.ending, None) if verdict is None else (verdict.reason, verdict.risk)
    if inputs.as_json:
        fields = {"status": status, "reason": reason, "risk": risk}
        fields |= {name: getattr(verdict, name) if verdict else None for name in SCOPE_FIELDS}
        print_json(header(job.problem) | fields | constraint_fields(verdict))
    elif verdict and job.problem:
        click.echo(wrapped(_confirmation(file, verdict, job.problem)))
        confidence = verdict.safety_confidence
        narrowing = None if confidence is None else Narrowing(confidence, verdict.probability_depends_on)
        for line in scope(job.problem.model, verdict.tolerance, narrowing):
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
