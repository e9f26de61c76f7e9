"""What is known about the costs: their bounds, and those that were seen.

A cost belongs to an *item*, which is a choice of the model, or a transition if it may depend on the successor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.learning.checkpoints.journal import Observed
from prism_safe.learning.costs.bounds import CostBounds
from prism_safe.model.model import Model
from prism_safe.numerics.tolerances import MACHINE_EPSILON, SAME_COST, SINGLE_PRECISION
from prism_safe.support.arrays import Bools, Floats, Ints, spans
from prism_safe.support.errors import Error
from prism_safe.support.wording import option


class CostEstimate:
    """Items of one class cost the same: between its `low` and `high`, which meet once that cost is seen."""

    is_random = False
    confidence: float | None = None  # with which the bounds hold, if the costs are random

    def __init__(
        self,
        model: Model,
        bounds: CostBounds,
        depends_on: Sequence[str] | None,
        paid: Bools,
        *,
        by_outcome: bool = False,
    ) -> None:
        """`by_outcome` is the default, where `depends_on` does not say whether the successor matters."""
        self.model, self.bounds, self.paid, self.depends_on = model, bounds, paid, depends_on
        self._noun = "cost" if bounds.sign > 0 else "reward"
        self.by_outcome = by_outcome if depends_on is None else any(name.endswith("'") for name in depends_on)
        paid = self._per_item(paid)
        self.cost_classes = (
            np.arange(len(paid), dtype=np.int32) if depends_on is None else self._classes(depends_on)
        )
        count = int(self.cost_classes.max(initial=0)) + 1
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(self.low, self.cost_classes[paid], self._per_item(bounds.lower)[paid])
        np.minimum.at(self.high, self.cost_classes[paid], self._per_item(bounds.upper)[paid])
        self.low[np.isinf(self.low)] = self.high[np.isinf(self.high)] = 0
        self._witness = np.full(count, -1, np.int32)  # the item whose cost was seen
        for item in np.flatnonzero(paid & _above(self.low, self.high)[self.cost_classes])[:1]:
            low, high = self._range(self.low[self.cost_classes[item]], self.high[self.cost_classes[item]])
            shared = f" and the choices that {option('cost_depends_on')} joins to it" * (
                depends_on is not None
            )
            raise Error(
                f"{model.name}: for {self.describe(item)}{shared}, the lower bound {low} "
                f"on the {self._noun} is above the upper bound {high}; correct one of them"
            )
        np.maximum(self.low, self.high, out=self.high)

    def optimistic(self) -> Floats:
        """For each choice."""
        return self.expected(self.low, outwards=-1)

    def pessimistic(self) -> Floats:
        return self.expected(self.high, outwards=1)

    def widths(self, choices: Ints) -> Floats:
        """How uncertain the costs of these choices are."""
        if not self.by_outcome:
            return self.high[self.cost_classes[choices]] - self.low[self.cost_classes[choices]]
        return self.expected(self.high - self.low)[choices]

    def expected(self, of_classes: Floats, outwards: int = 0) -> Floats:
        """For each choice, rounded down or up. Where all its outcomes cost the same, nothing is rounded."""
        values, mdp = of_classes[self.cost_classes], self.model.mdp
        if not self.by_outcome:
            return values
        firsts = mdp.entry_offsets[:-1]
        least, most = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
        error = (
            (mdp.longest_row + 2)
            * MACHINE_EPSILON
            * np.add.reduceat(mdp.probabilities * np.abs(values), firsts)
        )
        return np.clip(np.add.reduceat(mdp.probabilities * values, firsts) + outwards * error, least, most)

    def see(self, transition: int, cost: float, observed: Observed) -> None:
        """Take note of a step in an environment. A cost that is new is added to `observed`."""
        item = transition if self.by_outcome else self.choice_of_transition(transition)
        cost_class = self.cost_classes[item]
        if self._witness[cost_class] < 0 or not math.isclose(cost, self.low[cost_class], rel_tol=SAME_COST):
            self.record(np.array([item]), np.array([cost]))
            observed.choices.append(item)
            observed.costs.append(cost)

    def news(self, observed: Observed) -> Observed:
        """What the present deployment has shown, for the journal."""
        return Observed(observed.choices[:], observed.costs[:], self.by_outcome)

    def absorb(self, observed: Observed) -> None:
        """Take over what a deployment has shown."""
        self.record(*self.items_of(observed))

    def items_of(self, observed: Observed) -> tuple[Ints, Floats]:
        """A cost that was stored for a whole choice holds for each of its transitions."""
        items, costs = np.array(observed.choices, np.int64), np.array(observed.costs, np.float64)
        if observed.by_outcome or not self.by_outcome:
            return items, costs
        transitions, offsets = spans(self.model.mdp.entry_offsets, items)
        return transitions, np.repeat(costs, np.diff(offsets))

    def record(self, items: Ints, costs: Floats) -> None:
        """Take note of costs that were seen. One that contradicts what is known is an error."""
        self.check(items, costs)
        cost_classes, firsts = np.unique(self.cost_classes[items], return_index=True)
        new = self._witness[cost_classes] < 0
        self.low[cost_classes[new]] = self.high[cost_classes[new]] = costs[firsts[new]]
        self._witness[cost_classes[new]] = items[firsts[new]]

    def as_meant(self, choice: int, cost: float) -> float:
        """A cost from outside. One that rounding to single precision took past its bound is that bound."""
        nearest = min(max(cost, self.bounds.lower[choice]), self.bounds.upper[choice])
        return float(nearest) if math.isclose(cost, nearest, rel_tol=SINGLE_PRECISION) else cost

    def check_bounds(self, choices: Ints, costs: Floats) -> None:
        low, high = self.bounds.lower[choices], self.bounds.upper[choices]
        for i in np.flatnonzero(_above(low, costs) | _above(costs, high) | ~np.isfinite(costs))[:1]:
            where = "in the model, or " * (self.model.outcome_rewards is None)
            raise Error(
                f"{self.model.name}: {self.model.describe_choice(choices[i])} {self.says(costs[i])}, "
                f"outside its bounds {' and '.join(self._range(low[i], high[i]))}; widen them {where}"
                f"with {option('cost_lower')} and {option('cost_upper')}"
            )

    def check(self, items: Ints, costs: Floats) -> None:
        """Raise an error if costs contradict their bounds, each other, or those seen before. Learns nothing."""
        name, cost_classes = self.model.name, self.cost_classes[items]
        self.check_bounds(self._choices[items] if self.by_outcome else items, costs)
        _, firsts, first_of = np.unique(cost_classes, return_index=True, return_inverse=True)
        seen = self._witness[cost_classes] >= 0
        others = np.where(seen, self._witness[cost_classes], items[firsts[first_of]])
        expected = np.where(seen, self.low[cost_classes], costs[firsts[first_of]])
        for i in np.flatnonzero(np.abs(costs - expected) > SAME_COST * np.abs(costs))[:1]:
            raise Error(
                f"{name}: {self.describe(items[i])} {self.says(costs[i])}, "
                f"but {self._clash(items[i], others[i], expected[i])}"
            )
        low, high = self.low[cost_classes], self.high[cost_classes]
        for i in np.flatnonzero(_above(low, costs) | _above(costs, high))[:1]:
            raise Error(
                f"{name}: {self.describe(items[i])} {self.says(costs[i])}, outside the bounds "
                f"{' and '.join(self._range(low[i], high[i]))} of the choices that {option('cost_depends_on')} "
                "joins to it; add variables"
            )

    def check_fixed(self) -> None:
        """Refuse a table whose rewards are random. Episodes might end before they show it, with wrong bounds."""
        model = self.model
        if self.is_random or model.outcome_rewards is None:
            return
        if not self.by_outcome:
            spreads = np.maximum.reduceat(model.outcome_rewards, firsts := model.mdp.entry_offsets[:-1])
            spreads -= np.minimum.reduceat(model.outcome_rewards, firsts)
            for varying in np.flatnonzero(self.paid & (spreads > 0))[:1]:
                raise Error(
                    f"{model.name}: the reward of {model.describe_choice(int(varying))} depends on the successor; "
                    f"add state' to {option('cost_depends_on')}, or leave that out"
                )
        for transition, rewards in model.varying_rewards.items():
            if self.paid[choice := self.choice_of_transition(transition)]:
                raise Error(
                    f"{model.name}: {model.describe_choice(choice)} earns {rewards[0]:.12g} or {rewards[-1]:.12g} on "
                    f"its way to {model.describe(model.mdp.targets[transition])}, so rewards are random; "
                    f"give {option('confidence', 0.95)}"
                )

    def _clash(self, item: int, other: int, cost: float) -> str:
        random = f"if {self._noun}s are random, give {option('confidence', 0.95)}"
        if other != item:
            remedy = f"add what tells them apart to {option('cost_depends_on')}"
            return f"{self.describe(other)} {self.says(cost)}; {remedy}" + f", or {random}" * (
                not self.is_random
            )
        before = f"it {'cost' if self.bounds.sign > 0 else 'earned'} {self.shown(cost)} before"
        successor = f", and if they depend on the successor, add x' for its x to {option('cost_depends_on')}"
        return f"{before}; {random}" + successor * (not self.by_outcome)

    def shown(self, cost: float) -> str:
        """In the user's terms."""
        return f"{self.bounds.sign * cost + 0.0:.12g}"

    def says(self, cost: float) -> str:
        return f"{'costs' if self.bounds.sign > 0 else 'earns'} {self.shown(cost)}"

    def describe(self, item: int) -> str:
        model = self.model
        if not self.by_outcome:
            return model.describe_choice(item)
        return f"{model.describe_choice(self._choices[item])} on its way to {model.describe(model.mdp.targets[item])}"

    def _range(self, low: float, high: float) -> list[str]:
        return [self.shown(low), self.shown(high)][:: self.bounds.sign]

    def choice_of_transition(self, transition: int) -> int:
        return int(self._choices[transition])

    def class_of(self, transition: int) -> int:
        return int(self.transition_classes[transition])

    @cached_property
    def transition_classes(self) -> Ints:
        return self.cost_classes if self.by_outcome else self.cost_classes[self._choices]

    @cached_property
    def _choices(self) -> Ints:
        """Of the transitions."""
        return np.repeat(
            np.arange(self.model.mdp.choices, dtype=np.int32), np.diff(self.model.mdp.entry_offsets)
        )

    def _per_item(self, of_choices: Any) -> Any:
        return of_choices[self._choices] if self.by_outcome else of_choices

    def _classes(self, variables: Sequence[str]) -> Ints:
        """By the action, the state's values of some variables, and the successor's of those with a prime."""
        model = self.model
        now, then = (
            [name.removesuffix("'") for name in variables if name.endswith("'") == primed]
            for primed in (False, True)
        )
        keys = _places(model, now)[model.mdp.sources] * len(model.action_names) + model.actions
        keys = np.unique(keys, return_inverse=True)[1]
        if self.by_outcome:
            keys = np.unique(
                keys[self._choices] * model.mdp.states + _places(model, then)[model.mdp.targets],
                return_inverse=True,
            )[1]
        return keys.astype(np.int32)


def _above(these: Floats, those: Floats) -> Bools:
    return these - those > SAME_COST * np.abs(those)


def _places(model: Model, variables: Sequence[str]) -> Ints:
    """A number for each state, shared by those with the same values of the variables."""
    places = np.zeros(model.mdp.states, np.int64)
    for name in variables:
        if name not in model.variables:
            known = ", ".join(model.variables)
            raise Error(
                f"{option('cost_depends_on')}: {model.name} has no variable {name!r}; its variables are {known}"
            )
        values, ranks = np.unique(model.variables[name], return_inverse=True)
        places = np.unique(places * len(values) + ranks, return_inverse=True)[1]
    return places
