"""The outcomes of choices as the user wrote them, before those with the same successor were merged."""

from __future__ import annotations

from typing import NamedTuple, NoReturn

from prism_safe.support.arrays import Ints
from prism_safe.support.errors import Error


class Outcomes(NamedTuple):
    """The outcomes of all choices. One whose probability is 0 is left out, and the others keep their positions.

    A position counts from 0. It is that of an update in its command, or of an entry in the list that a table or a
    function gives. Synchronised commands have a digit for each module, the first module's being the highest; its base
    is the most updates that a command of this module and action has.
    """

    offsets: Ints  # choice c has the outcomes offsets[c]:offsets[c + 1], by ascending position
    positions: Ints
    transitions: (
        Ints  # the transition of the `Mdp` that the outcome is part of; outcomes that merge share one
    )


def unordered(name: str = "the model") -> NoReturn:
    """Raise the `Error` for a model in which the position of an outcome means nothing."""
    raise Error(
        f"{name}: the outcomes of its actions have no order that means the same in all states, as JANI and DRN "
        "models list them by successor; give the model in the PRISM language, as a table or as a function"
    )
