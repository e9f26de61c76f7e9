"""The probabilities within their ranges that make an expected value greatest, exactly."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.model.nature import Nature
from prism_safe.shields.induced import Induced, common_denominators, split
from prism_safe.shields.table import Integers
from prism_safe.support.arrays import Ints


def worst_probabilities(induced: Induced, branches: slice, values: NDArray[Any]) -> Integers:
    """Return the numerators and the denominators of the probabilities that make the expected `values` greatest.

    `branches` has to cover whole options. The weights of mixes are left out, and only the order of the values counts.
    """
    rows, lows, highs, wholes = ranges_of(induced, branches)
    return np.array([Nature(rows, lows, highs, wholes).worst(values), np.repeat(wholes, np.diff(rows))])


def ranges_of(induced: Induced, branches: slice) -> tuple[Ints, Integers, Integers, Integers]:
    """Return the offsets of the parts among some branches, the two ends of each branch's range, and each part's whole.

    The ends are whole numbers, which stand for their shares of that whole.
    """
    mdp, part = induced.table.problem.model.mdp, induced.part[branches]
    rows = np.append(np.flatnonzero(np.diff(part, prepend=-1)), len(part))
    pairs = split([end for pair in mdp.ends for end in pair]).reshape(2, -1, 2)
    numerators, denominators = pairs[:, mdp.probability_ids[induced.transition[branches]]].reshape(2, -1)
    ends, wholes = common_denominators(numerators, denominators, 2 * rows)
    return rows, ends[::2], ends[1::2], wholes
