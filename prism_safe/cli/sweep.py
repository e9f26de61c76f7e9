"""`prism-safe sweep`."""

from __future__ import annotations

import sys
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING, Any

import click

from prism_safe.cli import options
from prism_safe.cli.inputs import Inputs, model_inputs, print_json
from prism_safe.cli.process import BAD_INPUT
from prism_safe.support.progress import progress_bar
from prism_safe.support.wording import notice

if TYPE_CHECKING:
    from prism_safe.formats.rows import Row


@click.command("sweep")
@model_inputs
@click.option(
    "--seeds",
    "--seed",
    "seeds",
    metavar="0:4",
    help="Seeds for learn: a list, a range, or both, as in 1,5:7.  [default: 0]",
)
@click.option("--solve", is_flag=True, help="Run solve in place of learn.")
@click.option(
    "--output", "-o", metavar="FILE", help="Write the table to a .csv or .json file, not to stdout."
)
@click.option(
    "--jobs", "-j", type=click.IntRange(min=1), metavar="N", help="Runs at a time.  [default: one a core]"
)
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler has this address.")
@options.together(options.schedulers, options.search, options.probabilities, options.learning)
def sweep(inputs: Inputs, output: str | None, jobs: int | None, dask: str | None, **chosen: Any) -> int:
    """Run learn or solve over ranges of constants and seeds, and write a row as each run ends.

    A range is --const N=4:10, or N=4:2:10 with a step. The limits hold for each run.
    """
    from prism_safe.formats.rows import csv_lines, open_table
    from prism_safe.sweep.plan import plan

    seeds, solve = chosen.pop("seeds"), chosen.pop("solve")
    planned = plan(inputs.model, inputs.props, inputs.options, seeds, solve, options.given(chosen))
    write = None if output is None else open_table(output, planned.files)
    rows: list[Row] = []
    echo = write is None and not inputs.as_json
    # On a terminal the rows themselves show the progress, and a bar would overwrite them.
    progress = nullcontext() if echo and sys.stdout.isatty() else progress_bar("starting")
    try:
        with closing(planned.rows(jobs, dask)) as results, progress as bar:
            for row in results:
                rows.append(row)
                if write:
                    write(row)
                if echo:
                    click.echo(csv_lines(row, heading=len(rows) == 1), nl=False)
                if bar:
                    bar.say(f"{len(rows)} of {len(planned.runs)} runs", len(rows) / len(planned.runs))
    except KeyboardInterrupt:
        _conclude(rows, inputs.as_json)
        raise
    return _conclude(rows, inputs.as_json)


def _conclude(rows: list[Row], as_json: bool) -> int:
    """Print the JSON if it was asked for and a notice of failed runs, and return the exit code."""
    if as_json:
        print_json({"runs": rows})
    if reasons := [row["reason"] for row in rows if row["status"] == "failed"]:
        notice("%d of %d runs failed: %s", len(reasons), len(rows), reasons[0])
    return BAD_INPUT if len(reasons) == len(rows) else 0
