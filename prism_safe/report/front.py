"""Corners of the Pareto front of one constraint's risk and the objective. They are for a picture, and prove nothing.

The method is dichotomic search on weighted sums: the slope between two neighbouring corners is the price of risk for
the next policy, which is a new corner if it lies below their edge. The corners stay sorted by risk.
"""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.model.problem import Problem, Threshold
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.reachability import initial_has_choice
from prism_safe.numerics.tolerances import SAME_VALUE, SEVEN_DIGITS
from prism_safe.planning.lagrangian.columns import ColumnGeneration
from prism_safe.planning.signed_costs import for_costs
from prism_safe.product.product import build_product
from prism_safe.product.task import SynthesisTask
from prism_safe.report.axes import Point
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline, orderly_interrupts

BEYOND = 2  # the picture ends at this multiple of the bound, or of the least risk
_CORNERS = 32  # the most corners of one front
_SECONDS = 15.0  # the time limit for the fronts of all constraints together


def pareto_front(problem: Problem, number: int = 0) -> list[Point]:
    """Return the corners as pairs of the risk for constraint `number` and the objective's value, safest first.

    The other constraints are left out. The list is empty if no scheduler reaches the goal almost surely.
    """
    # A bound of 0 would remove choices.
    alone = replace(problem.constraints[number], bound=Threshold(Fraction(1)))
    deadline = Deadline(_SECONDS / len(problem.constraints))
    task = SynthesisTask.unrestricted(build_product(problem.with_constraints((alone,))), deadline=deadline)
    if not initial_has_choice(task.graph, task.usable):
        return []
    corners: list[Point] = []
    edges: set[tuple[Point, Point]] = set()  # those that have been searched for a corner below them
    # The error is a limit, or an optimum that is infinite without the constraints.
    with suppress(Error), orderly_interrupts(deadline):
        task = for_costs(task, problem.costs(), are_bounds=False)
        generation = ColumnGeneration(task, costs := task.product.costs(problem.costs()))
        optimiser, hint = PolicyIteration(task.product.joint, task.usable, costs, deadline), None

        def corner(weight: float) -> Point:
            """Return the risk and the cost of the policy of least `cost + weight * risk`. Infinity gives the safest."""
            nonlocal hint
            pricing = optimiser if math.isfinite(weight) else replace(optimiser, costs=np.zeros_like(costs))
            multipliers = np.array([weight if math.isfinite(weight) else 1.0])
            hint = generation.price(pricing, multipliers, hint).policy
            column = generation.column(hint)
            return float(column.risks[0] + task.graph.violated[task.graph.initial]), column.cost

        corners.append(corner(0.0))
        corners.insert(0, corner(math.inf))
        shown = BEYOND * max(float(problem.constraints[number].bound.value), corners[0][0]) or math.inf
        while len(corners) < _CORNERS and (waiting := set(itertools.pairwise(corners)) - edges):
            safe, riskier = edge = max(sorted(waiting), key=_area)
            edges.add(edge)
            if safe[0] <= shown and _area(edge) > SAME_VALUE * riskier[0] * safe[1]:
                weight = (safe[1] - riskier[1]) / (riskier[0] - safe[0])
                risk, cost = corner(weight)
                if cost + weight * risk < (riskier[1] + weight * riskier[0]) * (1 - SEVEN_DIGITS):
                    corners = sorted([*corners, (risk, cost)])
    return [(risk, task.product.reduction.as_written(cost)) for risk, cost in _undominated(corners)]


def _area(edge: tuple[Point, Point]) -> float:
    """Return the area of the rectangle that an edge spans, which bounds what a corner below it could gain."""
    safe, riskier = edge
    return max(riskier[0] - safe[0], 0) * max(safe[1] - riskier[1], 0)


def _undominated(corners: list[Point]) -> list[Point]:
    """Return the corners that no other beats in both risk and cost, safest first.

    Each end was optimised in one respect only, so its neighbour may be as good in that and better in the other.
    """
    front: list[Point] = []
    for risk, cost in sorted(corners):
        if front and risk <= front[-1][0] * (1 + SAME_VALUE) and cost < front[-1][1]:
            front.pop()
        if not front or cost < front[-1][1] * (1 - SAME_VALUE):
            front.append((risk, cost))
    return front
