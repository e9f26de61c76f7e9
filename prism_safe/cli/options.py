"""The options that several commands share. Their names are those of the Python arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*options: Decorator) -> Decorator:
    """Return one decorator that adds all the options, in this order."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options without those that the user left out, so that the defaults live in the API alone."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


_COUNT = click.IntRange(min=0)

failure_cost = click.option(
    "--failure-cost",
    type=float,
    metavar="X",
    help="An episode that can no longer reach the goal ends, and costs X more.",
)
schedulers = together(
    failure_cost,
    click.option("--randomized", is_flag=True, help="Allow distributions over choices."),
    click.option("--memoryless", is_flag=True, help="Choose by the state alone, whatever the phase."),
    click.option(
        "--require",
        multiple=True,
        metavar="ACTION[:GUARD]",
        help="Choices that a shield must allow. Repeatable.",
    ),
    click.option(
        "--forbid",
        multiple=True,
        metavar="ACTION[:GUARD]",
        help="Choices that a shield must not allow. Repeatable.",
    ),
)
probabilities = together(
    click.option(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="Each probability may be off by this share of itself.",
    ),
    click.option(
        "--data", metavar="FILE.csv", help="A log of steps, which narrows the ranges of the probabilities."
    ),
    click.option(
        "--probability-depends-on",
        multiple=True,
        metavar="x,y",
        help="Choices with the same action and values of these variables have the same probabilities. "
        '"" means the action alone.',
    ),
    click.option(
        "--safety-confidence",
        type=float,
        metavar="P",
        help="Narrowed ranges, and with them safety, hold with this probability.  [default: 0.95]",
    ),
)
synthesis = click.option(
    "--synthesis",
    type=click.Choice(["auto", "smt", "maxsmt", "milp", "numeric"]),
    help="What makes the shields. maxsmt and milp find the most permissive one.  [default: auto]",
)
search = together(
    click.option(
        "--gap",
        type=float,
        metavar="SHARE",
        help="Stop when upper - lower is this share of the larger in size.  [default: 0.001]",
    ),
    click.option(
        "--max-iterations",
        type=_COUNT,
        metavar="N",
        help="The most deployments (learn: 1000), or subproblems of branch and bound (solve: by model size).",
    ),
)
learning = together(
    click.option(
        "--learn-probabilities",
        is_flag=True,
        default=None,
        help="The episodes narrow the ranges of the probabilities. The default gap is then 0.05.",
    ),
    click.option(
        "--cost-lower",
        metavar="X",
        help="The least for one step: a number or a reward structure.  [default: NAME_lower, else 0 or the least]",
    ),
    click.option(
        "--cost-upper",
        metavar="X",
        help="The most for one step.  [default: NAME_upper, else the largest]",
    ),
    click.option(
        "--cost-depends-on",
        multiple=True,
        metavar="x,y",
        help="Choices with the same action and values of these variables cost the same. x' is the successor's.",
    ),
    click.option(
        "--confidence",
        type=float,
        metavar="P",
        help="Costs are random, and the bounds hold with this probability. The default gap is then 0.05.",
    ),
    click.option(
        "--noise",
        type=float,
        metavar="SHARE",
        help="The simulator draws each cost from within this share of itself. Implies --confidence 0.95.",
    ),
    click.option(
        "--max-episodes", type=_COUNT, metavar="N", help="Stop after so many episodes.  [default: 20000000]"
    ),
    click.option(
        "--method",
        type=click.Choice(["optimistic", "paper"]),
        help="The loop: ours, or the paper's as printed.  [default: optimistic]",
    ),
    synthesis,
)
seed = click.option(
    "--seed", type=_COUNT, metavar="N", help="The same seed gives the same result.  [default: 0]"
)
# For the commands in which nothing is random, since scripts pass a seed to all.
ignored_seed = click.option("--seed", type=int, hidden=True, expose_value=False)
compare_storm = click.option(
    "--compare-storm", is_flag=True, help="Also run Storm's multi(...), for 30 s or --timeout at most."
)
export_scheduler = click.option(
    "--export-scheduler",
    multiple=True,
    metavar="FILE",
    help="Write the scheduler as .json, .csv, .txt or .drn. Repeatable.",
)
export_shield = click.option(
    "--export-shield",
    multiple=True,
    metavar="FILE",
    help="Write the shield as .json, .csv, .txt or .drn, or as a guard in a .py file. Repeatable.",
)
report = together(
    click.option("--report", metavar="FILE.html", help="Write a page with plots, to open in a browser."),
    click.option(
        "--plot",
        metavar="x,y",
        help="The variables of the report's map.  [default: those most like a position]",
    ),
)
