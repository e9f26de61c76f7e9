"""The probabilities within their ranges that make an expected value greatest, exactly."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.model.nature import Nature
from prism_safe.shields.induced import Induced, common_denominators, split
from prism_safe.shields.table import Integers


def worst_probabilities(induced: Induced, branches: slice, values: NDArray[Any]) -> Integers:
    """Return the numerators and the denominators of the probabilities that make the expected `values` greatest.

    `branches` has to cover whole options. The weights of mixes are left out, and only the order of the values counts.
    """
    mdp, part = induced.table.problem.model.mdp, induced.part[branches]
    firsts = np.flatnonzero(np.diff(part, prepend=-1))
    rows = np.append(firsts, len(part))
    pairs = split([end for pair in mdp.ends for end in pair]).reshape(2, -1, 2)
    numerators, denominators = pairs[:, mdp.probability_ids[induced.transition[branches]]].reshape(2, -1)
    ends, wholes = common_denominators(numerators, denominators, 2 * rows)
    worst = Nature(rows, ends[::2], ends[1::2], wholes).worst(values)
    return np.array([worst, np.repeat(wholes, np.diff(rows))])
