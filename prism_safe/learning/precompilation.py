"""The kernels that a first run needs last. A second process compiles them while the run compiles the others."""

from __future__ import annotations

import inspect
from typing import Any

import numba
import numpy as np

from prism_safe.certificates import certificate, enclosure
from prism_safe.learning.episodes import qlearning
from prism_safe.learning.optimistic import choice_ranking
from prism_safe.numerics import visits
from prism_safe.numerics.graph import Graph
from prism_safe.synthesis.completion import kernels


def signatures() -> list[tuple[Any, tuple[Any, ...]]]:
    """Return each kernel with the types of its arguments, in the order of need. A wrong type only wastes work."""
    bools, floats = np.zeros(0, np.bool_), np.zeros(0)
    short, long = np.zeros(0, np.int32), np.zeros(0, np.int64)
    # An example of each field of `Graph` and `Learner` that is not an array of doubles.
    fields: dict[str, Any] = {"initial": 0, "may_cut": False, "step_cost": 0.0, "horizon": 0, "cutoff": 0}
    fields |= {"ranges": np.zeros((0, 2)), "random": np.zeros(0, np.uint64)}
    fields |= dict.fromkeys(("choice_offsets", "entry_offsets", "back_offsets", "starts"), long)
    fields |= dict.fromkeys(("targets", "sources", "back_choices", "order", "cost_classes", "guide"), short)
    fields |= dict.fromkeys(("before_goal", "safety_open", "violated", "unseen"), bools)
    g = Graph._make(fields.get(name, floats) for name in Graph._fields)
    q = qlearning.Learner._make(fields.get(name, floats) for name in qlearning.Learner._fields)
    picks = kernels.Picks(short, bools, bools, 0.0)
    screening = kernels.Screening(long, bools, bools, bools, 0.0)
    calls: list[tuple[Any, ...]] = [
        (visits._visit_components, g, short, (short, long), floats, short, 0),
        (certificate._make_inductive, g, bools, short, (long, long, long), long, 0.0),
        (enclosure._repair, g, bools, floats, floats, 0.0, None),
        (choice_ranking._flows, g, floats),
        (kernels.sweep, g, picks, floats, bools, 0),
        (kernels.screen, g, picks, screening, floats, (0, 0), 0.0),
        (qlearning.simulate, q, g, (floats, qlearning.NO_OUTCOMES), (0, 0), 0, (short, long)),
    ]
    return [(_dispatcher(kernel), tuple(map(numba.typeof, arguments))) for kernel, *arguments in calls]


def _dispatcher(kernel: Any) -> Any:
    """Return numba's own object for a kernel, from under any wrapper such as `sweeping`."""
    return inspect.unwrap(kernel, stop=lambda one: hasattr(one, "py_func"))


def compile_ahead(_lock: int) -> None:
    """Compile the kernels into their cache. `_lock` is only there to be held for as long as this process lives."""
    for kernel, signature in signatures():
        kernel.compile(signature)
