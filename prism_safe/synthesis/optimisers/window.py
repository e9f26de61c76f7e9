"""The program for a few nodes of a shield, while the other nodes keep their choices and their risks.

What the window does to the initial risk is known to first order only, so its solutions are proposals.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import chosen, reached
from prism_safe.numerics.reachability import attractor
from prism_safe.numerics.tolerances import SAME_VALUE
from prism_safe.numerics.visits import visits
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints, spans
from prism_safe.synthesis.completion.completer import ShieldDraft
from prism_safe.synthesis.optimisers.program import Inequality, Number, Program
from prism_safe.synthesis.z3_search.structure import Clause


class Surroundings:
    """A shield and its worst scheduler, whose visits say what a rise in each node adds to the initial risk."""

    def __init__(self, task: SynthesisTask, shield: ShieldDraft, least_risks: Floats) -> None:
        g = task.graph
        self.allowed, self.risks, self.least_risks = shield.allowed, shield.risks[0], least_risks
        self.seen = reached(g, shield.allowed)
        # A node that a window newly leads to would get the choice of the policy.
        self.held = shield.allowed | (chosen(g, shield.policy) & ~self.seen[g.sources])
        self.ahead = next_values(g, self.risks)
        riskiest = self.held & (self.ahead >= self.risks[g.sources] * (1 - SAME_VALUE))
        # Among ties, the worst scheduler must not go round in circles.
        self.worst = attractor(g._replace(before_goal=g.safety_open), riskiest, riskiest)[0]
        self.visits = visits(g, self.worst)


@dataclass(frozen=True, eq=False)
class Window(Program):
    """The program for the nodes `inside`, while the shield `around` them stays as it is."""

    around: Surroundings
    inside: Bools

    exact = False

    @cached_property
    def nodes(self) -> Bools:
        return self.inside

    def completed(self, answer: Bools) -> Bools:
        dropped = self.task.tied(self.choices & self.around.allowed & ~answer)
        return (self.around.allowed & ~dropped) | (self.choices & answer)

    def gains(self) -> dict[int, int]:
        """Return each variable's gain. A node that only the window leads to gains the choices that it holds."""
        counted, choices_of = self.around.held & self.task.product.counted, self.task.product.mdp.choices_of
        exits = {self.reach(node): int(counted[choices_of(node)].sum()) for node in self._exits}
        return super().gains() | {variable: gain for variable, gain in exits.items() if gain}

    def prices(self) -> dict[int, float]:
        """Return how often the worst scheduler enters the window at each node."""
        g = self.task.graph
        prices = defaultdict(float, {g.initial: 1.0})
        for c in self.task.deadline.during(self._entering[self._taken].tolist()):
            for target, p in self.task.product.mdp.successors(c):
                prices[target] += float(self.around.visits[g.sources[c]] * p)
        return {node: price for node, price in prices.items() if self.inside[node] and g.safety_open[node]}

    def ranges(self) -> dict[int, tuple[float, float]]:
        """Return narrow ranges for the risks, which make the solvers much quicker.

        They leave room for each choice that the bound could pay for.
        """
        around, bound = self.around, float(self.task.bound.value)
        ranges = {}
        for node in super().ranges():
            risk, ahead = around.risks[node], around.ahead[self.choices_of(node)]
            affordable = ahead[(around.visits[node] > 0) & (around.visits[node] * ahead <= bound)]
            greatest = risk + max(risk + bound, affordable.max(initial=0))
            ranges[node] = min(around.least_risks[node], risk), min(1.0, greatest)
        return ranges

    def entry_clauses(self) -> Iterator[Clause]:
        for node in [*np.flatnonzero(self.inside).tolist(), *self._exits]:
            yield Clause([], [self.reach(node)]) if self._kept(node) else self._entered(np.array([node]))

    def _bounds(self) -> Iterator[Inequality]:
        """Yield the inequalities that stand in for the bound on the initial risk.

        The worst scheduler's ways into the window share what is left below the bound, and no other way in may become
        the worst.
        """
        g, risks, prices = self.task.graph, self.around.risks, self.prices()
        now = sum(price * risks[node] for node, price in prices.items())
        spare = max(0.0, float(self.task.bound.value) - risks[g.initial])
        yield Inequality(dict(prices), 0, limit=now * (1 + SAME_VALUE) + spare)
        for c in self._entering[~self._taken].tolist():
            yield self._bellman(c)._replace(limit=SAME_VALUE * risks[g.sources[c]])

    def _fixed_risk(self, node: int) -> Number:
        return float(self.around.risks[node])

    @cached_property
    def _entering(self) -> Ints:
        """The allowed choices that lead into the window."""
        g = self.task.graph
        nodes = np.flatnonzero(self.inside & g.safety_open)
        choices = np.unique(g.back_choices[spans(g.back_offsets, nodes)[0]])
        return choices[self.around.allowed[choices] & ~self.inside[g.sources[choices]]]

    @cached_property
    def _taken(self) -> Bools:
        """A mask over `_entering` of the choices that the worst scheduler takes."""
        sources = self.task.graph.sources[self._entering]
        return (self.around.worst[sources] == self._entering) & (self.around.visits[sources] > 0)

    @cached_property
    def _exits(self) -> list[int]:
        """The nodes outside that are reached only if the window leads to them."""
        g = self.task.graph
        targets = np.unique(g.targets[spans(g.entry_offsets, np.flatnonzero(self.choices))[0]])
        return [node for node in targets[~self.inside[targets]].tolist() if not self._kept(node)]

    def _kept(self, node: int) -> bool:
        """Return whether a node is entered whatever the window allows."""
        g = self.task.graph
        choices = g.back_choices[g.back_offsets[node] : g.back_offsets[node + 1]]
        outside = ~self.inside[g.sources[choices]] & (g.sources[choices] != node)
        return node == g.initial or bool((self.around.allowed[choices] & outside).any())
