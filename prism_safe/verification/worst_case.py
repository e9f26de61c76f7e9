"""The probabilities within their ranges that make an expected value greatest, exactly."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.shields.induced import Induced, common_denominators, split
from prism_safe.shields.table import Integers


def worst_probabilities(induced: Induced, branches: slice, values: NDArray[Any]) -> Integers:
    """Numerators and denominators for the branches of whole options, weights aside. Only the `values`' order counts."""
    mdp, part = induced.table.problem.model.mdp, induced.part[branches]
    firsts = np.flatnonzero(np.diff(part, prepend=-1))
    rows = np.append(firsts, len(part))
    order = np.argsort(-values, kind="stable")
    order = order[np.argsort(part[order], kind="stable")]  # in each choice, the greatest value first
    pairs = split([end for pair in mdp.ends for end in pair]).reshape(2, -1, 2)
    ends = pairs[:, mdp.probability_ids[induced.transition[branches]][order]].reshape(2, -1)
    scaled, wholes = common_denominators(ends[0], ends[1], 2 * rows)
    lows, widths, lengths = scaled[::2], scaled[1::2] - scaled[::2], np.diff(rows)
    earlier = np.cumsum(widths) - widths
    left = np.repeat(wholes - np.add.reduceat(lows, firsts) + earlier[firsts], lengths) - earlier
    picks = np.empty((2, len(part)), object)
    picks[:, order] = lows + np.minimum(widths, np.maximum(left, 0)), np.repeat(wholes, lengths)
    return picks
