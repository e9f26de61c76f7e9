"""Runs in the worker: Storm explores a normalised program."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import stormpy
from stormpy import developer


def parse_program(text: str) -> Any:
    """Return Storm's program for a PRISM text.

    Storm reads only files. The file here has no name, so nothing is left behind if the process is killed.
    """
    with tempfile.TemporaryFile() as file:
        file.write(text.encode())
        file.seek(0)
        return stormpy.parse_prism_program(Path(f"/dev/fd/{file.fileno()}"), simplify=False)


def explore(text: str, booleans: dict[str, bool], max_states: int) -> tuple[list[np.ndarray], bool]:
    """Return each variable's values in the reachable states, breadth first, and whether the search was complete.

    `booleans` names the variables, and says for each whether it is a Boolean.
    """
    options = stormpy.BuilderOptions()
    options.set_build_state_valuations()
    options.set_add_out_of_bounds_state()  # or an update out of range would wrap round
    limits = developer.ExplicitModelBuilderOptions[float]()
    limits.exploration_state_limit = max_states + 1
    description = developer.SymbolicModelDescription(parse_program(text))
    builder = developer.make_explicit_model_builder[float](description, options, exploration_options=limits)
    model = builder.build()
    del builder  # it holds its own table of all states
    valuations = model.state_valuations
    count = model.nr_states
    variables = {variable.name: variable for variable in valuations.get_all_variables()}

    def column(name: str, boolean: bool) -> np.ndarray:
        if not boolean:
            return np.array(valuations.get_int64_values(variables[name]), np.int64)
        return to_mask(valuations.get_boolean_values(variables[name]), count)

    in_range = ~column("_OutOfBoundsBit", True)
    if model.labeling.contains_label("out_of_bounds"):
        in_range &= ~to_mask(model.labeling.get_states("out_of_bounds"), count)
    complete = not model.labeling.contains_label("unexplored")
    return [column(name, boolean)[in_range] for name, boolean in booleans.items()], complete


def to_mask(bits: Any, count: int) -> np.ndarray:
    """Return one of Storm's bit vectors as a Boolean array of length `count`."""
    mask = np.zeros(count, bool)
    mask[np.fromiter(bits, np.int64)] = True
    return mask
