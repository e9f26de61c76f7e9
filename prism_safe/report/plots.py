"""The bounds closing, the violations against their budget, and the trade-off between risk and cost."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from prism_safe.learning.journal import Iteration
from prism_safe.report.axes import BLUE, GREEN, GREY, ORANGE, RED, Axis, Frame, Point
from prism_safe.report.markup import Markup, figure, legend


def bounds_plot(iterations: Sequence[Iteration]) -> Markup:
    lower = [(number, row.lower) for number, row in enumerate(iterations, start=1)]
    upper = [(number, row.upper) for number, row in enumerate(iterations, start=1)]
    frame = Frame(
        Axis("deployment", 0.5, len(iterations) + 0.5, whole=True),
        Axis.around("expected cost", (cost for _, cost in lower + upper)),
    )
    marks = (
        frame.line(upper, ORANGE),
        frame.dots(upper, ORANGE),
        frame.line(lower, BLUE),
        frame.dots(lower, BLUE),
    )
    title, caption = (
        "Bounds on the optimum",
        "After each deployment, the best safe scheduler's cost lies between the two.",
    )
    return figure(
        "bounds", title, caption, frame.svg(title, *marks), legend({"upper": ORANGE, "lower": BLUE})
    )


def violations_plot(iterations: Sequence[Iteration], bound: float) -> Markup:
    episodes = list(itertools.accumulate((row.episodes for row in iterations), initial=0))
    violations = list(itertools.accumulate((row.violations for row in iterations), initial=0))
    seen, budget = (
        list(zip(episodes, violations, strict=True)),
        [(0, 0), (episodes[-1], bound * episodes[-1])],
    )
    frame = Frame(
        Axis.around("episodes", episodes, whole=True),
        Axis.around("violations", [*violations, budget[1][1], 1], whole=True),
    )
    marks = frame.line(budget, GREY, dashed=True), frame.line(seen, RED), frame.dots(seen[1:], RED)
    title = "Violations against the budget"
    caption = (
        f"Each episode has a risk of {bound:.6g} at most. Chance may take the count a little above the line."
    )
    return figure(
        "violations", title, caption, frame.svg(title, *marks), legend({"violations": RED, "budget": GREY})
    )


def trade_off_plot(front: Sequence[Point], found: Point | None, bound: float) -> Markup:
    ours = [] if found is None else [found]
    risks, costs = zip(*front, *ours, strict=True)
    frame = Frame(Axis.around("risk", [*risks, bound]), Axis.around("expected cost", costs))
    limit = frame.line([(bound, frame.y.low), (bound, frame.y.high)], GREY, dashed=True)
    marks = limit, frame.line(front, BLUE), frame.dots(front, BLUE), frame.dots(ours, GREEN, radius=6)
    keys = {"best trade-offs": BLUE, "safety bound": GREY} | ({"returned scheduler": GREEN} if ours else {})
    title = "Risk against cost"
    caption = "The dots are optimal schedulers at the model's true costs, and the lines are mixes of them."
    return figure("trade-off", title, caption, frame.svg(title, *marks), legend(keys))
