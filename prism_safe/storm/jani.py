"""Runs in the worker: Storm builds a normalised JANI model in rationals."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import Any

import numpy as np
import stormpy
from stormpy import developer

from prism_safe.storm.built import Built, Overflow
from prism_safe.storm.explorer import to_mask

_OUT_OF_RANGE = re.compile(r"out-of-bounds value \((-?\d+)\) for the variable '(?:m\d+_)?(\w+)'")
_WRITTEN_TWICE = re.compile(r"Multiple writes to global variable '(\w+)'")
_NO_START = "does not have a single initial state"  # which means that it has none


def build(text: str, max_states: int) -> Built | Overflow | None:
    """Return the model, or the fault that Storm met in it, or None if it has too many states."""
    description = developer.SymbolicModelDescription(stormpy.parse_jani_model_from_string(text)[0])
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_choice_origins(False)
    options.set_exploration_checks()  # or an update out of range would wrap round
    limits = developer.ExplicitModelBuilderOptions[stormpy.Rational]()
    limits.exploration_state_limit = max_states + 1
    try:
        model = developer.build_sparse_model[stormpy.Rational](description, options, limits)
    except RuntimeError as error:
        if found := _OUT_OF_RANGE.search(str(error)):
            return Overflow(found[2], int(found[1]))
        if found := _WRITTEN_TWICE.search(str(error)):
            return Overflow(found[1], None)
        if _NO_START in str(error):
            return Built(
                {}, [], frozenset(), [0], [0], targets=[], probabilities=[], actions=[], rewards={}, values=[]
            )
        raise
    if model.labeling.contains_label("unexplored") or model.nr_states > max_states:
        return None
    return _listed(model)


def _listed(model: Any) -> Built:
    codes: dict[str, int] = {}
    matrix, targets, probabilities, rows = model.transition_matrix, [], [], [0]
    for entry in matrix:
        targets.append(entry.column)
        probabilities.append(codes.setdefault(str(entry.value), len(codes)))
    for row in range(matrix.nr_rows):
        rows.append(rows[-1] + len(matrix.get_row(row)))
    rewards = {
        name: [codes.setdefault(str(value), len(codes)) for value in own.state_action_rewards]
        for name, own in model.reward_models.items()
        if own.has_state_action_rewards
    }
    actions = [""] * matrix.nr_rows
    for action in sorted(model.choice_labeling.get_labels()):
        for choice in model.choice_labeling.get_choices(action):
            actions[choice] = action
    return Built(
        columns=_columns(model),
        initial=list(model.initial_states),
        deadlocks=frozenset(model.labeling.get_states("deadlock")),
        groups=[*map(matrix.get_row_group_start, range(model.nr_states)), matrix.nr_rows],
        rows=rows,
        targets=targets,
        probabilities=probabilities,
        actions=actions,
        rewards=rewards,
        values=[Fraction(text) for text in codes],
    )


def _columns(model: Any) -> dict[str, np.ndarray]:
    valuations, columns = model.state_valuations, {}
    for variable in valuations.get_all_variables():
        if variable.has_boolean_type():
            columns[variable.name] = to_mask(valuations.get_boolean_values(variable), model.nr_states)
        elif variable.has_integer_type():
            columns[variable.name] = np.array(valuations.get_int64_values(variable), np.int64)
    return columns
