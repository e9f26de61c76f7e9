"""`prism-safe shield`."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

import prism_safe
from prism_safe.cli import options
from prism_safe.cli.inputs import Inputs, model_inputs, print_json
from prism_safe.cli.job import Job, refuse_with_nature
from prism_safe.cli.outputs import Outputs
from prism_safe.support.limits import orderly_interrupts
from prism_safe.support.progress import progress_bar

if TYPE_CHECKING:
    from prism_safe.api.explanations import Forbidden
    from prism_safe.api.results import ConflictSets
    from prism_safe.api.schedulers import Shield
    from prism_safe.model.problem import Problem

_MOST_RISKS = 50  # forbidden choices that --risk-if-allowed lists


@dataclass
class _Found:
    """What the command has found so far, which is printed however it ends."""

    status: str = "stopped"
    reason: str | None = None
    shield: Shield | None = None
    conflicts: ConflictSets | None = None
    risks: list[Forbidden] | None = None


@click.command("shield")
@model_inputs
@click.option("--budget", is_flag=True, help="Remember the risk that is left. This allows far more.")
@options.together(
    options.probabilities, options.schedulers, options.synthesis, options.export_shield, options.report
)
@click.option("--conflicts", is_flag=True, help="List minimal sets of choices that are unsafe together.")
@click.option(
    "--max-conflicts",
    type=click.IntRange(min=0),
    default=100,
    metavar="N",
    help="The most sets to list.",
    show_default=True,
)
@click.option(
    "--risk-if-allowed",
    "asked",
    multiple=True,
    metavar="ACTION[:GUARD]",
    help=f"Show the risk that allowing each such forbidden choice would bring, for the first {_MOST_RISKS}.",
)
@options.ignored_seed
def shield(inputs: Inputs, conflicts: bool, max_conflicts: int, asked: tuple[str, ...], **chosen: Any) -> int:
    """Compute a shield: choices such that whatever keeps to them keeps the constraints.

    The objective is optional. With one, the shield keeps the goal in reach and allows the best scheduler.
    """
    job, found = Job(inputs, Outputs.taken_from(chosen)), _Found()
    with progress_bar("building the model") as bar:
        with job.until_stopped():
            problem = job.load(chosen["randomized"], budget=chosen["budget"])
            if conflicts:
                refuse_with_nature(problem, chosen, "--conflicts")
            from prism_safe.api.explanations import forbidden_among, named_choices

            choices = named_choices(problem.model, asked)
            bar.say("computing the shield")
            _synthesise(job, problem, options.given(chosen), found)
        with job.until_stopped():
            job.outputs.write(found.shield)
            if asked and found.shield and not job.ending:
                found.risks = []
                with orderly_interrupts(job.deadline):
                    risks = itertools.islice(forbidden_among(found.shield, choices), _MOST_RISKS)
                    found.risks.extend(job.deadline.during(risks))
            if conflicts and not job.ending:
                bar.say("looking for conflict sets")
                limits = options.given({"limit": max_conflicts, "timeout": job.timeout})
                found.conflicts = prism_safe.conflict_sets(problem, **limits)
    found.reason = found.reason or job.ending
    (_print_json if inputs.as_json else _print_text)(job, found)
    return job.exit_code("stopped" if job.ending else found.status)


def _synthesise(job: Job, problem: Problem, chosen: dict[str, Any], found: _Found) -> None:
    """Put the shield into `found`, or else the reason why none exists."""
    try:
        found.shield = job.found(lambda: prism_safe.shield(problem, timeout=job.timeout, **chosen))
        found.status = "safe"
    except prism_safe.Infeasible as infeasible:
        found.status, found.reason = "infeasible", str(infeasible)
    except KeyboardInterrupt as interrupt:  # it may have come while a proven verdict was being explained
        if isinstance(interrupt.__context__, prism_safe.Infeasible):
            found.status, found.reason = "infeasible", str(interrupt.__context__)
        raise


def _print_json(job: Job, found: _Found) -> None:
    from prism_safe.api.results import problem_of
    from prism_safe.formats import results

    shield = found.shield and results.returned_shield(found.shield)
    fields = results.header(job.problem) | {"status": found.status, "reason": found.reason, "shield": shield}
    fields |= results.constraint_fields(found.shield) | results.scope_fields(problem_of(found.shield))
    if found.risks is not None:
        fields["risk_if_allowed"] = [
            {"s": item.state, "m": item.phase, "action": item.action, "risk": item.risk}
            for item in found.risks
        ]
    if found.conflicts is not None:
        fields["conflicts"] = [
            [{"s": c.state, "action": c.action, "index": c.index} for c in conflict]
            for conflict in found.conflicts
        ]
        fields["conflicts_complete"] = found.conflicts.complete
    print_json(fields)


def _print_text(job: Job, found: _Found) -> None:
    from prism_safe.api.results import problem_of
    from prism_safe.cli import display
    from prism_safe.report import summary

    display.show_problem(job.problem)
    if found.shield and (problem := problem_of(found.shield)):
        display.show_verdict(summary.shield_verdict(found.shield, problem))
    if found.reason:
        status = "infeasible" if found.status == "infeasible" else "stopped"
        display.show_verdict([summary.ending(status, found.reason)])
    if found.risks is not None:
        has_budget = found.shield is not None and found.shield.synthesis == "budget"
        display.show_risks(found.risks, _MOST_RISKS, are_budgets=has_budget)
    if found.conflicts is not None:
        display.show_conflicts(found.conflicts)
