"""The objects that `--json` prints. Infinity is "inf" or "-inf", and what does not apply is null."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prism_safe.model.problem import Problem

FORMAT = 1  # the version of the layout of these objects
Json = dict[str, Any]

SCOPE_FIELDS = ("tolerance", "safety_confidence", "probability_depends_on")  # what a guarantee covers
_SHIELD_FIELDS = (
    "risk",
    "reachable_states",
    "allowed_choices",
    "enabled_choices",
    "locally_maximal",
    "synthesis",
)


def _number(value: float | None) -> float | str | None:
    return None if value is None else str(value) if math.isinf(value) else float(value)


def header(problem: Problem | None) -> Json:
    """Return the field with the model's sizes. It is null without a problem, as when a limit has ended the build."""
    mdp = problem and problem.model.mdp
    sizes = mdp and {"states": mdp.states, "choices": mdp.choices, "transitions": mdp.transitions}
    return {"model": sizes}


def scope_fields(problem: Problem | None) -> Json:
    """Return the fields that say what a guarantee for this problem covers. They are null without a problem."""
    if problem is None:
        return dict.fromkeys(SCOPE_FIELDS)
    ties = problem.narrowing and problem.narrowing.depends_on
    values = float(problem.model.tolerance), problem.safety_confidence, ties
    return dict(zip(SCOPE_FIELDS, values, strict=True))


# Results and shields are defined further up in the package, so these take whatever has their fields.
def solve_fields(result: Any) -> Json:
    """Return the fields of a result of `solve`."""
    bounds = {name: _number(getattr(result, name)) for name in ("lower", "upper", "risk")}
    fields = {"status": result.status, "reason": result.reason, **bounds}
    return fields | constraint_fields(result) | {"safety_confidence": result.safety_confidence}


def constraint_fields(holder: Any) -> Json:
    """Return the field with the value of each constraint under a result or a shield, which may be None."""
    return {"constraints": [asdict(constraint) for constraint in holder.constraints] if holder else []}


def learn_fields(result: Any) -> Json:
    """Return the fields of a result of `learn`."""
    return solve_fields(result) | {
        "episodes": int(result.episodes),
        "violations": int(result.violations),
        "true_cost": _number(result.true_cost),
        "estimate": _number(result.estimate),
        "confidence": result.confidence,
        "iterations": [iteration_object(iteration) for iteration in result.iterations],
        "shield": result.shield and returned_shield(result.shield),
    }


def iteration_object(iteration: Any) -> Json:
    """Return the object for one iteration of `learn`."""
    return {
        "lower": _number(iteration.lower),
        "upper": _number(iteration.upper),
        "episodes": int(iteration.episodes),
        "violations": int(iteration.violations),
        "seconds": iteration.seconds,
        "shield": shield_object(iteration.shield),
    } | ({} if iteration.width is None else {"width": iteration.width})


def returned_shield(shield: Any) -> Json:
    """Return the object for a shield that the user gets, which has more fields than that of a deployment."""
    return shield_object(shield) | {
        "best_inside": _number(shield.best_inside),
        "tolerance": shield.tolerance,
        "safety_confidence": shield.safety_confidence,
    }


def shield_object(shield: Any) -> Json:
    """Return the fields that all shields have, those of deployments included."""
    fields = {name: getattr(shield, name) for name in _SHIELD_FIELDS}
    return fields if shield.most_permissive is None else fields | {"most_permissive": shield.most_permissive}
