"""What is known about the costs: their bounds, and those that were seen."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prism_safe.errors import Error
from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.model import Model
from prism_safe.mdp.problem import Problem
from prism_safe.spelling import option

TOLERANCE = 1e-9  # costs that differ by less, relatively, are the same cost computed in two ways
SINGLE_PRECISION = 2.0**-22  # the relative error of a few operations on float32 numbers


@dataclass(frozen=True, eq=False)
class CostBounds:
    """Bounds for each choice of the model, and the words that say where they come from."""

    lower: Floats
    upper: Floats
    text: str


def model_costs(problem: Problem) -> Floats:
    """The true costs, as the model gives them."""
    model, performance = problem.model, problem.performance
    if performance is None or performance.reward is None:
        return np.ones(model.mdp.choices)
    return model.costs(performance.reward)


def cost_bounds(
    problem: Problem, lower: float | str | None, upper: float | str | None, paid: Bools
) -> CostBounds:
    """Each bound is a number or a reward structure; by default NAME_lower and NAME_upper, or 0 and the largest cost."""
    model, name = problem.model, problem.performance and problem.performance.reward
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
        logging.getLogger("prism_safe").warning(
            "assuming that %s; %s and %s change that", text, option("cost_lower"), option("cost_upper")
        )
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


class Knowledge:
    """Choices of one kind cost the same. Each kind's cost lies between `low` and `high`, which meet once it is seen."""

    def __init__(
        self, model: Model, bounds: CostBounds, depends_on: Sequence[str] | None, paid: Bools
    ) -> None:
        self.model, self.bounds, self.paid = model, bounds, paid
        self.kinds = np.arange(len(paid), dtype=np.int32) if depends_on is None else _kinds(model, depends_on)
        count = int(self.kinds.max(initial=0)) + 1
        self.low, self.high = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(self.low, self.kinds[paid], bounds.lower[paid])
        np.minimum.at(self.high, self.kinds[paid], bounds.upper[paid])
        self.high[np.isinf(self.high)] = 0
        self._witness = np.full(count, -1, np.int32)  # the choice whose cost was seen
        for c in np.flatnonzero(paid & (self.low > self.high * (1 + TOLERANCE))[self.kinds])[:1]:
            shared = (
                "" if depends_on is None else f" and the choices that {option('cost_depends_on')} joins to it"
            )
            raise Error(
                f"{model.name}: for {model.describe_choice(c)}{shared}, the lower bound {self.low[self.kinds[c]]:.12g} "
                f"on the cost is above the upper bound {self.high[self.kinds[c]]:.12g}; correct one of them"
            )
        np.maximum(self.low, self.high, out=self.high)

    def optimistic(self) -> Floats:
        return self.low[self.kinds]

    def pessimistic(self) -> Floats:
        return self.high[self.kinds]

    def record(self, choices: Ints, costs: Floats) -> None:
        """Take note of costs that were seen. One that contradicts what is known is an error."""
        self.check(choices, costs)
        kinds, firsts = np.unique(self.kinds[choices], return_index=True)
        new = self._witness[kinds] < 0
        self.low[kinds[new]] = self.high[kinds[new]] = costs[firsts[new]]
        self._witness[kinds[new]] = choices[firsts[new]]

    def agrees(self, choice: int, cost: float) -> bool:
        """Whether a cost is no news: that of its kind was seen, and is the same."""
        kind = self.kinds[choice]
        return bool(self._witness[kind] >= 0 and math.isclose(cost, self.low[kind], rel_tol=TOLERANCE))

    def as_meant(self, choice: int, cost: float) -> float:
        """A cost from outside. One that rounding to single precision took past its bound is that bound."""
        nearest = min(max(cost, self.bounds.lower[choice]), self.bounds.upper[choice])
        return float(nearest) if math.isclose(cost, nearest, rel_tol=SINGLE_PRECISION) else cost

    def check(self, choices: Ints, costs: Floats) -> None:
        """Raise an error if costs contradict their bounds, each other, or those seen before. Learns nothing."""
        model, kinds = self.model, self.kinds[choices]
        low, high = self.bounds.lower[choices], self.bounds.upper[choices]
        for i in np.flatnonzero(~((costs >= low * (1 - TOLERANCE)) & (costs <= high * (1 + TOLERANCE))))[:1]:
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} costs {costs[i]:.12g}, outside its bounds "
                f"{low[i]:.12g} and {high[i]:.12g}; widen them in the model, "
                f"or with {option('cost_lower')} and {option('cost_upper')}"
            )
        _, firsts, first_of = np.unique(kinds, return_index=True, return_inverse=True)
        seen = self._witness[kinds] >= 0
        others = np.where(seen, self._witness[kinds], choices[firsts[first_of]])
        expected = np.where(seen, self.low[kinds], costs[firsts[first_of]])
        for i in np.flatnonzero(np.abs(costs - expected) > TOLERANCE * costs)[:1]:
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
        low, high = self.low[kinds], self.high[kinds]
        for i in np.flatnonzero((costs < low * (1 - TOLERANCE)) | (costs > high * (1 + TOLERANCE)))[:1]:
            raise Error(
                f"{model.name}: {model.describe_choice(choices[i])} costs {costs[i]:.12g}, outside the bounds "
                f"{low[i]:.12g} and {high[i]:.12g} of the choices that {option('cost_depends_on')} "
                "joins to it; add variables"
            )


def _kinds(model: Model, variables: Sequence[str]) -> Ints:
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
