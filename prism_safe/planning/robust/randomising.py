"""Randomised schedulers against nature, by sequential linear programming.

A linear program says in which shares a few choices should be switched, with the effects taken to first order. The mix
is then evaluated, and the program is solved again with each bound moved by what the first order missed.

That fails where nature answers a switch with other picks. So a second search takes only switches that save cost, of
which no mix can cost more, and shortens the step until it is safe.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from prism_safe.numerics.graph import chosen
from prism_safe.numerics.strategy_iteration import Play
from prism_safe.numerics.tolerances import BOUND_RESERVE, MIX_SHORTFALL, NOISE
from prism_safe.planning.heuristics.exchanges import promising
from prism_safe.planning.lagrangian.linear import LinearSolver, Solved
from prism_safe.planning.lagrangian.randomising import with_flows
from prism_safe.product.mixing import WEIGHT_DECIMALS
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints

_CORRECTIONS = 12  # the most mixes that one search evaluates


def mixes_near(
    task: SynthesisTask, solver: LinearSolver, play: Play, mask: Bools, effects: Floats, multipliers: Floats
) -> Iterator[tuple[SynthesisTask, Ints]]:
    """Yield randomised policies near a play that look safe, each after the task that has its mixes.

    `effects` has a row for the cost and one for each risk, with the change that a switch to each choice would make.
    """
    offers = np.flatnonzero(mask & ~chosen(task.graph, play.policy))
    for search, among in (_corrected, offers), (_shortened, offers[effects[0, offers] < 0]):
        if len(best := among[promising(effects[:, among], multipliers, task.scales)]):
            yield from search(_Switches(task, solver, play, best, effects[:, best]))


class _Switches:
    """Some choices to which a play may switch in part. Risks and their slack are shares of the bounds."""

    def __init__(
        self, task: SynthesisTask, solver: LinearSolver, play: Play, offers: Ints, effects: Floats
    ) -> None:
        self.task, self._solver, self._policy, self._offers = task, solver, play.policy, offers
        self.risks = effects[1:] / task.scales[:, None]
        slack = (task.room - play.totals[1:]) / task.scales
        # A mix that met its bound exactly would miss a strict one, and leave no room for a certificate.
        self.slack = slack - np.clip(slack, 0, BOUND_RESERVE)
        self._savings = effects[0] / (np.abs(effects[0]).max() or 1.0)

    def cheapest(self, slack: Floats) -> Solved | None:
        """Return the shares of the switches that save most within some slack, to first order."""
        nodes = self.task.graph.sources[self._offers]
        in_node = nodes == np.unique(nodes)[:, None]
        rows, most = np.vstack([self.risks, in_node]), np.append(slack, np.ones(len(in_node)))
        return self._solver.minimise(self._savings, rows, np.full(len(rows), -np.inf), most)

    def mixed(self, shares: Floats) -> tuple[tuple[SynthesisTask, Ints], Floats]:
        """Return the policy that switches in these shares, after its task; and by how much it misses each bound."""
        task, g = self.task, self.task.graph
        flows = chosen(g, self._policy).astype(np.float64)
        flows[self._offers] = shares
        np.subtract.at(flows, self._policy[g.sources[self._offers]], shares)
        mixed, policy = with_flows(task, self._policy, np.where(flows > NOISE, flows, 0), WEIGHT_DECIMALS)
        initial = [int(view.graph.violated[g.initial]) for view in task.views]
        return (mixed, policy), (mixed.risks(policy)[:, g.initial] - initial - task.room) / task.scales


def _corrected(switches: _Switches) -> Iterator[tuple[SynthesisTask, Ints]]:
    """Yield the safe ones among the program's mixes, whose bounds are corrected after each."""
    task, slack = switches.task, switches.slack
    for number in task.deadline.during(range(_CORRECTIONS)):
        if (solved := switches.cheapest(slack)) is None:
            return
        mix, excess = switches.mixed(solved.values)
        is_binding = solved.prices[: len(slack)] > 0
        if (excess <= 0).all():
            yield mix
            if (excess[is_binding] > -MIX_SHORTFALL).all():
                return
        # Each correction aims a little further inside, so that the last ones are sure to get there.
        reserve = (
            min(BOUND_RESERVE * 10**number, MIX_SHORTFALL / 2) + np.maximum(excess, 0) * number / _CORRECTIONS
        )
        slack = np.where(task.room > 0, switches.risks @ solved.values - excess - reserve, slack)


def _shortened(switches: _Switches) -> Iterator[tuple[SynthesisTask, Ints]]:
    """Yield the longest step towards the program's mix that bisection finds safe."""
    if (solved := switches.cheapest(switches.slack)) is None or not solved.values.any():
        return
    found, low, high, length = None, 0.0, 1.0, 1.0
    for _ in switches.task.deadline.during(range(_CORRECTIONS)):
        mix, excess = switches.mixed(length * solved.values)
        found, low, high = (mix, length, high) if (excess <= 0).all() else (found, low, length)
        if low == high:
            break
        length = (low + high) / 2
    if found:
        yield found
