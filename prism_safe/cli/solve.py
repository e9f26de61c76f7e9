"""`prism-safe solve`."""

from __future__ import annotations

from typing import Any

import click

from prism_safe.cli import options
from prism_safe.cli.inputs import Inputs, model_inputs
from prism_safe.cli.job import Job
from prism_safe.cli.optimising import optimise
from prism_safe.cli.outputs import Outputs


@click.command("solve")
@model_inputs
@options.together(
    options.schedulers, options.search, options.compare_storm, options.export_scheduler, options.report
)
@options.ignored_seed
def command(inputs: Inputs, compare_storm: bool, **chosen: Any) -> int:
    """Compute the best safe scheduler from the costs in the model, with no learning."""
    outputs = Outputs.taken_from(chosen)
    return optimise(Job(inputs, outputs), False, options.given(chosen), compare_storm)
