"""What the worker hands back for a JANI model. This module imports no stormpy, so the parent can read it."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np


class Built(NamedTuple):
    """An exact model as flat lists. Probabilities and rewards are positions in `values`."""

    columns: dict[str, np.ndarray]  # the value of each variable in each state
    initial: list[int]
    deadlocks: frozenset[int]
    groups: list[int]  # the first choice of each state, and then the number of choices
    rows: list[int]  # likewise, the first transition of each choice
    targets: list[int]
    probabilities: list[int]
    actions: list[str]  # of each choice, or ""
    rewards: dict[str, list[int]]  # the expected value of a transient variable in each choice
    values: list[Fraction]


class Overflow(NamedTuple):
    """A variable got a value outside its range or, if that is None, a value from each of two edges at once."""

    variable: str
    value: int | None
