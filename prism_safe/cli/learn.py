"""`prism-safe learn`, the default command."""

from __future__ import annotations

from typing import Any

import click

from prism_safe.cli import options
from prism_safe.cli.inputs import Inputs, model_inputs
from prism_safe.cli.job import Job
from prism_safe.cli.optimising import optimise
from prism_safe.cli.outputs import Outputs


@click.command("learn")
@model_inputs
@options.together(options.schedulers, options.search, options.learning, options.seed, options.compare_storm)
@options.together(options.export_scheduler, options.export_shield, options.report)
@click.option(
    "--checkpoint", metavar="FILE", help="Save to this file after each deployment, and resume from it."
)
def command(inputs: Inputs, compare_storm: bool, **chosen: Any) -> int:
    """Learn the best safe scheduler while costs are unknown.

    Episodes run on a simulator of the model, each inside a shield that keeps the safety bound.
    """
    outputs = Outputs.taken_from(chosen)
    return optimise(Job(inputs, outputs), True, options.given(chosen), compare_storm)
