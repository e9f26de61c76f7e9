"""Finds chance that does not come from `np_random`, which no script can follow."""

from __future__ import annotations

import gc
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
from gymnasium import Space
from gymnasium.utils import seeding

from prism_safe.gym.exploring.generator import ScriptedGenerator
from prism_safe.gym.exploring.script import Refused, line_of

_GLOBAL = "Python's global random", "the global numpy.random", "the bit generator of np_random"
_OUTSIDE, _SEEDED = (
    "a generator that is no attribute of the environment",
    "a generator with a seed of its own",
)
_REMEDY = "draw from self.np_random instead, and seed that only through reset(seed=...)"


@contextmanager
def fresh_generators_as(generator: ScriptedGenerator) -> Iterator[None]:
    """In the block, this thread gets a given generator where it asks for one without a seed, and so do its spaces.

    The global generators are left as they were. For whoever has kept it, the given one is an ordinary one afterwards.
    """
    thread, states = threading.get_ident(), (random.getstate(), np.random.get_state())

    def replacing(real: Callable[..., Any], given: Any) -> Callable[..., Any]:
        return lambda seed=None: given if seed is None and threading.get_ident() == thread else real(seed)

    try:
        with (
            mock.patch.object(np.random, "default_rng", replacing(np.random.default_rng, generator)),
            mock.patch.object(seeding, "np_random", replacing(seeding.np_random, (generator, -1))),
            _spaces_drawing_from(generator),
        ):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        generator.is_real, generator.bit_generator.state = True, np.random.PCG64().state


def _spaces_drawing_from(generator: ScriptedGenerator) -> Any:
    """Return a patch under which this thread neither uses nor changes the generator of any space."""
    thread, real_generator, real_seed = threading.get_ident(), vars(Space)["np_random"].fget, Space.seed
    seeded: dict[int, tuple[Any, int]] = {}  # each space is kept, so that no other gets its identity

    def seed(space: Any, seed: int | None = None) -> Any:
        if threading.get_ident() != thread:
            return real_seed(space, seed)
        seeded.pop(id(space), None)
        if seed is not None:
            seeded[id(space)] = space, seed
        return -1 if seed is None else seed

    def np_random(space: Any) -> Any:
        if threading.get_ident() != thread:
            return real_generator(space)
        if id(space) not in seeded:
            return generator
        if sys._getframe(1).f_code.co_name != "seed":  # in which a space draws the seeds of its parts
            generator.script.refuse(f"draws from {_SEEDED}", _REMEDY)
        return np.random.default_rng(seeded[id(space)][1])

    return mock.patch.multiple(Space, seed=seed, np_random=property(np_random))


class OutsideGenerators:
    """All generators that the program has. An environment can reach one through a module, a class or a closure."""

    def __init__(self) -> None:
        objects = gc.get_objects()
        kinds = {
            kind
            for kind in set(map(type, objects))
            if issubclass(kind, np.random.BitGenerator | random.Random)
            and not issubclass(kind, random.SystemRandom)
        }
        self._generators = [one for one in objects if type(one) in kinds]
        self._states = list(map(_state_of, self._generators))
        self.suspects: list[Any] = []

    def have_drawn(self) -> bool:
        """Return whether any has drawn since the last call. Those become the `suspects`."""
        before, self._states = self._states, list(map(_state_of, self._generators))
        compared = zip(self._generators, before, self._states, strict=True)
        self.suspects = [one for one, earlier, later in compared if earlier != later]
        return bool(self.suspects)

    def refusal(self) -> Refused:
        """Return the refusal for suspects that draw again and again, though no line could be blamed."""
        return Refused(f"draws from {_OUTSIDE}; {_REMEDY}")


def _state_of(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return random.Random.getstate(generator)
    return pickle.dumps(generator.state)


def outside_states(generator: np.random.Generator, suspects: Sequence[Any]) -> list[Any]:
    """Return the states of the generators in `_GLOBAL` and of some others, which change with each draw."""
    _, key, *rest = np.random.get_state()
    of_numpy = np.asarray(key).tobytes(), rest
    return [random.getstate(), of_numpy, generator.bit_generator.state, *map(_state_of, suspects)]


def own_states(generators: Sequence[Any]) -> list[Any]:
    """Return the states of some generators that the environment holds."""
    return [pickle.dumps(generator) for generator in generators]


def refuse_other_draws(
    work: Callable[[], object],
    generator: np.random.Generator,
    suspects: Sequence[Any],
    own: Callable[[], Sequence[Any]],
) -> None:
    """Do the work line by line, and refuse the first line that draws from another generator than the scripted one.

    `own` returns the generators that the environment holds, which are new objects after each restoration.
    """
    held, before = own(), outside_states(generator, suspects) + own_states(own())
    names, last_line, found = [*_GLOBAL, *[_OUTSIDE] * len(suspects)], "", list[str]()

    def trace(frame: FrameType, _event: str, _argument: object) -> Any:
        nonlocal held, before, last_line
        now = outside_states(generator, suspects) + own_states(own())
        if held is own() and len(now) == len(before) and now != before and not found:
            source = next(i for i, state in enumerate(now) if state != before[i])
            name = names[source] if source < len(names) else _SEEDED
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
        raise Refused(f"{found[0]}; {_REMEDY}")
