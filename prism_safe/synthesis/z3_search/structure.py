"""The Boolean part of the encoding, shared by z3 and HiGHS.

Variable c says that choice c is allowed, and `choices + n` that node n is reached. Reaching the goal, and
being reached for real, are hard to state in advance: they come as cuts, when a solver's answer breaks them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.graph import components, having, reached
from prism_safe.numerics.reachability import attractor
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints, spans


class Clause(NamedTuple):
    """The clause that if all variables of `given` are true, so is one of `some`."""

    given: list[int]
    some: list[int]


@dataclass(frozen=True, eq=False)
class Structure:
    """The Boolean variables and the clauses of a task's encoding."""

    task: SynthesisTask

    @cached_property
    def nodes(self) -> Bools:
        """The nodes that the solver decides. In the others, whatever keeps the goal in reach is allowed."""
        g = self.task.graph
        return (g.safety_open | (g.before_goal & self.task.memoryless)) & reached(g, self.task.usable)

    @cached_property
    def choices(self) -> Bools:
        """The choices that the solver decides: the usable ones of its `nodes`."""
        return self.task.usable & self.nodes[self.task.graph.sources]

    def reach(self, node: int) -> int:
        """Return the variable which says that a node is reached."""
        return len(self.choices) + node

    def choices_of(self, node: int) -> list[int]:
        return [c for c in self.task.product.mdp.choices_of(node) if self.choices[c]]

    def completed(self, answer: Bools) -> Bools:
        """Return a solver's choices, together with the usable ones that it does not decide."""
        return np.where(self.choices, answer, self.task.usable)

    def shield_clauses(self) -> Iterator[Clause]:
        """Yield the clauses for constraint 2, for the nodes that each choice reaches, and for the restrictions."""
        g, reach = self.task.graph, self.reach
        decided, offsets, targets = self.nodes.tolist(), g.entry_offsets.tolist(), g.targets.tolist()
        if decided[g.initial]:
            yield Clause([], [reach(g.initial)])
        for node in np.flatnonzero(self.nodes).tolist():
            choices = self.choices_of(node)
            yield Clause([reach(node)], choices)
            for c in choices:
                entered = dict.fromkeys([node, *targets[offsets[c] : offsets[c + 1]]])
                yield from (Clause([c], [reach(other)]) for other in entered if decided[other])
        yield from self._rule_clauses()

    def _rule_clauses(self) -> Iterator[Clause]:
        """Yield the clauses for what `--require` and `--memoryless` ask of the nodes that are reached."""
        task, g = self.task, self.task.graph
        for c in np.flatnonzero(task.required & self.choices).tolist():
            yield Clause([self.reach(g.sources[c])], [c])
        if task.memoryless:
            copies: dict[int, list[int]] = {}
            for c in np.flatnonzero(self.nodes[g.sources]).tolist():
                copies.setdefault(task.product.units[c], []).append(c)
            for unit in copies.values():
                for c, other in permutations(unit, 2):
                    if self.choices[c]:
                        some = [other] if self.choices[other] else []
                        yield Clause([c, self.reach(g.sources[other])], some)

    def entry_clauses(self) -> Iterator[Clause]:
        """Yield the clauses that let a node count as reached only if some allowed choice enters it."""
        for node in np.flatnonzero(self.nodes)[1:]:
            yield self._entered(np.array([node]))

    def cuts(self, answer: Bools) -> list[Clause]:
        """Return clauses that every shield meets and a solver's answer does not."""
        g, allowed = self.task.graph, self.completed(answer)
        seen = reached(g, allowed)
        stuck = seen & g.before_goal & (attractor(g, allowed, allowed)[0] < 0)
        unseen = having(g, answer & self.choices) & ~seen
        if not stuck.any() and not unseen.any():
            return []
        cuts = []
        order, starts = components(g, allowed)
        for k in self.task.deadline.during(np.flatnonzero((stuck | unseen)[order[starts[:-1]]])):
            nodes = order[starts[k] : starts[k + 1]]
            clause = self._left(nodes) if stuck[nodes[0]] else self._entered(nodes)
            if not allowed[clause.some].any():
                cuts += [Clause([self.reach(node)], clause.some) for node in nodes[:20]]
        return cuts

    def exclusion(self, choices: Bools) -> Clause:
        """Return the clause that a shield does not allow all of these choices."""
        return Clause(np.flatnonzero(choices & self.choices).tolist(), [])

    def _left(self, nodes: Ints) -> Clause:
        """Return the clause that if the first of the nodes is reached, some allowed choice leaves the set."""
        g = self.task.graph
        choices = spans(g.choice_offsets, nodes)[0]
        entries, offsets = spans(g.entry_offsets, choices)
        leaves = np.logical_or.reduceat(~np.isin(g.targets[entries], nodes), offsets[:-1])
        return Clause([self.reach(nodes[0])], choices[leaves & self.choices[choices]].tolist())

    def _entered(self, nodes: Ints) -> Clause:
        """Return the clause that if the first of the nodes is reached, some allowed choice enters the set."""
        g = self.task.graph
        choices = np.unique(g.back_choices[spans(g.back_offsets, nodes)[0]])
        from_outside = self.choices[choices] & ~np.isin(g.sources[choices], nodes)
        return Clause([self.reach(nodes[0])], choices[from_outside].tolist())
