"""PRISM's ranges, `N=4:10` and `p=0.1:0.05:0.3`, expanded without rounding."""

from __future__ import annotations

import itertools
import math
import re
from fractions import Fraction

from prism_safe.language.semantics.constants import split_constants
from prism_safe.support.errors import Error

MOST_RUNS = 100_000
_NUMBER = re.compile(
    r"\s*[-+]?(\d{1,50}/0*[1-9]\d{0,50}|(\d{1,50}\.?\d{0,50}|\.\d{1,50})([eE][-+]?\d{1,2})?)\s*"
)


def combinations(constants: str, seeds: int) -> list[dict[str, str]]:
    """Return every combination of the constants' values, with the last constant changing fastest.

    `seeds` is the number of runs for each combination, which counts towards `MOST_RUNS`.
    """
    values = {
        name: _values(f"--const {name}={text}", str(text))
        for name, text in split_constants(constants).items()
    }
    _check_size("these ranges", math.prod(map(len, values.values())) * seeds)
    return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]


def seed_list(text: str) -> list[int]:
    """Return the seeds that a text such as "1,5:7" names, each once."""
    seeds = [seed.strip() for part in text.split(",") for seed in _values(f"--seeds {text}", part)]
    if not all(re.fullmatch(r"[0-9]{1,30}", seed) for seed in seeds):
        raise Error(f"--seeds {text}: give whole numbers from 0 up, as in 1,2,3 or 0:9")
    return list(dict.fromkeys(map(int, seeds)))


def _values(place: str, text: str) -> list[str]:
    """Return the values of a range, or the text alone if it is no range. `place` begins each error message."""
    if ":" not in text or "?" in text:
        return [text]
    parts = text.split(":")
    if len(parts) > 3 or not all(map(_NUMBER.fullmatch, parts)):
        raise Error(f"{place}: a range is FIRST:LAST or FIRST:STEP:LAST, in numbers")
    first, step, last = map(Fraction, parts if len(parts) == 3 else (parts[0], "1", parts[1]))
    if step == 0 or (last - first) / step < 0:
        raise Error(
            f"{place}: these steps never lead from the first value to the last; write FIRST:STEP:LAST"
        )
    count = (last - first) // step + 1
    _check_size(place, count)
    return [_text(first + i * step) for i in range(count)]


def _text(value: Fraction) -> str:
    """Return a number as a decimal where that is exact, and else as a fraction."""
    short = repr(float(value))
    return short if value.denominator > 1 and Fraction(short) == value else str(value)


def _check_size(place: str, runs: int) -> None:
    if runs > MOST_RUNS:
        raise Error(f"{place}: that makes {runs:,} runs, and the limit is {MOST_RUNS:,}; take larger steps")
