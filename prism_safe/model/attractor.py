"""The states of a game from which the agent can force a positive probability of reaching a target.

`out_of_reach` asks the same of a model that is paired with a monitor.

The set grows backwards from the targets. A choice *leads in* once one of its successors is in the set. A state of the
agent joins with its first such choice, and a state of an opponent with its last. Each transition is looked at once.

Invariant: outside the final set, the opponents have a choice that stays outside, and the agent has no other kind.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.model.monitor import BROKEN, FIRST, KEPT, Monitor
from prism_safe.support.arrays import Bools, offsets_of, spans
from prism_safe.support.errors import Error

_MOST_PAIRED_TRANSITIONS = 50_000_000  # of a model and a monitor together, which take about 3 GB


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


def out_of_reach(mdp: Mdp, opposed: Bools | None, monitor: Monitor, text: str) -> Bools:
    """Return, by row and state, whether a monitor that reads the state in that row can no longer be kept.

    `text` names the property in the error for a monitor and a model that are too large together.
    """
    rows, states = len(monitor.table), mdp.states
    if rows > 1 and rows * mdp.transitions > _MOST_PAIRED_TRANSITIONS:
        raise Error(
            f"{text}: its monitor has {rows:,} states, which with the model make more than "
            f"{_MOST_PAIRED_TRANSITIONS:,} transitions; lower a step bound, or split the rule"
        )
    entered = monitor.table[:, monitor.letters]
    targets = entered == KEPT
    if monitor.last_letters is not None:
        targets |= monitor.table[:, monitor.last_letters] == KEPT
    # A copy of the model for each row, whose transitions lead into the copy for the row that follows.
    sources = mdp.entry_sources()
    paired = replace(
        mdp,
        choice_offsets=offsets_of(np.tile(np.diff(mdp.choice_offsets), rows)),
        entry_offsets=offsets_of(np.tile(np.diff(mdp.entry_offsets), rows)),
        targets=((np.maximum(entered - FIRST, 0) * states)[:, sources] + mdp.targets).ravel(),
        probability_ids=np.tile(mdp.probability_ids, rows),
    )
    theirs = None if opposed is None else np.tile(opposed, rows)
    return ~positive_attractor(paired, theirs, targets.ravel(), (entered != BROKEN).ravel()).reshape(rows, -1)
