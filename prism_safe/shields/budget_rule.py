"""How a step shares out a budget among its successors, in whole numbers. Exported guards contain these functions.

Each place has three *levels* for a constraint: what the safest way on needs, what the plan needs, and what the worst
way could use. A budget lies between two of a choice's expected levels, and each successor gets the point that lies as
far between its own two, rounded down. So the expected budget, with what the step has spent, never rises. That is the
whole proof of safety, and it needs nothing of the levels but that they ascend from 0.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any


def worst_distribution(ranges: Sequence[tuple[Any, Any]], values: Sequence[Any], whole: int = 1) -> list[Any]:
    """Return the probabilities within the ranges that make the expected value greatest. They sum to `whole`."""
    probabilities = [low for low, _ in ranges]
    left = whole - sum(probabilities)
    for i in sorted(range(len(values)), key=values.__getitem__, reverse=True) if left else ():
        more = min(left, ranges[i][1] - ranges[i][0])
        probabilities[i] += more
        left -= more
    return probabilities


def expected_levels(
    ends: Sequence[tuple[Fraction, Fraction]], spent: Sequence[Fraction | int], ahead: Sequence[Sequence[int]]
) -> list[int]:
    """Return the levels of a choice: the expectation of what it spends plus each level `ahead`.

    They are taken at the worst probabilities, and rounded up. The arguments have an item for each successor.
    """
    # Whole numbers over one denominator are far quicker than fractions.
    whole = math.lcm(*(end.denominator for pair in ends for end in pair))
    ranges = [
        (low.numerator * whole // low.denominator, high.numerator * whole // high.denominator)
        for low, high in ends
    ]
    levels = []
    for column in zip(*ahead, strict=True):
        values = [amount + level for amount, level in zip(spent, column, strict=True)]
        pairs = zip(worst_distribution(ranges, values, whole), values, strict=True)
        levels.append(-(-sum(probability * value for probability, value in pairs) // whole))
    return levels


def share(budget: int, expected: Sequence[int], own: Sequence[int], most: int | None) -> int:
    """Return the budget of a successor that has the levels `own`, after a choice that has the levels `expected`.

    `budget` has to cover the first expected level. What exceeds the last is passed on, up to a budget of `most`.
    """
    for k in range(len(own) - 1):
        if budget < expected[k + 1]:
            return own[k] + (budget - expected[k]) * (own[k + 1] - own[k]) // (expected[k + 1] - expected[k])
    plenty = own[-1] + budget - expected[-1]
    return plenty if most is None else min(plenty, most)
