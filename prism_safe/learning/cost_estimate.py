"""What is known about the costs: their bounds, and those that were seen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prism_safe.model.model import Model
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import SAME_COST, SINGLE_PRECISION
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice, option


@dataclass(frozen=True, eq=False)
class CostBounds:
    """Bounds for each choice of the model, and the words that say where they come from."""

    lower: Floats
    upper: Floats
    text: str


def model_costs(problem: Problem) -> Floats:
    """The true costs, as the model gives them."""
    model, objective = problem.model, problem.objective
    if objective is None or objective.reward is None:
        return np.ones(model.mdp.choices)
    return model.costs(objective.reward)


def cost_bounds(
    problem: Problem, lower: float | str | None, upper: float | str | None, paid: Bools
) -> CostBounds:
    """Each bound is a number or a reward structure; by default NAME_lower and NAME_upper, or 0 and the largest cost."""
    model, name = problem.model, problem.objective and problem.objective.reward
    lower = f"{name}_lower" if lower is None and f"{name}_lower" in model.reward_names else lower
    upper = f"{name}_upper" if upper is None and f"{name}_upper" in model.reward_names else upper
    defaults = lower is None or upper is None
    if upper is None and name is not None and name not in model.reward_names:
        raise Error(
            f'{model.name}: no upper bound on the costs; add rewards "{name}_upper", or give {option("cost_upper")}'
        )
    upper = float(model_costs(problem).max(initial=0, where=paid)) if upper is None else upper
    (low, low_text), (high, high_text) = _bound(model, lower or 0.0, "lower"), _bound(model, upper, "upper")
    text = f"each cost lies between {low_text} and {high_text}"
    if defaults and (low <= high)[paid].all():  # bounds that cross get an error instead
        notice("assuming that %s; %s and %s change that", text, option("cost_lower"), option("cost_upper"))
    return CostBounds(low, high, text)


def _bound(model: Model, bound: float | str, side: str) -> tuple[Floats, str]:
    given = option(f"cost_{side}", bound)
    try:
        number = float(bound)
    except (TypeError, ValueError):
        if bound not in model.reward_names:
            known = ", ".join(f'"{name}"' for name in model.reward_names) or "none"
            raise Error(f"{given}: give a number or a reward structure; {model.name} has {known}") from None
        return model.costs(str(bound)), f'rewards "{bound}"'
    if not 0 <= number < math.inf:
        raise Error(f"{given}: a bound on costs has to be finite and at least 0")
    return np.full(model.mdp.choices, number), f"{number:.12g}"


class CostEstimate:
    """Choices of one class cost the same: between its `low` and `high`, which meet once that cost is seen."""

    def __init__(
        self, model: Model, bounds: CostBounds, depends_on: Sequence[str] | None, paid: Bools
    ) -> None:
        self.model, self.bounds, self.paid = model, bounds, paid
        self.cost_classes = (
            np.arange(len(paid), dtype=np.int32) if depends_on is None else _cost_classes(model, depends_on)
        )
        count = int(self.cost_classes.max(initial=0)) + 1
        self.low, self.high = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(self.low, self.cost_classes[paid], bounds.lower[paid])
        np.minimum.at(self.high, self.cost_classes[paid], bounds.upper[paid])
        self.high[np.isinf(self.high)] = 0
        self._witness = np.full(count, -1, np.int32)  # the choice whose cost was seen
        for c in np.flatnonzero(paid & (self.low > self.high * (1 + SAME_COST))[self.cost_classes])[:1]:
            low, high = self.low[self.cost_classes[c]], self.high[self.cost_classes[c]]
            shared = f" and the choices that {option('cost_depends_on')} joins to it" * (
                depends_on is not None
            )
            raise Error(
                f"{model.name}: for {model.describe_choice(c)}{shared}, the lower bound {low:.12g} "
                f"on the cost is above the upper bound {high:.12g}; correct one of them"
            )
        np.maximum(self.low, self.high, out=self.high)

    def optimistic(self) -> Floats:
        return self.low[self.cost_classes]

    def pessimistic(self) -> Floats:
        return self.high[self.cost_classes]

    def record(self, choices: Ints, costs: Floats) -> None:
        """Take note of costs that were seen. One that contradicts what is known is an error."""
        self.check(choices, costs)
        cost_classes, firsts = np.unique(self.cost_classes[choices], return_index=True)
        new = self._witness[cost_classes] < 0
        self.low[cost_classes[new]] = self.high[cost_classes[new]] = costs[firsts[new]]
        self._witness[cost_classes[new]] = choices[firsts[new]]

    def agrees(self, choice: int, cost: float) -> bool:
        """Whether the cost of this choice's class was seen, and is the same."""
        cost_class = self.cost_classes[choice]
        return bool(
            self._witness[cost_class] >= 0 and math.isclose(cost, self.low[cost_class], rel_tol=SAME_COST)
        )

    def as_meant(self, choice: int, cost: float) -> float:
        """A cost from outside. One that rounding to single precision took past its bound is that bound."""
        nearest = min(max(cost, self.bounds.lower[choice]), self.bounds.upper[choice])
        return float(nearest) if math.isclose(cost, nearest, rel_tol=SINGLE_PRECISION) else cost

    def check(self, choices: Ints, costs: Floats) -> None:
        """Raise an error if costs contradict their bounds, each other, or those seen before. Learns nothing."""
        model, cost_classes = self.model, self.cost_classes[choices]
        low, high = self.bounds.lower[choices], self.bounds.upper[choices]
        for i in np.flatnonzero(~((costs >= low * (1 - SAME_COST)) & (costs <= high * (1 + SAME_COST))))[:1]:
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} costs {costs[i]:.12g}, outside its bounds "
                f"{low[i]:.12g} and {high[i]:.12g}; widen them in the model, "
                f"or with {option('cost_lower')} and {option('cost_upper')}"
            )
        _, firsts, first_of = np.unique(cost_classes, return_index=True, return_inverse=True)
        seen = self._witness[cost_classes] >= 0
        others = np.where(seen, self._witness[cost_classes], choices[firsts[first_of]])
        expected = np.where(seen, self.low[cost_classes], costs[firsts[first_of]])
        for i in np.flatnonzero(np.abs(costs - expected) > SAME_COST * costs)[:1]:
            other = (
                f"{model.describe_choice(others[i])} costs {expected[i]:.12g}; add what tells them apart to"
            )
            remedy = (
                f"it cost {expected[i]:.12g} before; the cost of a choice has to be fixed"
                if others[i] == choices[i]
                else f"{other} {option('cost_depends_on')}"
            )
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} costs {costs[i]:.12g}, but {remedy}"
            )
        low, high = self.low[cost_classes], self.high[cost_classes]
        for i in np.flatnonzero((costs < low * (1 - SAME_COST)) | (costs > high * (1 + SAME_COST)))[:1]:
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} costs {costs[i]:.12g}, outside the bounds "
                f"{low[i]:.12g} and {high[i]:.12g} of the choices that {option('cost_depends_on')} "
                "joins to it; add variables"
            )


def _cost_classes(model: Model, variables: Sequence[str]) -> Ints:
    places = np.zeros(model.mdp.states, np.int64)
    for name in variables:
        if name not in model.variables:
            known = ", ".join(model.variables)
            raise Error(
                f"{option('cost_depends_on')}: {model.name} has no variable {name!r}; its variables are {known}"
            )
        values, ranks = np.unique(model.variables[name], return_inverse=True)
        places = np.unique(places * len(values) + ranks, return_inverse=True)[1]
    keys = places[model.mdp.sources] * len(model.action_names) + model.actions
    return np.unique(keys, return_inverse=True)[1].astype(np.int32)
