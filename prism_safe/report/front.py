"""Corners of the Pareto front of risk and cost. They are for a picture, and prove nothing."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress

import numpy as np

from prism_safe.learning.cost_estimate import model_costs
from prism_safe.model.problem import Problem
from prism_safe.numerics.policy_iteration import Optimiser
from prism_safe.numerics.reachability import initial_has_choice, prob1e_choices
from prism_safe.numerics.tolerances import SAME_VALUE, SEVEN_DIGITS
from prism_safe.product.product import build_product
from prism_safe.report.axes import Point
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline, orderly_interrupts

_CORNERS = 24
_SECONDS = 15.0


def pareto_front(problem: Problem) -> list[Point]:
    """Pairs of risk and cost, safest first. There are none if no scheduler arrives almost surely."""
    product = build_product(problem)
    usable = prob1e_choices(product.graph, np.ones(product.mdp.choices, np.bool_))
    if not initial_has_choice(product.graph, usable):
        return []
    optimiser = Optimiser(product.graph, usable, product.costs(model_costs(problem)), Deadline(_SECONDS))
    corners: list[Point] = []
    edges: set[tuple[Point, Point]] = set()  # with no corner below them
    with suppress(LimitReached), orderly_interrupts(optimiser.deadline):
        hint = None
        for weight in (0.0, math.inf):
            solution = optimiser.solve(weight, hint)
            corners, hint = [(solution.risk, solution.cost), *corners], solution.policy
        while len(corners) < _CORNERS and (waiting := set(itertools.pairwise(corners)) - edges):
            safe, riskier = edge = max(sorted(waiting), key=_area)
            edges.add(edge)
            if _area(edge) > SAME_VALUE * riskier[0] * safe[1]:
                weight = (safe[1] - riskier[1]) / (riskier[0] - safe[0])
                solution = optimiser.solve(weight, hint)
                if solution.cost + weight * solution.risk < (riskier[1] + weight * riskier[0]) * (
                    1 - SEVEN_DIGITS
                ):
                    corners, hint = sorted([*corners, (solution.risk, solution.cost)]), solution.policy
    return _undominated(corners)


def _area(edge: tuple[Point, Point]) -> float:
    safe, riskier = edge
    return max(riskier[0] - safe[0], 0) * max(safe[1] - riskier[1], 0)


def _undominated(corners: list[Point]) -> list[Point]:
    """Each end is best in one respect only, so its neighbour may be as good in that and better overall."""
    front: list[Point] = []
    for risk, cost in sorted(corners):
        if front and risk <= front[-1][0] * (1 + SAME_VALUE) and cost < front[-1][1]:
            front.pop()
        if not front or cost < front[-1][1] * (1 - SAME_VALUE):
            front.append((risk, cost))
    return front
