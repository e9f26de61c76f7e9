"""Quantiles, by bisection on the bound.

Storm's own search never ends if the threshold is reached only in the limit.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from prism_safe.checking.measures import Checker
from prism_safe.checking.unfolding import unit
from prism_safe.language.queries import LeastBound, RewardBound, with_bounds
from prism_safe.support.arrays import Bools, Floats


def quantiles(checker: Checker, item: LeastBound, conditions: Sequence[Bools], wanted: Bools) -> Floats:
    """Return a quantile's least bound in each of the `wanted` states, or infinity if no bound is enough."""
    measure, mdp = item.measure, checker.numeric.mdp
    costs = set(checker.numeric.command_costs(item.reward).tolist())
    step = unit(costs)
    possible = wanted & checker.truths(measure, conditions, wanted)
    certain = checker.truths(replace(measure, relation=">"), conditions, wanted)
    # Where only `possible` holds, the threshold is the limit itself. If a bound attains that, paths need no
    # cycle that costs, unless a minimising scheduler gains by delay or other bounds count too.
    acyclic = int(mdp.states * max(costs) / step) if step else 0
    no_gain_by_delay = measure.direction == "max" or measure.threshold == 1 or mdp.choices == mdp.states
    is_decisive = measure.is_unbounded and no_gain_by_delay

    @cache
    def holds(level: int) -> Bools:
        if item.reward is None and measure.is_unbounded:  # steps alone need no larger model
            return checker.truths(replace(measure, last=level), conditions, possible)
        bounded = with_bounds(measure, RewardBound(item.reward, "<=", level * step))
        return checker.truths(bounded, conditions, possible)

    def least(state: int) -> float:
        checker.deadline.check()
        low, high = 0, 0
        while not holds(high)[state]:
            if high >= acyclic and not certain[state]:
                if is_decisive:
                    return math.inf
                raise item.at.error(
                    "the threshold is the probability without a bound, and whether any bound attains it "
                    "cannot be decided; lower the threshold a little"
                )
            low, high = high + 1, 2 * high + 1
        return float(step * bisect_left(range(high), True, low, key=lambda level: bool(holds(level)[state])))

    values = np.full(mdp.states, math.inf)
    values[possible] = [least(state) for state in np.flatnonzero(possible).tolist()]
    return values
