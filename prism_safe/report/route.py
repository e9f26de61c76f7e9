"""Where a scheduler goes, cell by cell, as expected numbers in one episode."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.model.names import action_numbers
from prism_safe.numerics.graph import best_choices
from prism_safe.numerics.visits import visits
from prism_safe.report.grid import CELLS, Grid, totals
from prism_safe.support.arrays import Floats, spans


@dataclass(frozen=True, eq=False)
class Route:
    """The expected numbers of steps, moves and violations in one episode, for each cell of a grid."""

    steps: Floats  # the steps that the agent takes in each cell
    actions: dict[int, dict[str, float]]  # those steps by their actions, the most frequent first
    moves: Floats  # the moves from one cell to another, less those the other way
    violations: Floats  # the violations on entering each cell

    @classmethod
    def of(cls, scheduler: PermissiveScheduler, grid: Grid) -> Route:
        """Return the route of a scheduler, from its expected visits to each node.

        The probabilities are the product's own, so the other players of a game choose at random.
        """
        product, g = scheduler.product, scheduler.product.graph
        policy = best_choices(g, scheduler.allowed, np.zeros(len(g.sources)))
        policy[~g.before_goal & g.before_goal.any()] = -1
        frequencies = visits(g, policy)
        nodes = np.flatnonzero((frequencies > 0) & (np.append(product.choice, -1)[policy] >= 0))
        choices, frequencies = policy[nodes], frequencies[nodes]
        cells = grid.cells(product.state, product.memory)
        entries, rows = spans(g.entry_offsets, choices)
        sources, targets = np.repeat(nodes, np.diff(rows)), g.targets[entries]
        flows = np.repeat(frequencies, np.diff(rows)) * g.probabilities[entries]
        moves = np.bincount(cells[sources] * CELLS**2 + cells[targets], flows, CELLS**4).reshape(CELLS**2, -1)
        violates = np.zeros(len(flows), np.bool_)
        for view in product.views:
            violates |= view.graph.safety_open[sources] & view.graph.violated[targets]
        if (opposed := product.problem.model.opposed) is not None:  # their moves count, but are not its steps
            own = ~opposed[product.state[nodes]]
            nodes, choices, frequencies = nodes[own], choices[own], frequencies[own]
        names, numbers = action_numbers(product.problem.model)
        cell_actions = cells[nodes] * len(names) + numbers[product.choice[choices]]
        pairs, kinds = np.unique(cell_actions, return_inverse=True)
        counts = np.bincount(kinds, frequencies)
        actions: dict[int, dict[str, float]] = {}
        for kind in np.argsort(-counts, kind="stable"):
            cell, action = divmod(int(pairs[kind]), len(names))
            actions.setdefault(cell, {})[names[action]] = float(counts[kind])
        steps = totals(cells[nodes], frequencies)
        violations = totals(cells[targets], flows * violates)
        return cls(steps, actions, (moves - moves.T).astype(np.float64), violations)
