"""A problem from an environment: from its table if that tells the truth, and otherwise by exploring."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import gymnasium

from prism_safe.building.explored import explore
from prism_safe.building.explorer import as_rational
from prism_safe.building.space import DEFAULT_MAX_STATES
from prism_safe.building.steps.episodes import HAZARD, Asked, checked_horizon, episodic_problem
from prism_safe.building.steps.explorer import step_functions
from prism_safe.gym.exploring.finding import find_model
from prism_safe.gym.exploring.time_limit import declared_limit
from prism_safe.gym.probing import first_change
from prism_safe.gym.tables import NeedsInfo, TableExplorer, has_table
from prism_safe.gym.truth import first_untruth
from prism_safe.gym.wrappers import known_change, name_of, wrapped_in
from prism_safe.language.files import property_sources
from prism_safe.model.origin import Step, StepFunctions
from prism_safe.model.problem import Problem
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice

Hazard = Callable[[Any, int, Any, float], object]


def from_env(
    env: gymnasium.Env[Any, Any],
    hazard: Hazard | None = None,
    risk: float | None = None,
    *,
    horizon: float | None = None,
    state: Callable[[Any], Mapping[str, Any]] | None = None,
    labels: Mapping[str, Callable[[Step], object]] | None = None,
    costs: Mapping[str, Callable[[Step], float]] | None = None,
    properties: Sequence[str] | None = None,
    max_states: int = DEFAULT_MAX_STATES,
    timeout: float | None = None,
) -> Problem:
    """Return the exact model of an environment, with constraints on its episodes. The environment is left as it was.

    It reads the table `P` if there is one that tells the truth. Otherwise it runs each step once for each way in which
    the draws of `np_random` can go. `Shielded` and `learn` then need no `state_of` or `actions`.

    Args:
        env: An environment with a `Discrete` action space. An action's name is its number.
        hazard: Says of a state, an action, the successor and the reward whether that step is to be avoided.
        risk: The bound on the probability that an episode has such a step.
        horizon: The most steps of an episode. By default the environment's time limit; `math.inf` for none.
        state: Returns, for the environment, all that its future depends on, as integers and Booleans by name.
            By default the state is the observation.
        labels: By name, functions that say whether a label holds after a step. A step has a `state`, an `action`,
            a `successor`, a `reward`, `terminated` and `info`.
        costs: By name, functions that give a step's cost.
        properties: The constraints, and perhaps an objective. By default the expected return is maximised.
            "done" is the end of the episode, and "reward" names the environment's rewards.
        max_states: The most states.
        timeout: The most seconds.

    Raises:
        Error: If a draw cannot be enumerated, or the state leaves out something that matters.

    Example:
        >>> import gymnasium
        >>> from prism_safe.gym import from_env
        >>> env = gymnasium.make("CliffWalking-v1")
        >>> problem = from_env(env, hazard=lambda state, action, successor, reward: reward == -100, risk=0)
        >>> round(prism_safe.solve(problem).lower, 6)
        -13.0
    """
    if not isinstance(env, gymnasium.Env):
        raise Error(f"expected a Gymnasium environment, not {env!r}; make one with gymnasium.make(...)")
    deadline, functions = Deadline(timeout), step_functions(state, labels, costs)
    asked = Asked(property_sources(properties), checked_horizon(horizon), _bound(hazard, risk))
    if hazard is not None and HAZARD in functions.labels:
        raise Error(f'hazard=... is short for the label "{HAZARD}"; give only one of the two')
    if hazard is not None or labels is None:
        functions = replace(functions, labels={HAZARD: partial(_is_hazard, hazard), **functions.labels})
    if state is None and has_table(env):
        limited = replace(asked, horizon=declared_limit(env)) if horizon is None else asked
        found = _from_table(env, functions, limited, max_states, deadline)
        if isinstance(found, Problem):
            return found
        notice("%s is explored, and its table is not used: %s", name_of(env), found)
    _check_explorable(env)
    simulator, space, steps = find_model(env, functions, horizon, max_states, deadline)
    return episodic_problem(simulator, space, replace(asked, horizon=steps), deadline)


def _bound(hazard: Hazard | None, risk: float | None) -> Fraction | None:
    if (hazard is None) != (risk is None) or not (hazard is None or callable(hazard)):
        raise Error(
            "give hazard=lambda state, action, successor, reward: ... and its risk=... together, or neither"
        )
    if risk is not None and not (isinstance(risk, numbers.Real) and 0 <= risk <= 1):
        raise Error(f"risk has to be a probability, from 0 to 1, not {risk!r}")
    return None if risk is None else as_rational(risk)


def _is_hazard(hazard: Hazard | None, step: Step) -> object:
    return hazard and hazard(step.state, step.action, step.successor, step.reward)


def _from_table(
    env: Any, functions: StepFunctions, asked: Asked, max_states: int, deadline: Deadline
) -> Problem | str:
    """Return the problem on the environment's table, or the reason why that does not describe the environment."""
    _check_actions(env.unwrapped)
    if change := known_change(env):
        return change
    table = TableExplorer(env, functions)
    try:
        space = explore(table, max_states, deadline)
    except NeedsInfo:
        return "a table has no info"
    if change := first_untruth(env.unwrapped, table, deadline) or str(first_change(env, space) or ""):
        return change
    return episodic_problem(table, space, asked, deadline)


def _check_actions(env: Any) -> None:
    if not isinstance(space := getattr(env, "action_space", None), gymnasium.spaces.Discrete):
        raise Error(
            f"the action space of {name_of(env)} has to be Discrete, not {space}; wrap the environment"
        )


def _check_explorable(env: Any) -> None:
    _check_actions(env)
    if wrapped_in(env, gymnasium.wrappers.Autoreset):
        raise Error("Autoreset hides where an episode ends; give from_env the environment without it")
