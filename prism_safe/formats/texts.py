"""Numbers and states as the exported files spell them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from prism_safe.mdp.arrays import Ints
from prism_safe.tables.table import Table


def fraction_text(numerator: int, denominator: int) -> str:
    try:
        return str(numerator) if denominator == 1 else f"{numerator}/{denominator}"
    except ValueError:  # Python refuses to print very long integers, but not decimals
        return f"{Decimal(numerator):f}/{Decimal(denominator):f}"


def weight_text(weight: Fraction) -> str:
    """A weight, which always is a finite decimal, with all its digits."""
    places = next(places for places in itertools.count(1) if 10**places % weight.denominator == 0)
    whole, rest = divmod(int(weight * 10**places), 10**places)
    return f"{whole}.{rest:0{places}}"


def state_texts(table: Table, template: str, booleans: tuple[str, str] = ("false", "true")) -> Iterator[str]:
    """For each entry, the template with a value of `table.columns()` in place of each `%s`."""
    columns = [
        np.array(booleans, object)[values.astype(int)].tolist() if values.dtype == bool else values.tolist()
        for values in table.columns().values()
    ]
    return map(template.__mod__, zip(*columns, strict=True) if columns else [()] * len(table))


def grouped(items: Sequence[str], offsets: Ints) -> Iterator[Sequence[str]]:
    """The items, cut at the offsets."""
    return (items[first:last] for first, last in itertools.pairwise(offsets.tolist()))
