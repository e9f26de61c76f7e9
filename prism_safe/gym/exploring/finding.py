"""From an environment to its tested state space."""

from __future__ import annotations

import io
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from prism_safe.building.explored import ExploredSpace, explore
from prism_safe.building.steps.episodes import checked_horizon
from prism_safe.gym.exploring.chance import fresh_generators_as
from prism_safe.gym.exploring.generator import ScriptedGenerator
from prism_safe.gym.exploring.hidden import StateTest
from prism_safe.gym.exploring.sandbox import Attribute, Sandbox
from prism_safe.gym.exploring.script import Refused, Script
from prism_safe.gym.exploring.simulator import Simulator
from prism_safe.gym.exploring.time_limit import declared_limit, own_limit
from prism_safe.gym.wrappers import name_of
from prism_safe.model.origin import StepFunctions
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline
from prism_safe.support.progress import progress_bar
from prism_safe.support.wording import notice

_LARGE_BYTES = 4096  # larger plain data is not copied for each step, unless it turns out to change


@contextmanager
def sandboxed(env: Any) -> Iterator[tuple[Sandbox, ScriptedGenerator]]:
    """In the block, the environment draws from a script. Afterwards it is as it was."""
    generator = ScriptedGenerator(Script())
    sandbox = Sandbox(env, generator)
    with warnings.catch_warnings(action="ignore"), fresh_generators_as(generator), sandbox.entered():
        yield sandbox, generator


def find_model(
    env: Any, functions: StepFunctions, horizon: float | None, max_states: int, deadline: Deadline
) -> tuple[Simulator, ExploredSpace, int | None]:
    """Explore an environment, and return its explorer, its state space and the horizon of its episodes."""
    changing: set[Attribute] = set()
    while True:
        with sandboxed(env) as (sandbox, generator):
            large = _share_large(sandbox, changing)
            simulator = Simulator(sandbox, generator, functions, deadline)
            try:
                found = _find(simulator, horizon, max_states, deadline)
                if not (changed := _changed(large)):
                    return found
            except (Refused, Error) as refusal:
                if not (changed := _changed(large)):
                    error = Error(f"{name_of(env)} {refusal}") if isinstance(refusal, Refused) else refusal
                    raise error from None
        changing |= changed


def _find(
    simulator: Simulator, given: float | None, max_states: int, deadline: Deadline
) -> tuple[Simulator, ExploredSpace, int | None]:
    declared = declared_limit(simulator.sandbox.env)
    own = own_limit(simulator, declared)
    simulator.time_limit = own or declared
    horizon = simulator.time_limit if given is None else checked_horizon(given)
    test = StateTest(simulator, horizon)
    with progress_bar(f"exploring {simulator.name}") as bar:
        bar.follow(
            lambda: f"exploring {simulator.name}: {len(simulator.firsts):,} states, {simulator.runs:,} steps"
        )
        space = explore(simulator, max_states, deadline, horizon)
        bar.follow(lambda: f"testing the model of {simulator.name}: {simulator.runs:,} steps")
        test.run(simulator.start_weights)
    if own and given is None:
        notice("%s truncates its episodes after %d steps, so that is the horizon", simulator.name, own)
    return simulator, space, horizon


class _PlainPickler(pickle.Pickler):
    """Refuses all but Python's and numpy's own containers. Other objects may matter by their identity."""

    def reducer_override(self, value: Any) -> Any:
        if type(value).__module__.partition(".")[0] not in ("builtins", "collections", "numpy"):
            raise pickle.PicklingError
        return NotImplemented


def _plain_bytes(value: Any) -> bytes:
    with suppress(Exception):
        pickler = _PlainPickler(stream := io.BytesIO())
        pickler.fast = True  # so that equal data give equal bytes
        pickler.dump(value)
        return stream.getvalue()
    return b""


def _share_large(sandbox: Sandbox, changing: set[Attribute]) -> dict[Attribute, tuple[Any, bytes]]:
    """Leave large tables out of the snapshots. Returns each with its present contents."""
    large = {}
    for attribute in set(sandbox.attributes()) - changing:
        if len(data := _plain_bytes(value := sandbox.get(attribute))) > _LARGE_BYTES:
            sandbox.share(value)
            large[attribute] = value, data
    return large


def _changed(large: dict[Attribute, tuple[Any, bytes]]) -> set[Attribute]:
    return {attribute for attribute, (value, data) in large.items() if _plain_bytes(value) != data}
