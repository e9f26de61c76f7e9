"""One system within the ranges, drawn at random for the simulator.

Each family gets a random corner of its distributions, and moves most of the way there from a point at which all
probabilities are positive. For a family with one class, the corner is the one that nature would pick for random values.
With several, the ranges of merged outcomes bound sums of probabilities, and linear programs find both points.

Invariant: both points lie within the ranges and keep the ties, and so does each point between them.
"""

from __future__ import annotations

import numpy as np

from prism_safe.evidence.classes import DEPENDS_ON
from prism_safe.evidence.ends import Ends
from prism_safe.model.nature import Nature
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import option

_PULL = 0.6, 0.95  # the least and the most of the way to the corner
_FEASIBILITY = 2**-33  # about the least violation of a constraint that HiGHS can be told to mind


def drawn(ends: Ends, seed: int) -> Floats:
    """Return a probability for each slot."""
    classes, generator = ends.classes, np.random.default_rng(seed)
    lows, highs = ends.doubles()
    spare, room = ends.units - classes.sums(ends.lows), np.maximum(classes.sums(ends.highs - ends.lows), 1)
    inner = lows + (spare / room).astype(np.float64) * (highs - lows)
    corner = Nature(classes.offsets, lows, highs).worst(generator.random(len(lows)))
    families = classes.families[classes.owners]
    linked = np.flatnonzero(np.bincount(classes.families)[families] > 1)
    if len(linked):
        inner[linked], corner[linked] = _linked_points(ends, linked, generator)
    pulls = generator.uniform(*_PULL, len(classes.outcome_offsets) - 1)[families]
    return np.clip(inner + pulls * (corner - inner), lows, highs)


def _linked_points(ends: Ends, slots: Ints, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Return a positive point and a random corner for the slots of some whole families."""
    from scipy.optimize import linprog
    from scipy.sparse import block_array, csr_array

    classes = ends.classes
    lows, highs = (side[slots] for side in ends.doubles())
    rows, outcomes = (array[np.isin(classes.parts[0], slots)] for array in classes.parts)
    outcomes, columns = np.unique(outcomes, return_inverse=True)
    families = np.unique(classes.families[classes.owners[slots]], return_inverse=True)[1]
    owners = np.unique(classes.outcome_offsets.searchsorted(outcomes, side="right"), return_inverse=True)[1]

    def incidence(rows: Ints, columns: Ints) -> csr_array:
        return csr_array((np.ones(len(rows)), (rows, columns)))

    # The variables are the outcomes' probabilities, and for each family a floor under those of its slots.
    sums, floors = incidence(slots.searchsorted(rows), columns), incidence(np.arange(len(slots)), families)
    totals, count = incidence(owners, np.arange(len(outcomes))), floors.shape[1]
    constraints = {
        "A_ub": block_array([[sums, None], [-sums, None], [-sums, floors]]),
        "b_ub": np.concatenate([highs, -lows, np.zeros(len(slots))]),
        "A_eq": block_array([[totals, csr_array((count, count))]]),
        "b_eq": np.ones(count),
    }

    def least(of_outcomes: Floats, of_floors: Floats) -> Floats:
        options = {"primal_feasibility_tolerance": _FEASIBILITY}
        found = linprog(np.append(of_outcomes, of_floors), **constraints, options=options)
        return sums @ found.x[: len(outcomes)] if found.success else np.zeros(len(slots))

    inner = least(np.zeros(len(outcomes)), -np.ones(count))
    corner = least(generator.random(len(outcomes)), np.zeros(count))
    if not ((inner > 0).all() and corner.any()):
        raise Error(
            f"{option(DEPENDS_ON)} ties choices whose outcomes merge in different ways, and no probabilities fit "
            "the ranges of them all; name all variables on which the probabilities depend"
        )
    return inner, corner
