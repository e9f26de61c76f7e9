"""The arguments and options that all commands share."""

from __future__ import annotations

import functools
import json
import math
import shutil
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from prism_safe.cli.main import COMMANDS
from prism_safe.cli.options import given, together
from prism_safe.formats.results import FORMAT
from prism_safe.support.errors import Error


@dataclass(frozen=True)
class Inputs:
    """What the user said about the model, its properties and the limits."""

    model: str
    props: str | None
    properties: tuple[str, ...]
    constants: str  # all uses of --const, joined by commas
    as_json: bool
    timeout: float | None
    max_states: int | None
    failure_cost: float | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `load` and `check`."""
        optional = given({"max_states": self.max_states, "failure_cost": self.failure_cost})
        return dict(properties=self.properties, constants=self.constants, timeout=self.timeout, **optional)


def _seconds(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not value > 0:
        raise click.BadParameter(f"{value} is no time; give a positive number of seconds")
    return value


_shared_parameters = together(
    click.argument("model"),
    click.argument("props", required=False),
    click.option(
        "--const",
        "-const",
        "--constants",
        "constants",
        multiple=True,
        metavar="N=6,p=0.1",
        help="Values for constants, also in place of those in the files. Repeatable.",
    ),
    click.option(
        "--prop",
        "-pf",
        "properties",
        multiple=True,
        metavar="TEXT",
        help="A property, a file of them, or the number or quoted name of one in PROPS. Repeatable.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."),
    click.option("--timeout", type=float, callback=_seconds, metavar="SECONDS", help="Stop after this time."),
    click.option(
        "--max-states",
        type=click.IntRange(min=1),
        metavar="N",
        help="Stop if the model has more states.  [default: 5000000]",
    ),
)


def model_inputs(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command MODEL [PROPS] and the shared options, which it receives as one argument, `inputs`."""

    @functools.wraps(function)
    def command(**chosen: Any) -> Any:
        chosen["constants"] = ",".join(chosen["constants"])
        inputs = Inputs(**{name: chosen.pop(name, None) for name in Inputs.__dataclass_fields__})
        for word in (inputs.model, inputs.props):
            if word in COMMANDS and not Path(word).exists():
                raise Error(f"{word}: the command comes first, as in prism-safe {word} MODEL [PROPS]")
        return function(inputs=inputs, **chosen)

    return _shared_parameters(command)


def wrapped(sentence: str) -> str:
    """Return a sentence wrapped to the terminal's width. In a pipe it stays one line, for programs that search it."""
    if not sys.stdout.isatty():
        return sentence
    width = shutil.get_terminal_size().columns
    return textwrap.fill(sentence, width, break_long_words=False, break_on_hyphens=False)


def print_json(fields: dict[str, Any]) -> None:
    """Print a result as the one JSON object on stdout."""
    click.echo(json.dumps(_plain({"format": FORMAT, **fields}), indent=2))


def _plain(value: Any) -> Any:
    """Return a value with each infinity as "inf" or "-inf" and each NaN as None, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
