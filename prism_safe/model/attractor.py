"""The states of a game from which the agent can force a positive probability of reaching a target.

The set grows backwards from the targets. A choice *leads in* once one of its successors is in the set. A state of the
agent joins with its first such choice, and a state of an opponent with its last. Each transition is looked at once.

Invariant: outside the final set, the opponents have a choice that stays outside, and the agent has no other kind.
"""

from __future__ import annotations

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.support.arrays import Bools, offsets_of, spans


def positive_attractor(
    mdp: Mdp, opposed: Bools | None, targets: Bools, through: Bools | None = None
) -> Bools:
    """Return those of `mdp.ancestors(targets, through)` where no play in the `opposed` states blocks all paths."""
    if opposed is None:
        return mdp.ancestors(targets, through)
    choices = np.repeat(np.arange(mdp.choices), np.diff(mdp.entry_offsets))
    entering = choices[np.argsort(mdp.targets, kind="stable")]
    offsets = offsets_of(np.bincount(mdp.targets, minlength=mdp.states))
    missing = np.where(opposed, np.diff(mdp.choice_offsets), 1)  # the choices that still have to lead in
    is_waiting = (~targets if through is None else through & ~targets)[mdp.sources]
    inside, frontier = targets.copy(), np.flatnonzero(targets)
    while len(frontier):
        found = entering[spans(offsets, frontier)[0]]
        found = np.unique(found[is_waiting[found]])
        is_waiting[found] = False
        states, counts = np.unique(mdp.sources[found], return_counts=True)
        missing[states] -= counts
        frontier = states[(missing[states] <= 0) & ~inside[states]]
        inside[frontier] = True
    return inside
