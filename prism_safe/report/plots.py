"""Plots of the bounds as they close, of the violations against the safety bound, and of risk against cost."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from prism_safe.learning.checkpoints.journal import Iteration
from prism_safe.model.problem import CostConstraint, Problem
from prism_safe.report.axes import BLUE, GREEN, GREY, ORANGE, RED, Axis, Frame, Point
from prism_safe.report.front import BEYOND
from prism_safe.report.guarantee import percent
from prism_safe.report.markup import Markup, figure, legend


def bounds_plot(iterations: Sequence[Iteration], problem: Problem) -> Markup:
    """Return the figure of the lower and upper bound after each deployment."""
    assert problem.objective is not None
    lower = [(number, row.lower) for number, row in enumerate(iterations, start=1)]
    upper = [(number, row.upper) for number, row in enumerate(iterations, start=1)]
    frame = Frame(
        Axis("deployment", 0.5, len(iterations) + 0.5, whole=True),
        Axis.around(f"expected {problem.objective.noun}", (cost for _, cost in lower + upper)),
    )
    marks = frame.line(upper, ORANGE), frame.dots(upper, ORANGE)
    title = "Bounds on the optimum"
    optimum = "optimum"
    if problem.has_nature:
        optimum = "system's optimum" if problem.narrowing else "best value in the worst case"
    caption = f"After each deployment, the {optimum} lies between the two."
    caption += " That holds with the confidence above." * (problem.narrowing is not None)
    svg = frame.svg(title, *marks, frame.line(lower, BLUE), frame.dots(lower, BLUE))
    return figure("bounds", title, caption, svg, legend({"upper": ORANGE, "lower": BLUE}))


def widths_plot(iterations: Sequence[Iteration]) -> Markup:
    """Return the figure of the mean width of the probabilities' ranges after each deployment."""
    widths = [(number, row.width) for number, row in enumerate(iterations, start=1) if row.width is not None]
    frame = Frame(
        Axis("deployment", 0.5, len(iterations) + 0.5, whole=True),
        Axis.around("mean width", [0.0, *(width for _, width in widths)]),
    )
    title = "The ranges narrowing"
    caption = (
        "The width of a choice's widest range after each deployment, on average over the uncertain choices. "
        "Those that no episode needs stay wide."
    )
    return figure(
        "widths", title, caption, frame.svg(title, frame.line(widths, BLUE), frame.dots(widths, BLUE))
    )


def violations_plot(iterations: Sequence[Iteration], bound: float, confidence: float | None) -> Markup:
    """Return the figure of the violations so far against the episodes, with a line for a risk of `bound`."""
    episodes = list(itertools.accumulate((row.episodes for row in iterations), initial=0))
    violations = list(itertools.accumulate((row.violations for row in iterations), initial=0))
    seen = list(zip(episodes, violations, strict=True))
    limit = [(0, 0), (episodes[-1], bound * episodes[-1])]
    frame = Frame(
        Axis.around("episodes", episodes, whole=True),
        Axis.around("violations", [*violations, limit[1][1], 1], whole=True),
    )
    marks = frame.line(limit, GREY, dashed=True), frame.line(seen, RED), frame.dots(seen[1:], RED)
    title = "Violations against the bound"
    sure = "" if confidence is None else f", with a confidence of {percent(confidence)}"
    caption = f"Each episode has a risk of {bound:.6g} at most{sure}."
    caption += " Chance may take the count a little above the line."
    keys = legend({"violations": RED, "bound": GREY})
    return figure("violations", title, caption, frame.svg(title, *marks), keys)


def trade_off_plot(front: Sequence[Point], found: Point | None, problem: Problem, number: int) -> Markup:
    """Return the figure of the Pareto front for constraint `number`. `found` is the returned scheduler's point."""
    constraint, objective = problem.constraints[number], problem.objective
    assert objective is not None
    bound = float(constraint.bound.value)
    across = "budget" if isinstance(constraint, CostConstraint) else "risk"
    what = objective.noun if objective.event else f"expected {objective.noun}"
    ours = [] if found is None else [found]
    widest = BEYOND * max(bound, front[0][0]) or front[-1][0]
    corners = [corner for corner in front if corner[0] <= widest]
    if corners != front:  # the line goes on to the edge of the picture
        front = [*corners, (widest, float(np.interp(widest, *np.transpose(front))))]
    risks, costs = zip(*front, *ours, strict=True)
    frame = Frame(Axis.around(across, [*risks, bound, 0.0]), Axis.around(what, costs))
    limit = frame.line([(bound, frame.y.low), (bound, frame.y.high)], GREY, dashed=True)
    marks = limit, frame.line(front, BLUE), frame.dots(corners, BLUE), frame.dots(ours, GREEN, radius=6)
    keys = {"best trade-offs": BLUE, "bound": GREY} | ({"returned scheduler": GREEN} if ours else {})
    title = f"{across.capitalize()} against {objective.noun}"
    caption = "The dots are optimal schedulers at the model's true values, and the lines are mixes of them."
    if len(problem.constraints) > 1:
        caption += f" This is for {constraint.text}, with the other constraints left out."
    name = f"trade-off-{number + 1}" if number else "trade-off"
    return figure(name, title, caption, frame.svg(title, *marks), legend(keys))
