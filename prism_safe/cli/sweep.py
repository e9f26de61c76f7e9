"""`prism-safe sweep`."""

from __future__ import annotations

import logging
import sys
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import click

from prism_safe.cli import options
from prism_safe.cli.inputs import Inputs, model_inputs, print_json
from prism_safe.cli.main import BAD_INPUT
from prism_safe.cli.progress import progress_bar

if TYPE_CHECKING:
    from prism_safe.formats.rows import Row


@click.command("sweep")
@model_inputs
@click.option(
    "--seeds", metavar="0:4", help="Seeds for learn: a list, a range, or both, as in 1,5:7.  [default: 0]"
)
@click.option("--solve", is_flag=True, help="Run solve in place of learn.")
@click.option(
    "--output", "-o", metavar="FILE", help="Write the table to a .csv or .json file, not to stdout."
)
@click.option(
    "--jobs", "-j", type=click.IntRange(min=1), metavar="N", help="Runs at a time.  [default: one a core]"
)
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler has this address.")
@options.together(options.schedulers, options.search, options.learning)
def command(inputs: Inputs, output: str | None, jobs: int | None, dask: str | None, **chosen: Any) -> int:
    """Run learn or solve over ranges of constants and seeds, and write a row as each run ends.

    A range is --const N=4:10, or N=4:2:10 with a step. The limits hold for each run.
    """
    from prism_safe.formats.rows import csv_lines, open_table
    from prism_safe.sweep.plan import plan

    seeds, solve = chosen.pop("seeds"), chosen.pop("solve")
    sweep = plan(inputs.model, inputs.props, inputs.options, seeds, solve, options.given(chosen))
    write = None if output is None else open_table(output, sweep.files)
    rows: list[Row] = []
    streaming = output is None and not inputs.as_json
    with ExitStack() as stack:
        results = stack.enter_context(closing(sweep.rows(jobs, dask)))
        bar = None if streaming and sys.stdout.isatty() else stack.enter_context(progress_bar("starting"))
        if inputs.as_json:  # also after Ctrl-C, and once the bar is gone
            click.get_current_context().call_on_close(lambda: print_json({"runs": rows}))
        for row in results:
            rows.append(row)
            if write:
                write(row)
            if streaming:
                click.echo(csv_lines(row, heading=len(rows) == 1), nl=False)
            if bar:
                bar.say(f"{len(rows)} of {len(sweep.runs)} runs", len(rows) / len(sweep.runs))
    if failed := [row for row in rows if row["status"] == "failed"]:
        logging.getLogger("prism_safe").warning(
            "%d of %d runs failed: %s", len(failed), len(rows), failed[0]["reason"]
        )
    return BAD_INPUT if len(failed) == len(rows) else 0
