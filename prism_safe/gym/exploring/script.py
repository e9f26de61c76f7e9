"""Runs a piece of random code once for each way in which its draws can go.

The code asks the script in place of a random generator. The script is a path in the tree of all draws, and moves on
in depth-first order from one run to the next. So the runs are disjoint, and their probabilities sum to exactly 1.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from types import FrameType
from typing import NoReturn, TypeVar

import numpy as np

Value = TypeVar("Value")

MOST_RUNS = 200_000  # of one step or one reset
_MOST_DRAWS = 100  # in one run. Unless nearly all of them are certain, that is far more than `MOST_RUNS`
_LIBRARIES = str(Path(__file__).parents[2]), str(Path(np.__file__).parent)
_SHOWN_FRAMES = 2


class Refused(BaseException):
    """The environment does something that cannot be enumerated.

    It is no `Exception`, because some environments catch those in their own steps and go on.
    """


def line_of(frame: FrameType | None) -> str:
    """Return the innermost lines of the user's code from a frame on, as in `env.py:12 in step`."""
    lines: list[str] = []
    while frame and len(lines) < _SHOWN_FRAMES:
        code = frame.f_code
        if not code.co_filename.startswith(_LIBRARIES):
            lines.append(f"{code.co_filename}:{frame.f_lineno} in {code.co_name}")
        elif lines:
            break
        frame = frame.f_back
    return ", called from ".join(lines) or "an unknown line"


class Script:
    """The options that the draws of the present run take."""

    def __init__(self) -> None:
        self._taken: list[int] = []
        self._weights: list[Sequence[Fraction] | int] = []  # of each pick, or the number of equal options
        self._position = self._draws = self._runs = 0
        self._numerator = self._denominator = 1
        self._refusal: Refused | None = None

    def runs(self, work: Callable[[], Value]) -> Iterator[tuple[Fraction, Value]]:
        """Yield the probability and the result of each run. The work has to start from the same state each time."""
        self._taken, self._weights = [], []
        taken, weights = self._taken, self._weights
        self._runs, self._refusal = 0, None
        while True:
            self._position = self._draws = 0
            self._numerator = self._denominator = 1
            try:
                result = work()
            finally:
                if self._refusal:  # which the environment or numpy may have caught
                    raise self._refusal
            if self._position < len(taken):
                raise Refused(_NOT_REPEATABLE)
            yield _fraction(self._numerator, self._denominator), result
            self._runs += 1
            while taken and taken[-1] + 1 == (last if isinstance(last := weights[-1], int) else len(last)):
                del taken[-1], weights[-1]
            if not taken:
                return
            taken[-1] += 1

    def draw(self, outcomes: int = 1) -> None:
        """Take note of a call of the generator that has at least so many outcomes."""
        self._draws += 1
        if self._draws > _MOST_DRAWS:
            self.refuse(
                f"draws more than {_MOST_DRAWS} times in one call, as a loop does that draws until it is content",
                "list the values that will do, and draw once with np_random.choice",
            )
        if max(outcomes, self._runs) > MOST_RUNS:
            self.refuse(
                f"has more than {MOST_RUNS:,} ways for the draws of one call to go",
                "draw each thing only in the step that needs it, or from fewer values",
            )

    def pick(self, weights: Sequence[Fraction] | int) -> int:
        """Return the option that this run takes, of so many equal ones or of some with positive probabilities."""
        if (weights if isinstance(weights, int) else len(weights)) == 1:
            return 0
        if self._position == len(self._taken):
            self._taken.append(0)
            self._weights.append(weights)
        elif self._weights[self._position] != weights:
            raise Refused(_NOT_REPEATABLE)
        option = self._taken[self._position]
        self._position += 1
        numerator, denominator = (
            (1, weights) if isinstance(weights, int) else weights[option].as_integer_ratio()
        )
        self._numerator *= numerator
        self._denominator *= denominator
        return option

    def refuse(self, what: str, remedy: str, drawn_at: str | None = None) -> NoReturn:
        """End the exploration, because the environment does `what` in the present line or in a given one."""
        self._refusal = self._refusal or Refused(
            f"{what}, at {drawn_at or line_of(sys._getframe())}; {remedy}"
        )
        raise self._refusal


_NOT_REPEATABLE = (
    "does not repeat a step from the same attributes and the same draws; keep all that changes in attributes of the "
    "environment, and take all chance from self.np_random"
)
_fraction = lru_cache(10_000)(Fraction)
