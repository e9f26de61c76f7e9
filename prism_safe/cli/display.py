"""Results as text on stdout."""

from __future__ import annotations

from collections.abc import Sequence

import click

from prism_safe.api.comparison import Comparison
from prism_safe.api.explanations import Forbidden
from prism_safe.api.results import ConflictSets, Result, fields_of
from prism_safe.cli.inputs import wrapped
from prism_safe.learning.checkpoints.journal import Iteration
from prism_safe.model.problem import Problem
from prism_safe.report import summary
from prism_safe.support.wording import counted, state_text

_COLOURS = {"Stopped": "yellow", "Infeasible": "red"}


def show_problem(problem: Problem | None) -> None:
    """Print the model's name, its sizes and its properties, unless a limit ended the build."""
    if problem is not None:
        click.echo(f"{summary.title(problem)}: {summary.sizes(problem)}")
        for kind, text in summary.properties(problem):
            click.echo(f"  {kind + ':':13}{text}")
        click.echo()


def show_table(iterations: Sequence[Iteration]) -> None:
    """Print the table of deployments, if there were any."""
    if iterations:
        table = summary.table(iterations)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for row in table:
            click.secho("  ".join(map(str.rjust, row, widths)), bold=row is table[0] or None)
        click.echo()


def show_verdict(lines: Sequence[str]) -> None:
    """Print the sentences of a verdict, with the status before the first colon in colour."""
    word, _, rest = "\n".join(map(wrapped, lines)).partition(":")
    click.echo(click.style(f"{word}:", fg=_COLOURS.get(word, "green"), bold=True) + rest)


def show_comparison(storm: Comparison, result: Result, problem: Problem, seconds: float) -> None:
    """Print Storm's value beside ours, which took `seconds`, and why they differ if they do."""
    theirs = storm.outcome if storm.value is None else f"{storm.value:.7g}"
    if result.scheduler is None and result.status == "infeasible":
        ours = "infeasible"
    else:
        ours = f"{summary.attained(fields_of(result), problem.objective):.7g}"
    both = f"Storm's multi(...): {theirs} in {storm.seconds:.2f} s. Ours: {ours} in {seconds:.2f} s."
    click.echo(f"\n{wrapped(both)}\n" if storm.seconds else "\n", nl=False)  # Storm may not have been asked
    click.echo(wrapped(storm.note or "They agree."))


def show_risks(risks: Sequence[Forbidden], limit: int, *, are_budgets: bool) -> None:
    """Print the forbidden choices with their risks, or with the budgets that they need."""
    heading = "The risk if a forbidden choice were allowed"
    if are_budgets:
        heading = "The budget that a choice needs"
    heading += f", for the first {limit}:" if len(risks) == limit else ":"
    click.echo(f"\n{heading}" if risks else "\nThe shield forbids no such choice in a state that it reaches.")
    for item in risks:
        phase = f" in phase {item.phase}" if item.phase else ""
        click.echo(f"  {item.action} in {state_text(item.state)}{phase}: {item.risk:.7g}")


def show_conflicts(conflicts: ConflictSets) -> None:
    more = "" if conflicts.complete else " before a limit; --max-conflicts and --timeout may give more"
    click.echo(f"\n{counted(len(conflicts), 'minimal conflict set')}{more}{':' if conflicts else '.'}")
    for conflict in conflicts:
        choices = (
            f"{choice.action or f'[] (index {choice.index})'} in {state_text(choice.state)}"
            for choice in conflict
        )
        click.echo(f"  {', '.join(choices) or 'the empty set: every scheduler is unsafe'}")
