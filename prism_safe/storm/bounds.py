"""Storm's sound lower bound on a least expected reward."""

from __future__ import annotations

import io
import json
import math
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from prism_safe.errors import Error, LimitReached
from prism_safe.limits import Deadline
from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.storm import worker

_WORK = 2e9  # transitions that Storm may visit; a count, not a time, so that runs repeat
_MOST_ITERATIONS = 500_000


def least_reward(
    groups: Ints,
    rows: Ints,
    targets: Ints,
    probabilities: Floats,
    rewards: Floats,
    goal: Bools,
    precision: float,
    deadline: Deadline,
) -> float | None:
    """A lower bound on `Rmin=? [ F goal ]` from state 0, within a relative precision. None if Storm has none."""
    parts = {
        "index.json": np.frombuffer(_index(len(goal), len(rewards), len(targets)), np.uint8),
        "state-to-choices.bin": groups.astype("<i8", copy=False),
        "state-is-initial.bin": _bits(np.arange(len(goal)) == 0),
        "choice-to-branches.bin": rows.astype("<i8", copy=False),
        "branch-to-target.bin": targets.astype("<i8"),
        "branch-to-probability.bin": probabilities.astype("<f8", copy=False),
        "annotations/aps/goal/states/values.bin": _bits(goal),
        "annotations/rewards/cost/choices/values.bin": rewards.astype("<f8", copy=False),
    }
    iterations = int(min(_MOST_ITERATIONS, 1000 + _WORK / len(targets)))
    try:
        with tempfile.TemporaryDirectory(prefix="prism_safe-") as folder:
            path = Path(folder, "model.umb")
            with tarfile.TarFile(path, "w", copybufsize=1 << 22) as archive:
                for name, array in parts.items():
                    member = tarfile.TarInfo(name)
                    member.size = array.nbytes
                    archive.addfile(member, io.BytesIO(array.data))
            return worker.call(f"{__name__}:_check", str(path), precision, iterations, deadline=deadline)
    except LimitReached:
        raise
    except (Error, OSError):
        return None


def _bits(flags: Bools) -> np.ndarray:
    return np.packbits(np.pad(flags, (0, -len(flags) % 64)), bitorder="little")


def _index(states: int, choices: int, transitions: int) -> bytes:
    """The table of contents of a file in the Unified Markov Binary format."""
    double = {"size": 64, "type": "double"}
    counts = {"states": states, "choices": choices, "branches": transitions, "initial-states": 1, "players": 1}
    counts |= {"choice-actions": 0, "branch-actions": 0, "observations": 0}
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


def _check(path: str, precision: float, iterations: int) -> float | None:
    """Runs in Storm's process."""
    import stormpy

    environment = stormpy.environments.sound()
    environment.solver().min_max().precision = stormpy.Rational(f"1/{math.ceil(1 / precision)}")
    environment.solver().min_max().maximal_number_of_iterations = iterations
    query = stormpy.parse_property('R{"cost"}min=? [ F "goal" ]')
    try:
        model = stormpy.build_model_from_umb(path)
        lower = stormpy.model_checking(model, query, environment=environment, only_initial_states=True)[0].lower
    except RuntimeError:
        return None
    return float(lower) if lower is not None and math.isfinite(lower) else None
