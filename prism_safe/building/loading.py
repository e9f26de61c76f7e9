"""From files to a `Problem`."""

from __future__ import annotations

from collections.abc import Sequence

from prism_safe.building.build import DEFAULT_MAX_STATES, build
from prism_safe.building.initial import initial_states
from prism_safe.building.space import StateSpace
from prism_safe.language.checked_input import read_input
from prism_safe.language.constants import Constants
from prism_safe.language.files import Input, property_sources, read_sources
from prism_safe.language.objectives import ObjectiveProperty, SafetyProperty, objectives
from prism_safe.language.program import Program
from prism_safe.model.problem import Objective, Problem, Safety, Specification, Threshold
from prism_safe.storm import worker
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice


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

    Args:
        model: A path, or the name of a bundled model.
        props: The path of a property file. By default it is the `.props` file beside the model.
        properties: Texts of properties, paths, or positions in `props`. They replace those of `props`.
        constants: A mapping, or a text such as "N=5, p=1/2". It overrides the values in the files.
        max_states: The most states.
        timeout: The most seconds.

    Raises:
        Error: For bad input. It is a `LimitReached` beyond one of the two limits.

    Example:
        >>> prism_safe.load("ladder.prism", constants={"N": 4})  # doctest: +ELLIPSIS
        <Problem on ladder.prism with 6 states: ...>
    """
    deadline = Deadline(timeout)
    worker.start()
    given = property_sources(properties)
    checked = read_input(*read_sources(model, props, properties), given, constants, deadline)
    _require_plain_mdp(checked.program)
    safety, objective = objectives(checked)
    space = build(checked.program, max_states, deadline)
    specification = Specification(
        _objective(objective, space) if objective else None, (_safety(safety, space),)
    )
    return Problem(space.model(checked.scope), specification)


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


def _safety(objective: SafetyProperty, space: StateSpace) -> Safety:
    hazard = space.values(objective.hazard)
    if not hazard.any():
        notice(
            "the hazard of %s holds in no reachable state, so every scheduler is safe; check its condition",
            objective.text,
        )
    released = ~(space.values(objective.allowed) | hazard)
    return Safety(
        objective.text, Threshold(objective.bound, objective.strict), hazard, released, objective.steps
    )


def _objective(objective: ObjectiveProperty, space: StateSpace) -> Objective:
    bound = None if objective.bound is None else Threshold(objective.bound, objective.strict)
    return Objective(objective.text, space.values(objective.goal), objective.reward, bound)
