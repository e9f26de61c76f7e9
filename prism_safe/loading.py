"""From files to a `Problem`."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from prism_safe.language.constants import Constants
from prism_safe.language.files import Input, property_sources, read_sources
from prism_safe.language.objectives import PerformanceObjective, SafetyObjective, objectives
from prism_safe.language.program import Program
from prism_safe.language.specification import read_specification
from prism_safe.limits import Deadline
from prism_safe.mdp.initial import initial_states
from prism_safe.mdp.problem import Performance, Problem, Safety, Threshold
from prism_safe.mdp.space import StateSpace
from prism_safe.storm import worker
from prism_safe.storm.build import DEFAULT_MAX_STATES, build


def load(
    model: Input,
    props: Input | None = None,
    *,
    properties: Sequence[str] | None = None,
    constants: Constants = None,
    max_states: int = DEFAULT_MAX_STATES,
    timeout: float | None = None,
) -> Problem:
    """Read a PRISM MDP with its safety and performance properties, and build its state space.

    `model` is a path or the name of a bundled model. The properties are the texts in `properties`, else those
    in the file `props`, else those in the `.props` file beside the model. `constants` is a mapping or a text
    such as "N=5, p=1/2", and overrides the values in the files.

    Raises `Error` for bad input, and `LimitReached` beyond `max_states` states or `timeout` seconds.
    """
    deadline = Deadline(timeout)
    worker.start()
    given = property_sources(properties)
    specification = read_specification(*read_sources(model, props, properties), given, constants, deadline)
    _require_plain_mdp(specification.program)
    safety, performance = objectives(specification)
    space = build(specification.program, max_states, deadline)
    return Problem(
        space.model(specification.scope),
        _safety(safety, space),
        _performance(performance, space) if performance else None,
    )


def _require_plain_mdp(program: Program) -> None:
    if program.kind != "mdp":
        raise program.kind_at.error(
            "this model is a DTMC, so it has no choices; declare it as an mdp, or use the check command"
        )
    if program.initial is not None and len(states := initial_states(program)) > 1:
        raise program.initial.at.error(
            f"the model has {len(states):,} initial states, such as {states.describe(0)} and "
            f"{states.describe(1)}; an episode needs one, so narrow the init block"
        )


def _safety(objective: SafetyObjective, space: StateSpace) -> Safety:
    hazard = space.values(objective.hazard)
    if not hazard.any():
        logging.getLogger("prism_safe").warning(
            "the hazard of %s holds in no reachable state, so every scheduler is safe; check its condition",
            objective.text,
        )
    released = ~(space.values(objective.allowed) | hazard)
    return Safety(
        objective.text, Threshold(objective.bound, objective.strict), hazard, released, objective.steps
    )


def _performance(objective: PerformanceObjective, space: StateSpace) -> Performance:
    bound = None if objective.bound is None else Threshold(objective.bound, objective.strict)
    return Performance(objective.text, space.values(objective.goal), objective.reward, bound)
