"""The cells of a map: which variables span it, and where each state lies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from prism_safe.model.problem import Problem
from prism_safe.report.axes import Axis, Frame, Point
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, option, suggestion

CELLS = 32  # along one axis; wider ranges are binned, so that an arrow stays visible
_MOSTLY = 0.75


def chosen_axes(problem: Problem, plot: str | None) -> list[str]:
    """The variables that `plot` names, or else those that look most like a position."""
    variables = problem.model.variables
    if plot is None:
        ranks = {name: _rank(problem, values.astype(np.int64)) for name, values in variables.items()}
        best = sorted(variables, key=ranks.__getitem__)[:2]
        if len(best) == 2 and ranks[best[1]][0] and not ranks[best[0]][0]:  # a flag is no second dimension
            best.pop()
        return [name for name in variables if name in best]
    if not isinstance(plot, str):
        raise Error(f'plot has to name one or two variables, as in "x,y", not {plot!r}')
    names = [name.strip() for name in plot.split(",")]
    known = [*variables, *filter(None, [problem.memory.step_name])]
    for name in names:
        if name not in known:
            remedy = suggestion(name, known, f"its variables are {listing(known)}")
            raise Error(f"{option('plot', plot)}: {problem.model.name} has no variable {name!r}; {remedy}")
    if len(set(names)) != len(names) or len(names) > 2:
        raise Error(f"{option('plot', plot)}: give one variable or two different ones, as in x,y")
    return names


def _rank(problem: Problem, values: Ints) -> tuple[bool, bool, float, int]:
    """Less is better. A position has many values, changes in small steps, and has few values at the goal."""
    count, goal = len(np.unique(values)), problem.goal
    at_goal = len(np.unique(values[goal])) / count if goal is not None and goal.any() else 1.0
    at_goal = at_goal if at_goal <= 0.5 else 1.0
    before, after = _changes(problem, values)
    return count < 3, at_goal == 1 and bool((np.abs(after - before) > 1).any()), at_goal, -count


def _changes(problem: Problem, values: Ints) -> tuple[Ints, Ints]:
    """A variable before and after each transition that changes it."""
    mdp = problem.model.mdp
    before, after = np.repeat(values[mdp.sources], np.diff(mdp.entry_offsets)), values[mdp.targets]
    return before[before != after], after[before != after]


def _row_length(problem: Problem, values: Ints) -> int | None:
    """Of a grid that one variable numbers row by row, as Gymnasium's do: steps are by 1 within a row, or by a row."""
    before, after = _changes(problem, values)
    steps = np.abs(after - before)
    lengths, counts = np.unique(steps[steps > 1], return_counts=True)
    if not len(lengths) or values.min() < 0:
        return None
    length = int(lengths[counts.argmax()])
    along, across = steps == 1, steps == length
    is_grid = min(along.mean(), across.mean()) > (1 - _MOSTLY) and (along | across).mean() > _MOSTLY
    is_grid &= values.max() >= 2 * length
    return length if is_grid and (before // length == after // length)[along].all() else None


@dataclass(frozen=True, eq=False)
class Grid:
    problem: Problem
    frame: Frame
    sides: list[
        tuple[Ints | None, int, int]
    ]  # each state's value or None for the steps; the least; a cell's width

    @classmethod
    def over(cls, problem: Problem, names: list[str]) -> Grid:
        model, downwards = problem.model, False
        columns: list[tuple[str, Ints | None]] = [
            (name, model.variables[name].astype(np.int64) if name in model.variables else None)
            for name in names
        ]
        if (
            len(columns) == 1
            and (only := columns[0][1]) is not None
            and (length := _row_length(problem, only))
        ):
            columns = [
                (f"{names[0]} mod {length}", only % length),
                (f"{names[0]} div {length}", only // length),
            ]
            downwards = True
        axes: list[Axis] = []
        sides = []
        for name, values in [*columns, *[("", np.zeros(model.mdp.states, np.int64))] * 2][:2]:
            low, high = (
                (0, problem.memory.last_step) if values is None else (int(values.min()), int(values.max()))
            )
            width = -(-(high - low + 1) // CELLS)
            end = low + -(-(high - low + 1) // width) * width
            axes.append(Axis(name, low - 0.5, end - 0.5, whole=True, downwards=downwards and bool(axes)))
            sides.append((values, low, width))
        return cls(problem, Frame(*axes), sides)

    def cells(self, state: Ints, memory: Ints | int = 0) -> Ints:
        step, _ = self.problem.memory.unpack(memory)
        x, y = (
            ((np.broadcast_to(step, state.shape) if values is None else values[state]) - low) // width
            for values, low, width in self.sides
        )
        return x * CELLS + y

    def share(self, states: Bools) -> Floats:
        """How many of each cell's states these are. A step count is no part of a state, so then it is 0."""
        if any(values is None for values, _, _ in self.sides):
            return np.zeros(CELLS**2)
        cells = self.cells(np.arange(len(states)))
        return totals(cells, states) / np.maximum(totals(cells, np.ones(len(cells))), 1)

    def corners(self, cell: int) -> tuple[Point, Point]:
        (x, _, across), (y, _, up) = self._spans(cell)
        return (x - 0.5, y - 0.5), (x - 0.5 + across, y - 0.5 + up)

    def centre(self, cell: int) -> Point:
        """On the page."""
        low, high = self.corners(cell)
        return self.frame.at((low[0] + high[0]) / 2, (low[1] + high[1]) / 2)

    @property
    def size(self) -> Point:
        """A cell's width and height on the page."""
        low, high = (self.frame.at(*corner) for corner in self.corners(0))
        return abs(high[0] - low[0]), abs(high[1] - low[1])

    def describe(self, cell: int) -> str:
        return ", ".join(
            f"{name}={first}" + f"..{first + width - 1}" * (width > 1)
            for first, name, width in self._spans(cell)
            if name
        )

    def _spans(self, cell: int) -> Iterator[tuple[int, str, int]]:
        axes = self.frame.x, self.frame.y
        for axis, index, (_, low, width) in zip(axes, divmod(cell, CELLS), self.sides, strict=True):
            yield low + index * width, axis.name, width


def totals(cells: Ints, amounts: Floats | Ints | Bools) -> Floats:
    return np.bincount(cells, amounts, CELLS**2).astype(np.float64)
