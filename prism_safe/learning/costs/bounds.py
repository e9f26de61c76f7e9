"""The bounds on the costs that learning starts from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from prism_safe.model.model import Model
from prism_safe.model.problem import Problem
from prism_safe.support.arrays import Bools, Floats
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice, option


@dataclass(frozen=True, eq=False)
class CostBounds:
    """Bounds on the cost of each choice of the model. A reward that is maximised is a cost with the `sign` -1."""

    lower: Floats
    upper: Floats
    sign: int = 1


def cost_bounds(
    problem: Problem, lower: float | str | None, upper: float | str | None, paid: Bools
) -> CostBounds:
    """Return the bounds on the costs, given bounds on the objective's reward as numbers or reward structures.

    A bound that is None is the structure NAME_lower or NAME_upper if the model has it. Otherwise it is the least or the
    largest reward of the `paid` choices, widened to include 0.
    """
    model, objective = problem.model, problem.objective
    assert objective is not None
    name, sign, noun = objective.reward, objective.sign, objective.noun
    lower = f"{name}_lower" if lower is None and f"{name}_lower" in model.reward_names else lower
    upper = f"{name}_upper" if upper is None and f"{name}_upper" in model.reward_names else upper
    defaults = lower is None or upper is None
    is_known = name is None or name in model.reward_names
    if upper is None and not is_known:
        raise Error(
            f'{model.name}: no upper bound on the {noun}s; add rewards "{name}_upper", or give {option("cost_upper")}'
        )
    rewards = sign * problem.costs()[paid] if defaults and is_known else np.zeros(0)
    lower = float(rewards.min(initial=0)) if lower is None else lower
    upper = float(rewards.max(initial=0)) if upper is None else upper
    (low, low_text), (high, high_text) = _bound(model, lower, "lower"), _bound(model, upper, "upper")
    text = f"each {noun} lies between {low_text} and {high_text}"
    if defaults and (low <= high)[paid].all():  # bounds that cross get an error instead
        notice("assuming that %s; %s and %s change that", text, option("cost_lower"), option("cost_upper"))
    return CostBounds(low, high) if sign > 0 else CostBounds(0.0 - high, 0.0 - low, sign)


def _bound(model: Model, bound: float | str, side: str) -> tuple[Floats, str]:
    """Return one bound for each choice of the model, and the words by which a notice names it."""
    given = option(f"cost_{side}", bound)
    try:
        number = float(bound)
    except (TypeError, ValueError):
        if bound not in model.reward_names:
            known = ", ".join(f'"{name}"' for name in model.reward_names) or "none"
            raise Error(f"{given}: give a number or a reward structure; {model.name} has {known}") from None
        return model.costs(str(bound)), f'rewards "{bound}"'
    if not math.isfinite(number):
        raise Error(f"{given}: a bound has to be finite")
    return np.full(model.mdp.choices, number), f"{number + 0.0:.12g}"
