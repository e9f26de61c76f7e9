"""What is known about the costs: their bounds, and those that were seen.

A cost belongs to an *item*, which is a choice of the model, or a transition if it may depend on the successor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.evidence.classes import state_groups
from prism_safe.learning.checkpoints.journal import Observed
from prism_safe.learning.costs.bounds import CostBounds
from prism_safe.model.model import Model
from prism_safe.numerics.tolerances import MACHINE_EPSILON, SAME_COST, SINGLE_PRECISION
from prism_safe.support.arrays import Bools, Floats, Ints, spans
from prism_safe.support.errors import Error
from prism_safe.support.wording import option


class CostEstimate:
    """A lower and an upper bound on each cost, which tighten as costs are seen.

    Items of one class cost the same: between its `low` and `high`, which meet once that cost is seen.
    """

    is_random = False
    confidence: float | None = None  # for random costs, the probability with which all bounds hold

    def __init__(
        self,
        model: Model,
        bounds: CostBounds,
        depends_on: Sequence[str] | None,
        paid: Bools,
        *,
        by_outcome: bool = False,
    ) -> None:
        """Start from the bounds of the `paid` choices, which are those that a run can take before the goal.

        `depends_on` names the variables that decide a cost together with the action. If it is None, each item is a
        class of its own, and `by_outcome` says whether the successor matters.
        """
        self.model, self.bounds, self.paid, self.depends_on = model, bounds, paid, depends_on
        self._noun = "cost" if bounds.sign > 0 else "reward"
        self.by_outcome = by_outcome if depends_on is None else any(name.endswith("'") for name in depends_on)
        paid = self._per_item(paid)
        self.cost_classes = self._classes(depends_on)
        count = int(self.cost_classes.max(initial=0)) + 1
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(self.low, self.cost_classes[paid], self._per_item(bounds.lower)[paid])
        np.minimum.at(self.high, self.cost_classes[paid], self._per_item(bounds.upper)[paid])
        self.low[np.isinf(self.low)] = self.high[np.isinf(self.high)] = 0
        self._witness = np.full(count, -1, np.int32)  # for each class, the item whose cost was seen, or -1
        for item in np.flatnonzero(paid & _above(self.low, self.high)[self.cost_classes])[:1]:
            low, high = self._range(self.low[self.cost_classes[item]], self.high[self.cost_classes[item]])
            joined = f" and the choices that {option('cost_depends_on')} joins to it"
            shared = "" if depends_on is None else joined
            raise Error(
                f"{model.name}: for {self.describe(item)}{shared}, the lower bound {low} "
                f"on the {self._noun} is above the upper bound {high}; correct one of them"
            )
        np.maximum(self.low, self.high, out=self.high)

    def optimistic(self) -> Floats:
        """Return lower bounds on the costs, as planning takes them."""
        return self.for_planning(self.low, outwards=-1)

    def pessimistic(self) -> Floats:
        """Return upper bounds on the costs, as planning takes them."""
        return self.for_planning(self.high, outwards=1)

    def for_planning(self, of_classes: Floats, outwards: int = 0) -> Floats:
        """Return the classes' costs by transition if nature may shift those, and else as `expected` does."""
        if self.by_outcome and self.model.mdp.ranges:
            return of_classes[self.cost_classes]
        return self.expected(of_classes, outwards)

    def widths(self, choices: Ints) -> Floats:
        """Return the distance between the bounds on the cost of each of these choices of the model."""
        if not self.by_outcome:
            return self.high[self.cost_classes[choices]] - self.low[self.cost_classes[choices]]
        return self.expected(self.high - self.low)[choices]

    def unseen(self, choices: Ints) -> Bools:
        """Return which of these choices of the model have a cost that is open, and has not been seen at all."""
        is_open = (self.low < self.high) & ~self._seen
        return self.expected(is_open.astype(np.float64))[choices] > 0

    @property
    def _seen(self) -> Bools:
        """The classes of which a cost has been seen."""
        return self._witness >= 0

    def expected(self, of_classes: Floats, outwards: int = 0) -> Floats:
        """Return the expected value of each choice of the model, given a value for each cost class.

        `outwards` is -1 to round down and 1 to round up. Where all outcomes of a choice cost the same, nothing is
        rounded.
        """
        values, mdp = of_classes[self.cost_classes], self.model.mdp
        if not self.by_outcome:
            return values
        firsts = mdp.entry_offsets[:-1]
        least, most = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
        sizes = np.add.reduceat(mdp.probabilities * np.abs(values), firsts)
        error = (mdp.longest_row + 2) * MACHINE_EPSILON * sizes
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
        """Return a copy of what the present deployment has shown, for the journal."""
        return Observed(observed.choices[:], observed.costs[:], self.by_outcome)

    def absorb(self, observed: Observed) -> None:
        """Take over what a deployment has shown."""
        self.record(*self.items_of(observed))

    def items_of(self, observed: Observed) -> tuple[Ints, Floats]:
        """Return the observed items and their costs. A cost stored for a whole choice holds for all its transitions."""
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
        """Return a cost from an environment, or its bound if only rounding to single precision took it past that."""
        nearest = min(max(cost, self.bounds.lower[choice]), self.bounds.upper[choice])
        return float(nearest) if math.isclose(cost, nearest, rel_tol=SINGLE_PRECISION) else cost

    def check_bounds(self, choices: Ints, costs: Floats) -> None:
        """Raise an `Error` if the cost of a choice is not finite or lies outside the bounds that the user gave."""
        low, high = self.bounds.lower[choices], self.bounds.upper[choices]
        for i in np.flatnonzero(_above(low, costs) | _above(costs, high) | ~np.isfinite(costs))[:1]:
            where = "in the model, or " * (self.model.origin is None)
            raise Error(
                f"{self.model.name}: {self.model.describe_choice(choices[i])} {self.says(costs[i])}, "
                f"outside its bounds {' and '.join(self._range(low[i], high[i]))}; widen them {where}"
                f"with {option('cost_lower')} and {option('cost_upper')}"
            )

    def check(self, items: Ints, costs: Floats) -> None:
        """Raise an `Error` if costs contradict their bounds, each other, or those seen before. Nothing is recorded."""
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
        """Refuse a system whose rewards are random. Episodes might end before they show it, with wrong bounds."""
        model = self.model
        if self.is_random or model.outcome_rewards is None:
            return
        self.check_even()
        for transition, rewards in model.varying_rewards.items():
            if self.paid[choice := self.choice_of_transition(transition)]:
                raise Error(
                    f"{model.name}: {model.describe_choice(choice)} earns {rewards[0]:.12g} or {rewards[-1]:.12g} on "
                    f"its way to {model.describe(model.mdp.targets[transition])}, so rewards are random; "
                    f"give {option('confidence', 0.95)}"
                )

    def check_even(self) -> None:
        """Refuse rewards that depend on the successor, if the classes of costs take no notice of that."""
        model = self.model
        if not self.by_outcome and model.outcome_rewards is not None:
            spreads = np.maximum.reduceat(model.outcome_rewards, firsts := model.mdp.entry_offsets[:-1])
            spreads -= np.minimum.reduceat(model.outcome_rewards, firsts)
            for varying in np.flatnonzero(self.paid & (spreads > 0))[:1]:
                primed = (
                    ",".join(f"{name}'" for name in model.origin.variables.names) if model.origin else "x'"
                )
                raise Error(
                    f"{model.name}: the reward of {model.describe_choice(int(varying))} depends on the successor; "
                    f"add {primed} to {option('cost_depends_on')}, or leave that out"
                )

    def _clash(self, item: int, other: int, cost: float) -> str:
        """Return the end of the message for an item whose cost differs from the `cost` seen at `other`, with advice."""
        random = f"if {self._noun}s are random, give {option('confidence', 0.95)}"
        if other != item:
            remedy = f"add what tells them apart to {option('cost_depends_on')}"
            alternative = "" if self.is_random else f", or {random}"
            return f"{self.describe(other)} {self.says(cost)}; {remedy}{alternative}"
        before = f"it {'cost' if self.bounds.sign > 0 else 'earned'} {self.shown(cost)} before"
        successor = f", and if they depend on the successor, add x' for its x to {option('cost_depends_on')}"
        return f"{before}; {random}" + successor * (not self.by_outcome)

    def shown(self, cost: float) -> str:
        """Return a cost as text in the user's terms, in which a reward has its own sign."""
        return f"{self.bounds.sign * cost + 0.0:.12g}"

    def says(self, cost: float) -> str:
        """Return the words "costs X" or "earns X" for a cost."""
        return f"{'costs' if self.bounds.sign > 0 else 'earns'} {self.shown(cost)}"

    def describe(self, item: int) -> str:
        """Return the words by which a message names an item."""
        model = self.model
        if not self.by_outcome:
            return model.describe_choice(item)
        return f"{model.describe_choice(self._choices[item])} on its way to {model.describe(model.mdp.targets[item])}"

    def _range(self, low: float, high: float) -> list[str]:
        """Return two bounds as texts in the user's terms, the lower one first."""
        return [self.shown(low), self.shown(high)][:: self.bounds.sign]

    def choice_of_transition(self, transition: int) -> int:
        return int(self._choices[transition])

    def class_of(self, transition: int) -> int:
        """Return the cost class of a transition of the model."""
        return int(self.transition_classes[transition])

    @cached_property
    def transition_classes(self) -> Ints:
        """The cost class of each transition of the model."""
        return self.cost_classes if self.by_outcome else self.cost_classes[self._choices]

    @cached_property
    def _choices(self) -> Ints:
        """The choice to which each transition of the model belongs."""
        mdp = self.model.mdp
        return np.repeat(np.arange(mdp.choices, dtype=np.int32), np.diff(mdp.entry_offsets))

    def _per_item(self, of_choices: Any) -> Any:
        return of_choices[self._choices] if self.by_outcome else of_choices

    def _classes(self, variables: Sequence[str] | None) -> Ints:
        """Return the cost class of each item. Without `variables`, each item is a class of its own.

        A class is an action, the state's values of the plain variables, and the successor's of those with a prime.
        """
        model, mdp = self.model, self.model.mdp
        if variables is None:
            return np.arange(mdp.transitions if self.by_outcome else mdp.choices, dtype=np.int32)
        now = [name for name in variables if not name.endswith("'")]
        then = [name.removesuffix("'") for name in variables if name.endswith("'")]
        keys = _ranks(
            state_groups(model, now, "cost_depends_on")[mdp.sources] * len(model.action_names) + model.actions
        )
        if self.by_outcome:
            keys = _ranks(
                keys[self._choices] * mdp.states + state_groups(model, then, "cost_depends_on")[mdp.targets]
            )
        return keys.astype(np.int32)


def _above(these: Floats, those: Floats) -> Bools:
    """Return where `these` exceed `those` by more than rounding explains."""
    return these - those > SAME_COST * np.abs(those)


def _ranks(keys: Ints) -> Ints:
    """Return the keys renumbered from 0 without gaps, in their order of size."""
    return np.unique(keys, return_inverse=True)[1]
