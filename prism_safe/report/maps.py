"""A scheduler's route and a shield's choices, as maps over one or two variables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.model.problem import CostConstraint, Problem
from prism_safe.report.axes import BLUE, GREEN, RED, Point
from prism_safe.report.grid import Grid, means, totals
from prism_safe.report.markup import Markup, element, figure, legend
from prism_safe.report.route import Route
from prism_safe.shields import phases
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.table import Table
from prism_safe.support.arrays import Floats, Ints

# The shades of a shield's map, most restrictive first, and their legends without and with a budget.
_SHADES = ("#54278f", "#807dba", "#aeabd3", "#cfd5ea", "#d5ebf7")
_SHARES = ("allows up to 25%", "up to 50%", "up to 75%", "most", "all")
_NEEDS = ("needs more than the bound", "up to all of it", "up to half", "up to a tenth", "none")
_OF_CELL = 0.05  # an arrow is drawn if it carries more than this share of the largest flow out of its cell
_OF_SMALL_CELL = 0.7  # that share for small cells, which have room for their main arrows only
_OF_MAP = 0.03  # an arrow or a circle also needs more than this share of the largest on the map
_MOST_STARTS = 12  # with more start cells, their dots are smaller


def scheduler_map(scheduler: PermissiveScheduler, grid: Grid) -> Markup:
    """Return the figure that shows where a scheduler spends its steps, moves on, and risks a violation."""
    route = Route.of(scheduler, grid)
    most, boxes = route.steps.max() or 1.0, []
    for cell, actions in route.actions.items():
        steps = route.steps[cell]
        commonest = itertools.islice(actions.items(), 5)
        shares = ", ".join(f"{name} {count / steps:.0%}" for name, count in commonest)
        tip = f"{grid.describe(cell)}: {shares}; {steps:.3g} steps an episode"
        boxes.append(grid.frame.box(*grid.corners(cell), _blue(math.sqrt(steps / most)), tip))
    keys = {
        f"{'steps: ' * (share == 1)}{share * most:.2g}": _blue(math.sqrt(share)) for share in (1, 0.25, 0.04)
    }
    marks = [*boxes, *_areas(grid), *_violations(grid, route.violations), *_arrows(grid, route.moves)]
    marks += [*_names(grid, route), *_starts(grid)]
    caption = (
        "The blue shade is the number of steps that an episode is expected to take in a cell. Arrows show where it "
        "moves on to, and a circle's area is the probability of a violation there. Point at a cell for its actions."
    )
    caption += _assumed(grid.problem)
    svg = grid.frame.svg("The scheduler's route", *marks)
    signs = {"start": "●"} | ({"violations": "○"} if route.violations.any() else {})
    return figure("scheduler", "The scheduler's route", caption, svg, legend(keys | _keys(grid), signs))


def shield_map(table: Table, grid: Grid) -> Markup:
    """Return the figure that shades each cell by the share of choices allowed in phase 0, or by the budget needed."""
    counted = (table.phase == phases.START) & ~table.opposed
    cells = grid.cells(table.state[counted], table.memory[counted])
    if isinstance(table, BudgetTable):
        first = table.problem.constraints[0]
        needs = means(cells, (table.levels[0, 0, counted] / table.scales[0]).astype(np.float64))
        shades = np.sum([needs <= share * float(first.bound.value) for share in (1, 0.5, 0.1, 0)], axis=0)
        tips, names = [f"needs {need:.3g}" for need in needs], _NEEDS
        what = "cost" if isinstance(first, CostConstraint) else "risk"
        caption = (
            f"The budget that a run needs in the states of a cell, on average: the {what} of the safest way on, for "
            f"{first.text}. A choice is allowed while the budget covers what its successors need."
        )
    else:
        allowed = totals(cells, np.bincount(table.owners[table.outright], minlength=len(table))[counted])
        enabled = totals(cells, np.diff(table.problem.model.mdp.choice_offsets)[table.state[counted]])
        shades = np.sum([allowed > share * enabled for share in (0.25, 0.5, 0.75)], axis=0)
        shades += allowed >= enabled
        counts = zip(allowed, enabled, strict=True)
        tips = [f"allows {some:.0f} of {every:.0f} choices" for some, every in counts]
        caption, names = "The share of choices that it allows in the states of a cell.", _SHARES
    boxes = [
        grid.frame.box(*grid.corners(cell), _SHADES[shades[cell]], f"{grid.describe(cell)}: {tips[cell]}")
        for cell in np.unique(cells).tolist()
    ]
    svg = grid.frame.svg("The shield", *boxes, *_areas(grid), *_starts(grid))
    keys = legend(dict(zip(names, _SHADES, strict=True)) | _keys(grid), {"start": "●"})
    if table.problem.model.opposed is None:
        caption += " No run gets to a blank cell without a violation."
    else:
        caption += " Only the agent's turns count, and it has none in a blank cell before a violation."
    return figure("shield", "The shield", caption, svg, keys)


def _assumed(problem: Problem) -> str:
    """Return the sentences that say for which of nature's picks a route is drawn. A plain MDP needs none."""
    if not problem.has_nature:
        return ""
    picks = []
    if problem.model.opposed is not None:
        picks.append("other players who choose at random, and whose turns are not counted as steps")
    if problem.model.mdp.ranges:
        is_central = problem.model.intervals or problem.narrowing
        picks.append("probabilities amid their ranges" if is_central else "the model's own probabilities")
    return f" This is not the worst case: it is drawn for {' and for '.join(picks)}."


def _blue(depth: float) -> str:
    """Return a translucent blue, from faint at a depth of 0 to strong at 1."""
    return f"{BLUE}{round(12 + 170 * depth):02x}"


def _regions(grid: Grid) -> dict[str, tuple[Ints, str]]:
    """Return the cells and the colour of "hazard" (cells with only hazards) and of "goal" (cells with a goal state)."""
    problem = grid.problem
    hazard, goal = np.zeros((2, problem.model.mdp.states), np.bool_)
    for one in problem.monitored:
        if not one.monitor.has_memory:  # or else a state is a hazard only after some pasts
            hazard |= one.monitor.hazard
        goal |= one.monitor.finishing & one.must_succeed
    if problem.objective and problem.goal is not None:
        ends = problem.monitors[-1].finishing
        goal |= ends if problem.objective.failed is None else ends & ~problem.objective.failed
    return {
        "hazard": (np.flatnonzero(grid.share(hazard) == 1), RED),
        "goal": (np.flatnonzero(grid.share(goal & ~hazard) > 0), GREEN),
    }


def _keys(grid: Grid) -> dict[str, str]:
    """Return the legend's colours for the regions that the map has."""
    return {name: colour for name, (cells, colour) in _regions(grid).items() if len(cells)}


def _areas(grid: Grid) -> Iterator[Markup]:
    """Yield the hazard and goal cells. They are named where there is room, so that colour is not the only sign."""
    width, height = grid.size
    for name, (cells, colour) in _regions(grid).items():
        for cell in cells.tolist():
            yield element("g", grid.frame.box(*grid.corners(cell), f"{colour}99", name), class_="area")
            if width >= 46 and height >= 30:
                x, y = grid.centre(cell)
                yield element("text", name, x=x - width / 2 + 3, y=y - height / 2 + 12, class_="corner")


def _starts(grid: Grid) -> Iterator[Markup]:
    cells = np.unique(grid.cells(np.array(list(grid.problem.model.initial_distribution))))
    radius = min(6.0, min(grid.size) / (2 if len(cells) <= _MOST_STARTS else 5))
    for x, y in map(grid.centre, cells.tolist()):
        yield element("circle", element("title", "start"), cx=x, cy=y, r=radius, class_="start")


def _violations(grid: Grid, violations: Floats) -> Iterator[Markup]:
    largest = min(20.0, 0.45 * min(grid.size))
    for cell in np.flatnonzero(violations > _OF_MAP * violations.max()).tolist():
        x, y = grid.centre(cell)
        radius = largest * math.sqrt(violations[cell] / violations.max())
        tip = element("title", f"{grid.describe(cell)}: a violation with probability {violations[cell]:.3g}")
        yield element("circle", tip, cx=x, cy=y, r=radius, class_="violation")


def _names(grid: Grid, route: Route) -> Iterator[Markup]:
    """Yield the names of each cell's actions where they fit. Only a map over a single variable has room for them."""
    for cell, actions in route.actions.items() if not grid.frame.y.name else ():
        if 7 * len(name := "/".join(actions)) <= grid.size[0]:
            yield element("text", name, x=grid.centre(cell)[0], y=grid.centre(cell)[1] + 36, class_="mark")


def _arrows(grid: Grid, moves: Floats) -> Iterator[Markup]:
    of_cell = _OF_CELL if min(grid.size) >= 25 else _OF_SMALL_CELL
    least = np.maximum(of_cell * moves.max(axis=1, keepdims=True), _OF_MAP * moves.max())
    thickest = min(4.0, min(grid.size) / 6)
    for source, target in np.argwhere(moves > least).tolist():
        start, end = grid.centre(source), grid.centre(target)
        is_far = any(abs(a - b) > 1.5 * side for a, b, side in zip(start, end, grid.size, strict=True))
        yield _arrow(start, end, thickest * math.sqrt(moves[source, target] / moves.max()), bent=is_far)


def _arrow(start: Point, end: Point, width: float, *, bent: bool) -> Markup:
    """Return an arrow between two positions on the page. One that passes other cells is `bent`, to hide no other."""
    tail, tip = complex(*start), complex(*end)
    control = (tail + tip) / 2 - 0.3j * (tip - tail) * bent
    heading, size = (tip - control) / abs(tip - control), 2.5 + 2.2 * width
    tip -= heading * min(7.0, abs(tip - tail) / 8)
    head = tip, tip - heading * size * (1 + 0.45j), tip - heading * size * (1 - 0.45j)
    tail_text, control_text, neck, *corners = (
        f"{point.real:.1f},{point.imag:.1f}" for point in (tail, control, tip - 0.9 * heading * size, *head)
    )
    shaft = element("path", d=f"M{tail_text} Q{control_text} {neck}", stroke_width=max(width, 0.5))
    return element("g", shaft, element("polygon", points=" ".join(corners)), class_="arrow")
