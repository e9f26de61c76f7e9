"""All monitors of a problem as one automaton that kernels can run. Its state is a *mode*: a bit field for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prism_safe.model.monitor import BROKEN, FIRST, KEPT, TOO_MUCH_MEMORY, Monitor
from prism_safe.numerics.kernel import inner_kernel
from prism_safe.support.arrays import Ints
from prism_safe.support.errors import Error

_NO_HORIZON = -1  # in `Monitors.horizons`, for a monitor that has none
NO_STEP = -2  # a step at which no horizon lies
_MODE_BITS = 31  # a mode has to fit in an int32


class Monitors(NamedTuple):
    """All monitors as arrays with an item for each. Monitor i is in the state `mode >> shifts[i] & masks[i]`."""

    letters: Ints  # by the model's state, and then by monitor
    last_columns: Ints  # of `letters`, for the step of the horizon
    tables: Ints
    horizons: Ints
    missed: Ints  # the verdict at the horizon
    shifts: Ints
    masks: Ints
    first: int  # the mode before the initial state
    open_bits: int  # a mode has one of these for as long as any monitor is open

    def states(self, mode: Ints, number: int) -> Ints:
        """Return the state of one monitor in each mode. The number after the last monitor's always gives `KEPT`."""
        if number == len(self.shifts):
            return np.full_like(mode, KEPT)
        return mode >> int(self.shifts[number]) & int(self.masks[number])


def together(monitors: Sequence[Monitor]) -> Monitors:
    """Return the monitors as one automaton, or raise an `Error` if their states do not fit in a mode."""
    widths = np.array([(FIRST + len(one.table) - 1).bit_length() for one in monitors])
    if widths.sum() > _MODE_BITS:
        raise Error(TOO_MUCH_MEMORY)
    shifts, masks = np.cumsum(widths) - widths, (1 << widths) - 1
    tables = np.zeros((len(monitors), *np.max([one.table.shape for one in monitors], axis=0)), np.int32)
    for table, one in zip(tables, monitors, strict=True):
        table[: len(one.table), : one.table.shape[1]] = one.table
    horizons = [
        _NO_HORIZON if one.horizon is None else min(one.horizon, 2**_MODE_BITS - 1) for one in monitors
    ]
    columns, last_columns = [one.letters for one in monitors], np.arange(len(monitors))
    for number, one in enumerate(monitors):
        if one.last_letters is not None:
            last_columns[number] = len(columns)
            columns.append(one.last_letters)
    return Monitors(
        letters=np.stack(columns, axis=1, dtype=np.int32),
        last_columns=last_columns,
        tables=tables,
        horizons=np.array(horizons, np.int64),
        missed=np.array([BROKEN if one.must_succeed else KEPT for one in monitors]),
        shifts=shifts,
        masks=masks,
        first=int((FIRST << shifts).sum()),
        open_bits=int(((masks & ~BROKEN) << shifts).sum()),
    )


@inner_kernel
def following(monitors: Monitors, mode: int, state: int, step: int) -> int:
    """Return the mode after the monitors have read a state of the model at a step."""
    entered = 0
    for i in range(len(monitors.shifts)):
        own = mode >> monitors.shifts[i] & monitors.masks[i]
        if own >= FIRST:
            column = monitors.last_columns[i] if step == monitors.horizons[i] else i
            own = monitors.tables[i, own - FIRST, monitors.letters[state, column]]
        if own >= FIRST and step == monitors.horizons[i]:
            own = monitors.missed[i]
        entered |= own << monitors.shifts[i]
    return entered


@inner_kernel
def given_up(monitors: Monitors, mode: int) -> int:
    """Return the mode in which each success that could be awaited for ever counts as missed."""
    for i in range(len(monitors.shifts)):
        own = mode >> monitors.shifts[i] & monitors.masks[i]
        if own >= FIRST and monitors.missed[i] == BROKEN and monitors.horizons[i] == _NO_HORIZON:
            mode ^= (own ^ BROKEN) << monitors.shifts[i]
    return mode
