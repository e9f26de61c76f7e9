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
_MOST_TURNS = 5  # a variable with more values may be a position, even if it tells whose turn it is
_MOSTLY = 0.75  # in a grid, more than this share of a variable's changes are by one column or one row


def chosen_axes(problem: Problem, plot: str | None) -> list[str]:
    """Return the variables that `plot` names, or else the one or two that look most like a position."""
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
    """Return a sort key that is least for the variable that looks most like a position.

    A position has many values, changes in small steps, and has few values at the goal.
    """
    count, goal = len(np.unique(values)), problem.goal
    at_goal = len(np.unique(values[goal])) / count if goal is not None and goal.any() else 1.0
    at_goal = at_goal if at_goal <= 0.5 else 1.0
    before, after = _changes(problem, values)
    is_flag = count < 3 or (count <= _MOST_TURNS and _tells_turn(problem, values))
    return is_flag, at_goal == 1 and bool((np.abs(after - before) > 1).any()), at_goal, -count


def _tells_turn(problem: Problem, values: Ints) -> bool:
    """Return whether a variable alone tells the agent's turns from the others', while the episode lasts."""
    if (opposed := problem.model.opposed) is None:
        return False
    is_on = np.ones_like(opposed) if problem.goal is None else ~problem.goal
    return not np.isin(values[opposed & is_on], values[~opposed & is_on]).any()


def _changes(problem: Problem, values: Ints) -> tuple[Ints, Ints]:
    """Return a variable's values before and after each transition that changes it."""
    mdp = problem.model.mdp
    before, after = np.repeat(values[mdp.sources], np.diff(mdp.entry_offsets)), values[mdp.targets]
    return before[before != after], after[before != after]


def _row_length(problem: Problem, values: Ints) -> int | None:
    """Return the length of a row if a variable numbers a grid row by row, as Gymnasium's do, and else None.

    Such a variable mostly changes by 1 within a row, or by the length of a row.
    """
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
    """The cells of a map. The cell in column x and row y has the number `x * CELLS + y`."""

    problem: Problem
    frame: Frame
    # For each axis: each state's value, or None for the step count; the least value; the values in one cell.
    sides: list[tuple[Ints | None, int, int]]

    @classmethod
    def over(cls, problem: Problem, names: list[str]) -> Grid:
        """Return the grid for the named variables. A single one that numbers a grid row by row gives both axes."""
        model, downwards = problem.model, False
        columns: list[tuple[str, Ints | None]] = [
            (name, model.variables[name].astype(np.int64) if name in model.variables else None)
            for name in names
        ]
        name, only = columns[0] if len(columns) == 1 else ("", None)
        if only is not None and (length := _row_length(problem, only)):
            columns = [(f"{name} mod {length}", only % length), (f"{name} div {length}", only // length)]
            downwards = True
        axes: list[Axis] = []
        sides = []
        columns += [("", np.zeros(model.mdp.states, np.int64))] * (2 - len(columns))  # a missing axis is flat
        for name, values in columns:
            low = 0 if values is None else int(values.min())
            high = problem.memory.last_step if values is None else int(values.max())
            width = -(-(high - low + 1) // CELLS)
            end = low + -(-(high - low + 1) // width) * width
            axes.append(Axis(name, low - 0.5, end - 0.5, whole=True, downwards=downwards and bool(axes)))
            sides.append((values, low, width))
        return cls(problem, Frame(*axes), sides)

    def cells(self, state: Ints, memory: Ints | int = 0) -> Ints:
        """Return the cell of each state. `memory` gives the step count, if that is an axis."""
        step, _ = self.problem.memory.unpack(memory)
        x, y = (
            ((np.broadcast_to(step, state.shape) if values is None else values[state]) - low) // width
            for values, low, width in self.sides
        )
        return x * CELLS + y

    def share(self, states: Bools) -> Floats:
        """Return the share of each cell's states that are in a set. It is 0 everywhere if an axis is the step count."""
        if any(values is None for values, _, _ in self.sides):
            return np.zeros(CELLS**2)
        return means(self.cells(np.arange(len(states))), states)

    def corners(self, cell: int) -> tuple[Point, Point]:
        """Return a cell's lowest and highest corner, in the axes' units."""
        (x, _, across), (y, _, up) = self._spans(cell)
        return (x - 0.5, y - 0.5), (x - 0.5 + across, y - 0.5 + up)

    def centre(self, cell: int) -> Point:
        """Return the position of a cell's centre on the page."""
        low, high = self.corners(cell)
        return self.frame.at((low[0] + high[0]) / 2, (low[1] + high[1]) / 2)

    @property
    def size(self) -> Point:
        """A cell's width and height on the page."""
        low, high = (self.frame.at(*corner) for corner in self.corners(0))
        return abs(high[0] - low[0]), abs(high[1] - low[1])

    def describe(self, cell: int) -> str:
        """Return the values that a cell stands for, as in "x=3, y=4..7"."""
        return ", ".join(
            f"{name}={first}" + f"..{first + width - 1}" * (width > 1)
            for first, name, width in self._spans(cell)
            if name
        )

    def _spans(self, cell: int) -> Iterator[tuple[int, str, int]]:
        """Yield, for each axis, the cell's first value, the axis's name and the cell's number of values."""
        axes = self.frame.x, self.frame.y
        for axis, index, (_, low, width) in zip(axes, divmod(cell, CELLS), self.sides, strict=True):
            yield low + index * width, axis.name, width


def totals(cells: Ints, amounts: Floats | Ints | Bools) -> Floats:
    """Return the sum of the amounts in each cell, where `amounts[i]` lies in `cells[i]`."""
    return np.bincount(cells, amounts, CELLS**2).astype(np.float64)


def means(cells: Ints, amounts: Floats | Bools) -> Floats:
    """Return the mean of the amounts in each cell, or 0 for a cell that has none."""
    return totals(cells, amounts) / np.maximum(totals(cells, np.ones(len(cells))), 1)
