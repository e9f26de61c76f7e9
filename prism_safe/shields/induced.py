"""The MDP that a table induces (Definitions 3 and 8): where each of its options leads, with exact probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from prism_safe.shields import phases
from prism_safe.shields.table import Integers, Table
from prism_safe.support.arrays import Bools, Ints, spans


@dataclass(frozen=True, eq=False)
class Induced:
    """The branches of a table's options: one for each transition of each part.

    Option o has the branches `rows[o]:rows[o + 1]`. Every other array has a value for each branch.
    """

    table: Table
    rows: Ints
    source: Ints  # an entry
    target: Ints  # an entry, or -1 where the table has none
    state: Ints  # with `phase` and `memory`, the place that the branch enters
    phase: Ints
    memory: Ints
    violates: Ints  # a bit for each probability that the branch violates
    part: Ints  # of the table
    transition: Ints  # of the model
    # Numerators and denominators that take the place of the model's probabilities.
    picks: Integers | None = None

    def probabilities(
        self, branches: slice | Bools, picks: Integers | None = None
    ) -> tuple[Integers, Integers]:
        """Return the numerators and the denominators of some branches' probabilities, times their parts' weights.

        `picks` takes the place of the model's probabilities for these branches.
        """
        mdp = self.table.problem.model.mdp
        if picks is None and self.picks is not None:
            picks = self.picks[:, branches]
        elif picks is None:
            picks = split(mdp.fractions)[:, mdp.probability_ids[self.transition[branches]]]
        weights = split(self.table.weights)[:, self.table.weight_ids[self.part[branches]]]
        numerators, denominators = weights * picks
        return numerators, denominators


def induce(table: Table) -> Induced:
    """Return the MDP that a table induces."""
    mdp = table.problem.model.mdp
    transition, offsets = spans(mdp.entry_offsets, table.choice)
    rows = offsets[table.part_offsets]
    source = np.repeat(table.owners, np.diff(rows))
    state = mdp.targets[transition]
    part = np.repeat(np.arange(len(table.choice)), np.diff(offsets))
    phase, memory, violates = phases.enter(
        table.problem, table.phase[source], table.memory[source], state, table.gives_up[part]
    )
    target = table.find(state, phase, memory)
    return Induced(
        table=table,
        rows=rows,
        source=source,
        target=target,
        state=state,
        phase=phase,
        memory=memory,
        violates=violates,
        part=part,
        transition=transition,
    )


def split(fractions: Sequence[Fraction]) -> Integers:
    """Return fractions as an array with a row of numerators and a row of denominators."""
    return np.array([[p.numerator for p in fractions], [p.denominator for p in fractions]], object)


def common_denominators(
    numerators: Integers, denominators: Integers, rows: Ints
) -> tuple[Integers, Integers]:
    """Bring each row's fractions to one denominator. Return the new numerators, and the denominator of each row."""
    common = np.lcm.reduceat(denominators, rows[:-1])
    return numerators * (np.repeat(common, np.diff(rows)) // denominators), common
