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
    """Bounds on the cost of each choice of the model. A reward that is maximised is a cost with the `sign` -1."""

    lower: Floats
    upper: Floats
    sign: int = 1


def model_costs(problem: Problem) -> Floats:
    """The true costs, as the model gives them."""
    model, objective = problem.model, problem.objective
    if objective is None or objective.event:
        return np.zeros(model.mdp.choices)
    return (
        objective.sign
        * (np.ones(model.mdp.choices) if objective.reward is None else model.costs(objective.reward))
        + 0.0
    )


def cost_bounds(
    problem: Problem, lower: float | str | None, upper: float | str | None, paid: Bools
) -> CostBounds:
    """From bounds on the objective's reward, each a number or a reward structure.

    They are NAME_lower and NAME_upper by default, or else the least and the largest reward, and 0 between them.
    """
    assert problem.objective is not None
    model, name, sign, noun = (
        problem.model,
        problem.objective.reward,
        problem.objective.sign,
        problem.objective.noun,
    )
    lower = f"{name}_lower" if lower is None and f"{name}_lower" in model.reward_names else lower
    upper = f"{name}_upper" if upper is None and f"{name}_upper" in model.reward_names else upper
    defaults = lower is None or upper is None
    is_known = name is None or name in model.reward_names
    if upper is None and not is_known:
        raise Error(
            f'{model.name}: no upper bound on the {noun}s; add rewards "{name}_upper", or give {option("cost_upper")}'
        )
    rewards = sign * model_costs(problem)[paid] if defaults and is_known else np.zeros(0)
    lower = float(rewards.min(initial=0)) if lower is None else lower
    upper = float(rewards.max(initial=0)) if upper is None else upper
    (low, low_text), (high, high_text) = _bound(model, lower, "lower"), _bound(model, upper, "upper")
    text = f"each {noun} lies between {low_text} and {high_text}"
    if defaults and (low <= high)[paid].all():  # bounds that cross get an error instead
        notice("assuming that %s; %s and %s change that", text, option("cost_lower"), option("cost_upper"))
    return CostBounds(low, high) if sign > 0 else CostBounds(0.0 - high, 0.0 - low, sign)


def _bound(model: Model, bound: float | str, side: str) -> tuple[Floats, str]:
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
    return np.full(model.mdp.choices, number), f"{number:.12g}"


class CostEstimate:
    """Choices of one class cost the same: between its `low` and `high`, which meet once that cost is seen."""

    def __init__(
        self, model: Model, bounds: CostBounds, depends_on: Sequence[str] | None, paid: Bools
    ) -> None:
        self.model, self.bounds, self.paid = model, bounds, paid
        self._noun = "cost" if bounds.sign > 0 else "reward"
        self.cost_classes = (
            np.arange(len(paid), dtype=np.int32) if depends_on is None else _cost_classes(model, depends_on)
        )
        count = int(self.cost_classes.max(initial=0)) + 1
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(self.low, self.cost_classes[paid], bounds.lower[paid])
        np.minimum.at(self.high, self.cost_classes[paid], bounds.upper[paid])
        self.low[np.isinf(self.low)] = self.high[np.isinf(self.high)] = 0
        self._witness = np.full(count, -1, np.int32)  # the choice whose cost was seen
        for c in np.flatnonzero(paid & _above(self.low, self.high)[self.cost_classes])[:1]:
            low, high = self._range(self.low[self.cost_classes[c]], self.high[self.cost_classes[c]])
            shared = f" and the choices that {option('cost_depends_on')} joins to it" * (
                depends_on is not None
            )
            raise Error(
                f"{model.name}: for {model.describe_choice(c)}{shared}, the lower bound {low} "
                f"on the {self._noun} is above the upper bound {high}; correct one of them"
            )
        np.maximum(self.low, self.high, out=self.high)

    def shown(self, cost: float) -> str:
        """In the user's terms."""
        return f"{self.bounds.sign * cost + 0.0:.12g}"

    def says(self, cost: float) -> str:
        return f"{'costs' if self.bounds.sign > 0 else 'earns'} {self.shown(cost)}"

    def _range(self, low: float, high: float) -> list[str]:
        return [self.shown(low), self.shown(high)][:: self.bounds.sign]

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
        for i in np.flatnonzero(_above(low, costs) | _above(costs, high) | ~np.isfinite(costs))[:1]:
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} {self.says(costs[i])}, outside its bounds "
                f"{' and '.join(self._range(low[i], high[i]))}; widen them in the model, "
                f"or with {option('cost_lower')} and {option('cost_upper')}"
            )
        _, firsts, first_of = np.unique(cost_classes, return_index=True, return_inverse=True)
        seen = self._witness[cost_classes] >= 0
        others = np.where(seen, self._witness[cost_classes], choices[firsts[first_of]])
        expected = np.where(seen, self.low[cost_classes], costs[firsts[first_of]])
        for i in np.flatnonzero(np.abs(costs - expected) > SAME_COST * np.abs(costs))[:1]:
            other = (
                f"{model.describe_choice(others[i])} {self.says(expected[i])}; add what tells them apart to"
            )
            remedy = (
                f"it {'cost' if self.bounds.sign > 0 else 'earned'} {self.shown(expected[i])} before; "
                f"the {self._noun} of a choice has to be fixed"
                if others[i] == choices[i]
                else f"{other} {option('cost_depends_on')}"
            )
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} {self.says(costs[i])}, but {remedy}"
            )
        low, high = self.low[cost_classes], self.high[cost_classes]
        for i in np.flatnonzero(_above(low, costs) | _above(costs, high))[:1]:
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} {self.says(costs[i])}, outside the bounds "
                f"{' and '.join(self._range(low[i], high[i]))} of the choices that {option('cost_depends_on')} "
                "joins to it; add variables"
            )


def _above(these: Floats, those: Floats) -> Bools:
    return these - those > SAME_COST * np.abs(those)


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
