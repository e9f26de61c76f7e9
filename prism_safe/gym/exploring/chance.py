"""Finds chance that does not come from `np_random`, which no script can follow."""

from __future__ import annotations

import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any
from unittest import mock

import numpy as np
from gymnasium.utils import seeding

from prism_safe.gym.exploring.script import Refused, line_of

_GLOBAL = "Python's global random", "the global numpy.random", "the bit generator of np_random"


@contextmanager
def fresh_generators_as(generator: np.random.Generator) -> Iterator[None]:
    """In the block, this thread gets a given generator where it asks for one without a seed.

    The global generators are left as they were.
    """
    thread, states = threading.get_ident(), (random.getstate(), np.random.get_state())

    def replacing(real: Callable[..., Any], given: Any) -> Callable[..., Any]:
        return lambda seed=None: given if seed is None and threading.get_ident() == thread else real(seed)

    try:
        with (
            mock.patch.object(np.random, "default_rng", replacing(np.random.default_rng, generator)),
            mock.patch.object(seeding, "np_random", replacing(seeding.np_random, (generator, -1))),
        ):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def global_states(generator: np.random.Generator) -> list[Any]:
    """Return the states of the generators in `_GLOBAL`, which change with each draw."""
    _, key, *rest = np.random.get_state()
    return [random.getstate(), (np.asarray(key).tobytes(), rest), generator.bit_generator.state]


def own_states(generators: Sequence[Any]) -> list[Any]:
    """Return the states of some generators that the environment holds."""
    return [pickle.dumps(generator) for generator in generators]


def refuse_other_draws(
    work: Callable[[], object], generator: np.random.Generator, own: Callable[[], Sequence[Any]]
) -> None:
    """Do the work line by line, and refuse the first line that draws from another generator than the scripted one.

    `own` returns the generators that the environment holds, which are new objects after each restoration.
    """
    held, before, last_line, found = own(), global_states(generator) + own_states(own()), "", list[str]()

    def trace(frame: FrameType, _event: str, _argument: object) -> Any:
        nonlocal held, before, last_line
        now = global_states(generator) + own_states(own())
        if held is own() and len(now) == len(before) and now != before and not found:
            source = next(i for i, state in enumerate(now) if state != before[i])
            name = _GLOBAL[source] if source < len(_GLOBAL) else "a generator with a seed of its own"
            found.append(f"draws from {name}, at {last_line}")
        held, before = own(), now
        if frame.f_code.co_filename != random.__file__:
            last_line = line_of(frame)
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(earlier)
    if found:
        raise Refused(
            f"{found[0]}; draw from self.np_random instead, and seed that only through reset(seed=...)"
        )
