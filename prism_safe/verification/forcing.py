"""Where a run has to go, whatever nature and the other players do: attractors and end components, in whole numbers.

An option *leads into* a set of branches if each distribution within its ranges gives them some probability. That is so
if one of them has a range above 0, or if the upper ends of the others sum to less than 1. An attractor grows backwards
along such options, and looks at each branch once.

Invariant: from each entry in the attractor, the set is entered with a probability above 0, against every nature.
"""

from __future__ import annotations

import numpy as np

from prism_safe.shields.induced import Induced
from prism_safe.support.arrays import Bools, Ints, offsets_of, spread
from prism_safe.support.limits import Deadline
from prism_safe.verification.worst_case import ranges_of


def attractor(induced: Induced, wanted: Bools, hostile: Bools, deadline: Deadline) -> Bools:
    """Return the entries from which a way to a `wanted` branch is left that nothing can block.

    In a `hostile` entry, all options have to lead nearer, and elsewhere one.
    """
    if hostile.any() or induced.table.problem.model.mdp.may_cut:
        return _forced(induced, wanted, hostile, deadline)[0]
    seeds, inside = np.bincount(induced.source[wanted], minlength=len(hostile)) > 0, induced.target >= 0
    return spread(seeds, induced.target[inside], induced.source[inside])


def end_components(induced: Induced, leaving: Bools, deadline: Deadline) -> tuple[Ints, Bools]:
    """Return a number for each entry that it shares with its maximal end component, and the branches within those.

    In an end component, nature and the other players can keep a run for ever, without a `leaving` branch.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    size, count = len(induced.table), 1
    while True:
        forced, leads = _forced(induced, leaving, np.ones(size, np.bool_), deadline)
        within = ~(leaving | leads.repeat(np.diff(induced.rows)) | forced[induced.target])
        edges = induced.source[within], induced.target[within]
        graph = csr_array((np.ones(len(edges[0])), edges), shape=(size, size))
        before, (count, numbers) = count, connected_components(graph, connection="strong")
        if count == before or not within.any():
            return numbers, within
        leaving = leaving | (numbers[induced.source] != numbers[induced.target])


def _forced(induced: Induced, wanted: Bools, hostile: Bools, deadline: Deadline) -> tuple[Bools, Bools]:
    """Return the attractor of some branches, and the options that lead into those or into the attractor."""
    table = induced.table
    rows, lows, highs, wholes = ranges_of(induced, slice(None))
    # A part leads in once the branches that do have taken away more than its upper ends can spare.
    spare = np.add.reduceat(highs, rows[:-1]) - wholes
    takes = np.where(lows > 0, spare[induced.part] + 1, highs).tolist()
    others = np.flatnonzero(~wanted & (induced.target >= 0))
    entering = others[np.argsort(induced.target[others], kind="stable")].tolist()
    offsets = offsets_of(np.bincount(induced.target[others], minlength=len(table))).tolist()
    options = np.arange(len(table.owners)).repeat(np.diff(table.part_offsets)).tolist()
    missing = np.where(
        hostile, np.diff(table.option_offsets), 1
    ).tolist()  # the options that have yet to lead in
    left, parts, owners = spare.tolist(), induced.part.tolist(), table.owners.tolist()
    leads, waiting = [False] * len(owners), np.flatnonzero(wanted).tolist()
    for branch in deadline.during(waiting):  # which grows
        part = parts[branch]
        left[part] -= takes[branch]
        if left[part] < 0 and not leads[option := options[part]]:
            leads[option], entry = True, owners[option]
            missing[entry] -= 1
            if missing[entry] == 0:
                waiting += entering[offsets[entry] : offsets[entry + 1]]
    return np.array(missing, np.int64) <= 0, np.array(leads, np.bool_)
