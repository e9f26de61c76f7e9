"""`prism-safe check`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from prism_safe.cli.inputs import Inputs, model_inputs, print_json
from prism_safe.cli.process import BAD_INPUT, STOPPED
from prism_safe.storm import worker
from prism_safe.support.errors import LimitReached
from prism_safe.support.wording import counted, state_text

if TYPE_CHECKING:
    from prism_safe.checking.check import Answer, Summary


@click.command("check")
@model_inputs
def check(inputs: Inputs) -> int:
    """Model-check an MDP, DTMC or turn-based game as PRISM would.

    With no property, show the model's sizes, constants, labels and reward structures.
    """
    worker.start()
    from prism_safe.checking.check import check as check_properties

    summary, done = None, []
    try:
        summary, answers = check_properties(inputs.model, inputs.props, **inputs.options)
        if summary and not inputs.as_json:
            _print_summary(summary, in_full=not summary.properties)
        for answer in answers:
            done.append(answer)
            if summary and not inputs.as_json:
                _print_answer(answer)
            if answer.error:
                click.echo(str(answer.error), err=True)
    except (LimitReached, KeyboardInterrupt):
        if inputs.as_json:
            _print_json(summary, done)  # the answers so far still hold
        raise
    if inputs.as_json:
        _print_json(summary, done)
    errors = [answer.error for answer in done if answer.error]
    if any(isinstance(error, LimitReached) for error in errors):
        return STOPPED
    return BAD_INPUT if errors else 0


def _print_answer(answer: Answer) -> None:
    title = f'"{answer.name}": ' if answer.name else ""
    lines = [f"{title}{answer.text}  =  {'no answer' if answer.error else _shown(answer.value)}"]
    for state, value in answer.states or ():
        lines.append(f"  {state_text(state)}: {_shown(value)}")
    click.echo("\n".join(lines))


def _print_summary(summary: Summary, in_full: bool) -> None:
    counts = {"state": summary.states, "choice": summary.choices, "transition": summary.transitions}
    sizes = ", ".join(counted(count, noun) for noun, count in counts.items())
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


def _print_json(summary: Summary | None, answers: list[Answer]) -> None:
    sizes = summary and {name: getattr(summary, name) for name in ("states", "choices", "transitions")}
    names = {kind: summary and getattr(summary, kind) for kind in ("constants", "labels", "rewards")}
    print_json({"model": sizes, **names, "results": [_result(answer) for answer in answers]})


def _result(answer: Answer) -> dict[str, object]:
    result: dict[str, object] = {"property": answer.text, "name": answer.name, "value": answer.value}
    if answer.error:
        result["error"] = str(answer.error).partition("\n")[0]
    if answer.precision:
        result["precision"] = answer.precision
    if answer.states is not None:
        result["states"] = [{"state": state, "value": value} for state, value in answer.states]
    return result


def _shown(value: object) -> str:
    """Return a value as text in PRISM's spelling, with a range in brackets."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:.8g}"
    return "undefined" if value is None else str(value).lower()
