"""A scheduler or a shield as a map over two variables. A cell has all phase 0 states with its values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prism_safe.model.names import action_numbers
from prism_safe.model.problem import Problem
from prism_safe.report.axes import COLOURS, GREY, Axis, Frame
from prism_safe.report.markup import Markup, figure, legend
from prism_safe.shields import phases
from prism_safe.shields.table import Table
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, suggestion

_CELLS = 60  # along one axis; wider ranges are binned
_SHADES = {
    "up to 25%": "#993404",
    "up to 50%": "#ec7014",
    "up to 75%": "#fec44f",
    "most": "#a6d3ee",
    "all": "#3b93c8",
}


def chosen_axes(problem: Problem, plot: str | None) -> list[str]:
    """The variables that `plot` names; by default the two with the most values, in the model's order."""
    variables = problem.model.variables
    if plot is None:
        widest = sorted(variables, key=lambda name: -len(np.unique(variables[name])))[:2]
        return [name for name in variables if name in widest]
    names = [name.strip() for name in plot.split(",")]
    known = [*variables, *filter(None, [phases.step_name(problem)])]
    for name in names:
        if name not in known:
            remedy = suggestion(name, known, f"its variables are {listing(known)}")
            raise Error(f"--plot {plot}: {problem.model.name} has no variable {name!r}; {remedy}")
    if len(set(names)) != len(names) or len(names) > 2:
        raise Error(f"--plot {plot}: give one variable or two different ones, as in x,y")
    return names


def scheduler_map(table: Table, axes: list[str]) -> Markup:
    grid, (names, numbers) = _Grid.over(table, axes), action_numbers(table.problem.model)
    cells = np.repeat(grid.cells[table.owners], np.diff(table.part_offsets))
    used, actions = np.unique(numbers[table.choice[cells >= 0]], return_inverse=True)
    shares = np.zeros((_CELLS**2, len(used)))
    np.add.at(
        shares, (cells[cells >= 0], actions), np.array(table.weights, float)[table.weight_ids[cells >= 0]]
    )
    wins = np.bincount(shares[shares.any(axis=1)].argmax(axis=1), minlength=len(used))
    colours = dict(
        zip(np.argsort(-wins, kind="stable")[: np.count_nonzero(wins)].tolist(), COLOURS, strict=False)
    )

    def paint(cell: int) -> tuple[str, str]:
        order = [a for a in np.argsort(-shares[cell], kind="stable")[:5].tolist() if shares[cell, a]]
        tip = ", ".join(f"{names[used[a]]} {shares[cell, a] / shares[cell].sum():.0%}" for a in order)
        return colours.get(order[0], GREY), tip

    keys = {names[used[action]]: colour for action, colour in colours.items()}
    keys |= {"other actions": GREY} if np.count_nonzero(wins) > len(colours) else {}
    caption = "The action that it takes in most states of a cell. Blank cells are not on its way."
    return figure("scheduler", "The scheduler", caption, grid.svg("The scheduler", paint), legend(keys))


def shield_map(table: Table, axes: list[str]) -> Markup:
    grid = _Grid.over(table, axes)
    allowed = grid.totals(np.bincount(table.owners[table.outright], minlength=len(table)))
    enabled = grid.totals(np.diff(table.problem.model.mdp.choice_offsets)[table.state])

    def paint(cell: int) -> tuple[str, str]:
        share = allowed[cell] / enabled[cell]
        shade = sum(share > level for level in (0.25, 0.5, 0.75)) + (share >= 1)
        return list(_SHADES.values())[shade], f"allows {allowed[cell]:.0f} of {enabled[cell]:.0f} choices"

    caption = "The share of choices that it allows in the states of a cell. Blank cells are not on its way."
    return figure("shield", "The shield", caption, grid.svg("The shield", paint), legend(_SHADES))


@dataclass(frozen=True, eq=False)
class _Grid:
    frame: Frame
    widths: list[int]  # of a cell, in values
    cells: Ints  # of each entry, or -1

    @classmethod
    def over(cls, table: Table, names: list[str]) -> _Grid:
        columns, axes, widths, cells = table.columns(), [], [], np.zeros(len(table), np.int64)
        for name in [*names, "", ""][:2]:
            values = columns.get(name, np.zeros(len(table))).astype(np.int64)
            extent = table.problem.model.variables.get(name, values)
            low, count = int(extent.min()), int(extent.max()) - int(extent.min()) + 1
            widths.append(-(-count // _CELLS))
            axes.append(Axis(name, low - 0.5, low - 0.5 - (-count // widths[-1]) * widths[-1], whole=True))
            cells = cells * _CELLS + (values - low) // widths[-1]
        return cls(Frame(*axes), widths, np.where(table.phase == phases.START, cells, -1))

    def totals(self, amounts: Ints) -> Floats:
        return np.bincount(self.cells + 1, amounts)[1:].astype(np.float64)

    def svg(self, title: str, paint: Callable[[int], tuple[str, str]]) -> Markup:
        axes, boxes = (self.frame.x, self.frame.y), []
        for cell in np.unique(self.cells[self.cells >= 0]).tolist():
            x, y = (
                axis.low + i * width
                for axis, i, width in zip(axes, divmod(cell, _CELLS), self.widths, strict=True)
            )
            place = ", ".join(
                _span(*side) for side in zip(axes, (x, y), self.widths, strict=True) if side[0].name
            )
            colour, tip = paint(cell)
            boxes.append(
                self.frame.box((x, y), (x + self.widths[0], y + self.widths[1]), colour, f"{place}: {tip}")
            )
        return self.frame.svg(title, *boxes)


def _span(axis: Axis, edge: float, width: int) -> str:
    first = round(edge + 0.5)
    return f"{axis.name}={first}" + (f"..{first + width - 1}" if width > 1 else "")
