"""The exact ranges of all slots, as whole numbers so that they narrow in a few array operations.

Each family has a denominator that is a multiple of the grid's and of those of the user's ranges.

Invariant: in each class, some distribution within the ranges gives every slot a positive probability, and each end is
met by some distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from prism_safe.evidence.classes import Classes
from prism_safe.evidence.sequences import GRID
from prism_safe.model.mdp import Mdp
from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.errors import Error

OF_MERGED = "a probability that, with any outcomes that merge with it in the first choice, is"


@dataclass(frozen=True, eq=False)
class Ends:
    """Slot s has the range from `lows[s] / units[s]` to `highs[s] / units[s]`.

    The arrays hold Python's integers if 64 bits are too few.
    """

    classes: Classes
    lows: Ints
    highs: Ints
    units: Ints

    def cut(self, slots: Ints, lows: Ints, highs: Ints, blame: Callable[[Ends, int], Error]) -> Ends:
        """Return the ranges with those of some slots cut by other ends, and then by what the other slots leave.

        If a class has no distribution left, raise what `blame` makes of these ranges and the slot most at fault.
        """
        if not len(slots):
            return self
        units, new_lows, new_highs = self.units, self.lows.copy(), self.highs.copy()
        new_lows[slots], new_highs[slots] = (
            np.maximum(new_lows[slots], lows),
            np.minimum(new_highs[slots], highs),
        )
        spare, excess = units - self.classes.sums(new_lows), self.classes.sums(new_highs) - units
        faults = new_lows > new_highs
        if not faults.any():
            faults = (spare < 0) | (excess < 0) | ((new_lows == 0) & ((spare == 0) | (new_highs == 0)))
        if faults.any():
            at = self.classes.owners == self.classes.owners[faults.argmax()]
            gaps, moves = new_lows - new_highs, new_lows - self.lows + self.highs - new_highs
            blamed = gaps if (gaps[at] > 0).any() else moves
            raise blame(self, int(np.flatnonzero(at)[blamed[at].argmax()]))
        return replace(
            self, lows=np.maximum(new_lows, new_highs - excess), highs=np.minimum(new_highs, new_lows + spare)
        )

    def cut_by_siblings(self, blame: Callable[[Ends, int], Error]) -> Ends:
        """Return the ranges with those of merged outcomes cut by the sums of the outcomes' own."""
        sums = self.classes.sibling_sums
        return self.cut(self.classes.merged, sums(self.lows), sums(self.highs), blame)

    def doubles(self) -> tuple[Floats, Floats]:
        """Return the lower and the upper ends as doubles."""
        return (self.lows / self.units).astype(np.float64), (self.highs / self.units).astype(np.float64)

    def exact(self, slots: Ints) -> list[tuple[Fraction, Range]]:
        """Return a probability and the range for some slots. All of a class lie equally far into their ranges."""
        spare, room = self.units - self.classes.sums(self.lows), self.classes.sums(self.highs - self.lows)
        arrays = self.lows, self.highs, self.units, spare, np.maximum(room, 1)
        rows = list(zip(*(array[slots].tolist() for array in arrays), strict=True))
        pairs = {
            (low, high, unit, part, whole): (
                Fraction(low * whole + part * (high - low), unit * whole),
                Range(Fraction(low, unit), Fraction(high, unit)),
            )
            for low, high, unit, part, whole in set(rows)
        }
        return [pairs[row] for row in rows]

    def text(self, slot: int) -> str:
        """Return the range of a slot as messages show it."""
        return range_text(self.lows[slot], self.highs[slot], self.units[slot])

    def sibling_text(self, slot: int) -> str:
        """Return the sum of the ranges of a merged slot's outcomes as messages show it."""
        at = self.classes.merged.searchsorted(slot)
        low, high = (self.classes.sibling_sums(ends)[at] for ends in (self.lows, self.highs))
        return range_text(low, min(high, self.units[slot]), self.units[slot])


def range_text(low: int, high: int, unit: int) -> str:
    """Return the range from `low / unit` to `high / unit` as messages show it."""
    return f"[{low / unit:.7g}, {high / unit:.7g}]"


def stated_ends(mdp: Mdp, classes: Classes) -> Ends:
    """Return the intersection of the ranges of each slot's transitions, or raise an `Error` if ties leave none."""
    ids, slots = mdp.probability_ids, classes.slots
    # One transition for each different range of each slot, in the order of the slots.
    members = np.unique(slots * len(mdp.fractions) + ids, return_index=True)[1]
    starts = np.flatnonzero(np.diff(slots[members], prepend=-1))
    ratios = [(*low.as_integer_ratio(), *high.as_integer_ratio()) for low, high in mdp.ends]
    low_tops, low_bottoms, high_tops, high_bottoms = np.array(ratios, object)[ids[members]].T
    families = classes.families[classes.owners]
    of_families = [GRID] * (int(families.max()) + 1)
    for family, *bottoms in zip(families[slots[members]].tolist(), low_bottoms, high_bottoms, strict=True):
        of_families[family] = math.lcm(of_families[family], *bottoms)
    units = np.array(of_families, object)[families]
    scales = units[slots[members]]
    lows, highs = low_tops * (scales // low_bottoms), np.minimum(high_tops * (scales // high_bottoms), scales)
    longest = int(np.diff(classes.outcome_offsets).max())
    if max(of_families) * (longest + 1) <= np.iinfo(np.int64).max:
        lows, highs, units = (array.astype(np.int64) for array in (lows, highs, units))

    def disagreeing(_: Ends, slot: int) -> Error:
        own = np.flatnonzero(slots[members] == slot)
        pair = own[lows[own].argmax()], own[highs[own].argmin()]
        if pair[0] == pair[1] or (lows[pair[0]] <= highs[pair[1]]):  # it is the sum that cannot be 1
            differs = (lows[own] != lows[own[0]]) | (highs[own] != highs[own[0]])
            pair = own[0], own[differs.argmax()]
        first, second = (
            (int(members[i]), f"a probability in {range_text(lows[i], highs[i], units[slot])}") for i in pair
        )
        return classes.broken_tie(first, second)

    def unlike_sibling(ends: Ends, slot: int) -> Error:
        return classes.broken_tie(
            (int(classes.examples[slot]), f"a probability in {ends.text(slot)}"),
            (int(classes.examples[classes.sibling(slot)]), f"{OF_MERGED} in {ends.sibling_text(slot)}"),
        )

    # From the hull of the members' ranges, the slot that moves most is one on which they differ.
    hull = Ends(classes, np.minimum.reduceat(lows, starts), np.maximum.reduceat(highs, starts), units)
    common = np.maximum.reduceat(lows, starts), np.minimum.reduceat(highs, starts)
    return hull.cut(np.arange(len(units)), *common, disagreeing).cut_by_siblings(unlike_sibling)
