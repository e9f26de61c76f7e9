"""`prism-safe check`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from prism_safe.cli.inputs import Inputs, model_inputs, print_json
from prism_safe.errors import LimitReached
from prism_safe.storm import worker

if TYPE_CHECKING:
    from prism_safe.checking import Answer, Summary


@click.command("check")
@model_inputs
def command(inputs: Inputs) -> None:
    """Model-check an MDP or DTMC as PRISM would.

    With no property, show the model's sizes, constants, labels and reward structures.
    """
    worker.start()
    from prism_safe.checking import check

    try:
        summary, answers = check(inputs.model, inputs.props, **inputs.options)
    except (LimitReached, KeyboardInterrupt):
        if inputs.as_json:
            print_json({"model": None, "constants": None, "labels": None, "rewards": None, "results": []})
        raise
    if not inputs.as_json:
        _print_summary(summary, in_full=not summary.properties)
        for answer in answers:
            title = f'"{answer.name}": ' if answer.name else ""
            click.echo(f"{title}{answer.text}  =  {_shown(answer.value)}")
        return
    done: list[Answer] = []
    try:
        done.extend(answers)
    except (LimitReached, KeyboardInterrupt):
        _print_json(summary, done)  # the answers so far still hold
        raise
    _print_json(summary, done)


def _print_summary(summary: Summary, in_full: bool) -> None:
    counts = {"state": summary.states, "choice": summary.choices, "transition": summary.transitions}
    sizes = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    several = f", {summary.initial_states:,} initial states" if summary.initial_states > 1 else ""
    click.echo(f"{summary.name}: {summary.kind.upper()} with {sizes}{several}")
    if in_full:
        lists = {
            "constants": [f"{name}={_shown(value)}" for name, value in summary.constants.items()],
            "variables": summary.variables,
            "labels": [f'"{name}"' for name in summary.labels],
            "rewards": [f'"{name}"' for name in summary.rewards],
        }
        for title, items in lists.items():
            click.echo(f"{title + ':':11}{', '.join(items) or 'none'}")


def _print_json(summary: Summary, answers: list[Answer]) -> None:
    model = {"states": summary.states, "choices": summary.choices, "transitions": summary.transitions}
    results = [{"property": answer.text, "name": answer.name, "value": answer.value} for answer in answers]
    names = {"constants": summary.constants, "labels": summary.labels, "rewards": summary.rewards}
    print_json({"model": model, **names, "results": results})


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:.8g}"
    return "undefined" if value is None else str(value).lower()
