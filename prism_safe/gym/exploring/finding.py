"""From an environment to its tested state space."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from prism_safe.building.explored import ExploredSpace, explore
from prism_safe.building.steps.episodes import checked_horizon
from prism_safe.gym.exploring.chance import OutsideGenerators, fresh_generators_as
from prism_safe.gym.exploring.generator import ScriptedGenerator
from prism_safe.gym.exploring.hidden import StateTest
from prism_safe.gym.exploring.large import LargeTables, TablesChanged
from prism_safe.gym.exploring.sandbox import Attribute, NotCopied, Sandbox
from prism_safe.gym.exploring.script import Refused, Script
from prism_safe.gym.exploring.simulator import Simulator
from prism_safe.gym.exploring.time_limit import declared_limit, is_outlasted, own_limit
from prism_safe.gym.wrappers import name_of
from prism_safe.model.origin import StepFunctions
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline
from prism_safe.support.progress import progress_bar
from prism_safe.support.wording import notice

Value = TypeVar("Value")
Found = tuple[Simulator, ExploredSpace, int | None]


def find_model(
    env: Any, functions: StepFunctions, horizon: float | None, max_states: int, deadline: Deadline
) -> Found:
    """Explore an environment, and return its explorer, its state space and the horizon of its episodes."""
    find = partial(_find, given=horizon, max_states=max_states, deadline=deadline)
    found = simulated(env, functions, deadline, partial(find, guesses_limit=True))
    found = found or simulated(env, functions, deadline, partial(find, guesses_limit=False))
    assert found is not None
    return found


def simulated(
    env: Any, functions: StepFunctions, deadline: Deadline, work: Callable[[Simulator], Value]
) -> Value:
    """Do some work with a simulator of the environment, which is as it was afterwards.

    The work starts again with more care if a large table changes, if objects are too entangled to be copied in the
    quick way, or if a generator elsewhere in the program has drawn.
    """
    changing, is_flat, outside = set[Attribute](), False, OutsideGenerators()
    while True:
        generator = ScriptedGenerator(Script())
        sandbox = Sandbox(env, generator, is_flat=is_flat)
        try:
            with warnings.catch_warnings(action="ignore"), fresh_generators_as(generator), sandbox.entered():
                large = LargeTables(sandbox, changing)
                try:
                    result = work(Simulator(sandbox, generator, functions, deadline, large, outside.suspects))
                except LimitReached:
                    raise
                except (Refused, Error):
                    large.check()
                    if not outside.suspects and outside.have_drawn():
                        continue
                    raise
                large.check()
            had_suspects = bool(outside.suspects)
            if not outside.have_drawn():
                return result
            if had_suspects:
                raise outside.refusal()
        except TablesChanged as change:
            changing |= change.attributes
        except NotCopied as failure:
            if is_flat:
                raise Error(str(failure)) from None
            is_flat = True
        except Refused as refusal:
            raise Error(f"{name_of(env)} {refusal}") from None


def _find(
    simulator: Simulator, *, given: float | None, max_states: int, deadline: Deadline, guesses_limit: bool
) -> Found | None:
    """Return what `find_model` does, or None if what looked like the environment's own time limit is none."""
    declared = declared_limit(simulator.sandbox.env)
    own = own_limit(simulator, declared) if guesses_limit else None
    simulator.time_limit, simulator.has_own_limit = own or declared, own is not None
    horizon = simulator.time_limit if given is None else checked_horizon(given)
    test = StateTest(simulator, horizon)
    with progress_bar(f"exploring {simulator.name}") as bar:
        bar.follow(
            lambda: f"exploring {simulator.name}: {len(simulator.firsts):,} states, {simulator.runs:,} steps"
        )
        space = explore(simulator, max_states, deadline, horizon)
        simulator.large.check()
        if own and own <= (horizon or own) and is_outlasted(simulator, own):
            return None
        bar.follow(lambda: f"testing the model of {simulator.name}: {simulator.runs:,} steps")
        test.run(simulator.start_weights)
    if own and given is None:
        notice("%s truncates its episodes after %d steps, so that is the horizon", simulator.name, own)
    return simulator, space, horizon
