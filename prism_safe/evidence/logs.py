"""Logs of steps, read into counts and written from them.

The reader takes one row at a time, and remembers what the cells of earlier rows meant. So a row mostly costs one
look-up, and the memory depends on the model and not on the number of rows.
"""

from __future__ import annotations

import csv
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from prism_safe.evidence.batch import MOST_STEPS, Batch
from prism_safe.evidence.cells import as_cell, is_missing, shown, text_of, whole_number
from prism_safe.evidence.columns import Columns
from prism_safe.evidence.steps import Memo, States, Steps, state_finder
from prism_safe.evidence.tables import Row, Table, open_table
from prism_safe.model.model import Model
from prism_safe.model.names import action_numbers
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.files import File, write_atomically
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.support.wording import counted, notice

_ROWS_BETWEEN_LOOKS = 4096  # at the deadline
_RECENT = 4096  # the episodes, and the spellings of numbers, that are remembered
_NO_SINGLE_VALUE = "a cell has no single value; give each variable a column of whole numbers or truth values"


def read_log(data: object, model: Model, deadline: Deadline = NEVER) -> list[Batch]:
    """Return the counts of the steps in a log: one batch, or one for each `_deployment` in ascending order.

    The data are a path, an iterable of dictionaries or a data frame. A row that the model rules out is an `Error`.
    """
    columns = Columns(model)
    with open_table(data, columns) as table:
        if not table.headings:
            return [Batch.of({})]
        try:
            return _Reader(table, model, columns).read(deadline)
        except LimitReached:
            raise
        except csv.Error as error:
            raise Error(
                f"{table.place(table.line)}: this is not CSV ({error}); check the quotes here and in the rows above"
            ) from None
        except Error as error:
            line = error.line if isinstance(error, _EarlierFault) else table.line
            raise Error(f"{table.place(line)}: {error}") from None


def write_log(path: File, model: Model, batches: Iterable[Batch]) -> None:
    """Write batches as a log from which `read_log` gets the same. An empty batch is a row with a count of 0."""
    columns, mdp = Columns(model), model.mdp
    names, numbers = action_numbers(model)
    actions = list(map(as_cell, names))
    cells = Memo(lambda state: [str(value).lower() for value in model.valuation(state).values()])

    def lines() -> Iterator[str]:
        headings = *columns.sources, columns.action, *columns.successors, columns.count, columns.deployment
        yield ",".join(map(as_cell, headings)) + "\n"
        for deployment, batch in enumerate(batches, 1):
            transitions, counts = batch if len(batch.transitions) else np.zeros((2, 1), np.int64)
            choices = mdp.entry_choices(transitions)
            arrays = mdp.sources[choices], numbers[choices], mdp.targets[transitions], counts
            for source, action, target, count in zip(*(array.tolist() for array in arrays), strict=True):
                yield ",".join([*cells[source], actions[action], *cells[target], f"{count},{deployment}\n"])

    write_atomically(path, lines())


class _EarlierFault(Error):
    """A fault of a row that shows only once a later row has been read."""

    def __init__(self, error: Error, line: int) -> None:
        super().__init__(str(error))
        self.line = line


class _Reader:
    """Counts the steps of one table."""

    def __init__(self, table: Table, model: Model, columns: Columns) -> None:
        self._table, self._columns, self._steps = table, columns, Steps(model)
        self._at = at = columns.positions(table.headings)
        names = [name for name in columns.sources if name in at]
        primed = [name for name in columns.sources if f"{name}'" in at]
        self._by_episode, self._variables = columns.episode in at and not primed, len(names)
        self._sources, self._successors = state_finder(model, names), state_finder(model, primed, "'")
        self._cells = _picker([at[name] for name in (*names, columns.action, *(f"{one}'" for one in primed))])
        self._count_at, self._deployment_at = at.get(columns.count), at.get(columns.deployment)
        self._is_plain = self._count_at is None and self._deployment_at is None
        self._tallies: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
        self._counts = Memo(self._count, _RECENT)
        self._tally_of = Memo(
            lambda cell: self._tallies[whole_number(cell, columns.deployment, math.inf)], _RECENT
        )
        self._tally = self._tallies[0] if self._deployment_at is None else {}
        self._hides_outcome, self._hidden = Memo(lambda key: self._steps.hides_outcome(*key)), 0

    def read(self, deadline: Deadline) -> list[Batch]:
        """Return the batches of the table."""
        rows = chain.from_iterable(_stretches(self._table.rows, deadline))
        if self._by_episode:
            self._read_episodes(rows)
        else:
            self._read_steps(rows)
        total = sum(sum(tally.values()) for tally in self._tallies.values())
        if total == 0:
            notice("%s has no steps, so the ranges stay as they are", self._table.name)
        if total > MOST_STEPS:
            raise Error(
                f"the counts add up to more than {MOST_STEPS:,}; check the column {self._columns.count}"
            )
        if self._hidden:
            notice(
                "%s: the last action of %s has no outcome and is not counted; if the outcome ended the episode, "
                "this distorts the probabilities, so add a row with the last state",
                self._table.name,
                counted(self._hidden, "episode"),
            )
        return [Batch.of(self._tallies[deployment]) for deployment in sorted(self._tallies)]

    def _read_steps(self, rows: Iterator[Row]) -> None:
        """Count rows that each have a state, an action and a successor."""
        width, cells, transitions = len(self._table.headings), self._cells, Memo(self._step)
        is_plain, tally = self._is_plain, self._tally
        for row in rows:
            if len(row) != width:
                row = self._fitted(row)
            try:
                transition = transitions[cells(row)]
            except (Error, TypeError) as error:
                self._excuse(row, error)
                continue
            if is_plain:
                tally[transition] += 1
            else:
                self._add(transition, row)

    def _step(self, cells: tuple[Any, ...]) -> int:
        n = self._variables
        return self._steps.transition(self._sources[cells[:n]], cells[n], self._successors[cells[n + 1 :]])

    def _read_episodes(self, rows: Iterator[Row]) -> None:
        """Count the step from each row to the next of the same episode."""
        table, width, cells, at = (
            self._table,
            len(self._table.headings),
            self._cells,
            self._at[self._columns.episode],
        )
        is_plain, tally, n = self._is_plain, self._tally, self._variables
        visits = Memo(lambda key: (self._sources[key[:n]], key[n]))
        moves, unfinished = Memo(self._move), set[str]()
        is_no_action, episode, name = Memo(self._steps.is_no_action), object(), ""
        earlier: Row = ()  # the row before, with its `line`, its `states` and its `action`
        states: States = ()
        line, action = 0, None
        for row in rows:
            if len(row) != width:
                row = self._fitted(row)
            try:
                successors, next_action = visits[cells(row)]
                goes_on = bool(row[at] == episode) or (next_name := self._episode(row[at])) == name
            except (Error, TypeError) as error:
                self._excuse(row, error)
                continue
            try:
                if goes_on:
                    transition, states = moves[states, action, successors]
                    if is_plain:
                        tally[transition] += 1
                    else:
                        self._add(transition, earlier)
                else:
                    if next_name in unfinished:
                        line = table.line
                        raise Error(
                            f"episode {shown(row[at])} goes on after rows of another; sort the rows by episode, "
                            "and give each episode a name of its own"
                        )
                    if not is_no_action[action]:
                        if len(unfinished) >= _RECENT:
                            unfinished.clear()
                        unfinished.add(name)
                        self._hidden += self._hides_outcome[states, action]
                    episode, name, states = row[at], next_name, self._steps.first(successors)
            except Error as error:
                raise _EarlierFault(error, line) from None
            earlier, line, action = row, table.line, next_action
        try:
            self._hidden += self._hides_outcome[states, action]
        except Error as error:
            raise _EarlierFault(error, line) from None

    def _move(self, key: tuple[States, object, States]) -> tuple[int, States]:
        """Return a step's transition, and the state that it enters."""
        transition = self._steps.transition(*key)
        return transition, (self._steps.targets[transition],)

    def _episode(self, cell: object) -> str:
        """Return the name of an episode, the same for `3` and `3.0`."""
        if is_missing(cell):
            raise Error(f"{self._columns.episode} is {shown(cell)}; name the episode in each row")
        return text_of(cell).removesuffix(".0")

    def _add(self, transition: int, row: Row) -> None:
        """Count a transition as often as its row says, in the row's deployment."""
        try:
            tally = self._tally if self._deployment_at is None else self._tally_of[row[self._deployment_at]]
            tally[transition] += 1 if self._count_at is None else self._counts[row[self._count_at]]
        except TypeError:
            raise Error(_NO_SINGLE_VALUE) from None

    def _count(self, cell: object) -> int:
        if (count := whole_number(cell, self._columns.count, math.inf)) < 0:
            raise Error(f"{self._columns.count} is {shown(cell)}, but it has to be at least 0")
        return count

    def _fitted(self, row: Row) -> Row:
        """Return a row with as many cells as there are headings. Only empty cells are added or dropped."""
        width = len(self._table.headings)
        if any(map(text_of, row[width:])) and not _is_comment(row):
            raise Error(
                f"this row has {len(row)} cells, but the header has {width}; put cells with a separator in quotes"
            )
        return [*row[:width], *[""] * (width - len(row))]

    def _excuse(self, row: Row, error: Exception) -> None:
        """Raise the error of a row, unless that is empty, a comment, or the header again."""
        is_header = all(self._columns.meaning(row[position]) == name for name, position in self._at.items())
        if not (is_header or all(map(is_missing, row)) or _is_comment(row)):
            raise error if isinstance(error, Error) else Error(_NO_SINGLE_VALUE)


def _is_comment(row: Row) -> bool:
    """Return whether a row starts with # and a space. A spreadsheet's faults, such as #REF!, do not."""
    return text_of(row[0]).partition(" ")[0] == "#"


def _picker(positions: Sequence[int]) -> Callable[[Row], tuple[Any, ...]]:
    """Return a function that gives the cells at these positions of a row, as a tuple even if there is one."""
    return itemgetter(*positions) if len(positions) > 1 else lambda row: (row[positions[0]],)


def _stretches(rows: Iterator[Row], deadline: Deadline) -> Iterator[Iterable[Row]]:
    """Yield the rows in stretches that read nothing ahead, and check the deadline between them."""
    for first in deadline.during(rows):
        yield (first,)
        yield islice(rows, _ROWS_BETWEEN_LOOKS)
