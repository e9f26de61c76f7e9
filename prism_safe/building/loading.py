"""From files to a `Problem`."""

from __future__ import annotations

from collections.abc import Sequence

from prism_safe.building.prism.space import ProgramSpace
from prism_safe.building.readers import read
from prism_safe.building.space import DEFAULT_MAX_STATES
from prism_safe.building.specification import problem_of
from prism_safe.language.files import Input
from prism_safe.language.objectives import objectives
from prism_safe.language.semantics.constants import Constants
from prism_safe.model.problem import Problem
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice


def load(
    model: Input,
    props: Input | None = None,
    *,
    properties: Sequence[str] | None = None,
    constants: Constants = None,
    failure_cost: float | None = None,
    max_states: int = DEFAULT_MAX_STATES,
    timeout: float | None = None,
) -> Problem:
    """Read a PRISM, JANI or DRN model with its objective and its constraints, and build its state space.

    Args:
        model: A path, or the name of a bundled model.
        props: The path of a property file. By default it is the `.props` file beside the model.
        properties: Texts of properties, paths, or positions in `props`. They replace those of `props`.
        constants: A mapping, or a text such as "N=5, p=1/2". It overrides the values in the files.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        max_states: The most states.
        timeout: The most seconds.

    Raises:
        Error: For bad input. It is a `LimitReached` beyond one of the two limits.

    Example:
        >>> prism_safe.load("ladder.prism", constants={"N": 4})  # doctest: +ELLIPSIS
        <Problem on ladder.prism with 6 states: ...>
    """
    deadline = Deadline(timeout)
    checked, build = read(model, props, properties, constants, max_states, deadline)
    if checked.signature.kind != "mdp":
        raise checked.signature.kind_at.error(
            "this model is a DTMC, so it has no choices; declare it as an mdp, or use the check command"
        )
    objective, constraints = objectives(checked)
    space = build()
    if space.initials > 1:
        notice(
            "%s: each episode starts in one of %s initial states, drawn uniformly; all bounds are over that draw",
            space.signature.initial.at
            if isinstance(space, ProgramSpace) and space.signature.initial
            else space.signature.name,
            f"{space.initials:,}",
        )
    return problem_of(objective, constraints, space, checked.scope, deadline).with_failure_cost(failure_cost)
