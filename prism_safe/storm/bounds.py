"""Runs in the worker: Storm's sound lower bound on a least expected reward.

The model goes to Storm as a file in the Unified Markov Binary format, which it reads ten times as fast as lists.
"""

from __future__ import annotations

import io
import json
import math
import tarfile
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import stormpy

from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Bools, Floats, offsets_of, spans

_WORK = 2e8  # transitions that Storm may visit beyond its least iterations; a count, so that runs repeat
_LEAST_ITERATIONS = 1000  # iterations that Storm gets however large the model
_MOST_ITERATIONS = 500_000  # iterations that Storm gets at most, however small the model


def least_rewards(query: StormQuery, kept: Bools, precision: float) -> Floats | None:
    """Return a lower bound on the query's formula from each state, with the kept choices and to a relative precision.

    The query has the label "goal" and the rewards "cost". The result is None if Storm gives no bounds, which happens
    when it runs out of iterations or has to remove cycles of zero cost.
    """
    environment = stormpy.environments.sound()
    environment.solver().min_max().precision = stormpy.Rational(f"1/{math.ceil(1 / precision)}")
    iterations = int(min(_MOST_ITERATIONS, _LEAST_ITERATIONS + _WORK / len(query.targets)))
    environment.solver().min_max().maximal_number_of_iterations = iterations
    model = _model(query, kept)
    result = stormpy.model_checking(model, stormpy.parse_property(query.formula), environment=environment)
    if result[query.initial].lower is None:
        return None
    return np.array(result.get_lower_bound_vector(), np.float64)


def _model(query: StormQuery, kept: Bools) -> Any:
    # The file has no name, so nothing is left behind if the process is killed.
    with tempfile.TemporaryFile() as file:
        with tarfile.TarFile(mode="w", fileobj=file, copybufsize=1 << 22) as archive:
            for name, array in _parts(query, kept):
                member = tarfile.TarInfo(name)
                member.size = array.nbytes
                archive.addfile(member, io.BytesIO(array.data))
        file.seek(0)
        return stormpy.build_model_from_umb(f"/dev/fd/{file.fileno()}")


def _parts(query: StormQuery, kept: Bools) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the contents of each file in the archive that describes the model with the kept choices."""
    entries, rows = spans(query.entry_offsets, np.flatnonzero(kept))
    groups = np.concatenate([[0], np.cumsum(kept)])[query.choice_offsets]
    # Storm wants a choice in every state, so the states without one get a loop.
    empty = np.flatnonzero(np.diff(groups) == 0)
    at_row = groups[empty]
    counts = query.states, int(groups[-1]) + len(empty), len(entries) + len(empty)
    yield "index.json", np.frombuffer(_index(*counts), np.uint8)
    yield "state-to-choices.bin", offsets_of(np.maximum(np.diff(groups), 1))
    yield "state-is-initial.bin", _bits(np.arange(query.states) == query.initial)
    yield "choice-to-branches.bin", offsets_of(np.insert(np.diff(rows), at_row, 1))
    yield "branch-to-target.bin", np.insert(query.targets[entries], rows[at_row], empty).astype(np.int64)
    yield "branch-to-probability.bin", np.insert(query.probabilities[entries], rows[at_row], 1.0)
    yield "annotations/aps/goal/states/values.bin", _bits(query.labels["goal"])
    costs = query.choice_rewards["cost"][kept]
    yield "annotations/rewards/cost/choices/values.bin", np.insert(costs, at_row, 0.0)


def _bits(flags: Bools) -> np.ndarray:
    """Return the flags packed into bits, and padded to whole words of 64."""
    return np.packbits(np.pad(flags, (0, -len(flags) % 64)), bitorder="little")


def _index(states: int, choices: int, transitions: int) -> bytes:
    """Return the archive's `index.json`, which gives the sizes and types of the other files."""
    double = {"size": 64, "type": "double"}
    counts = {"states": states, "choices": choices, "branches": transitions, "initial-states": 1}
    counts |= {"players": 1, "choice-actions": 0, "branch-actions": 0, "observations": 0}
    system = {f"#{name}": count for name, count in counts.items()}
    goal = {"alias": "goal", "applies-to": ["states"], "type": {"size": 1, "type": "bool"}}
    cost = {"alias": "cost", "applies-to": ["choices"], "lower": 0, "type": double}
    index = {
        "format-version": 1,
        "format-revision": 0,
        "transition-system": {**system, "branch-probability-type": double, "time": "discrete"},
        "annotations": {"aps": {"goal": goal}, "rewards": {"cost": cost}},
    }
    return json.dumps(index).encode()
