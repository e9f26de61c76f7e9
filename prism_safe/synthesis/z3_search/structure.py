"""The Boolean part of the encoding, shared by z3 and HiGHS.

Variable c says that choice c is allowed, and `choices + n` that node n is reached. Reaching the goal, and
being reached for real, are hard to state in advance: they come as cuts, when a solver's answer breaks them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.graph import components, reached
from prism_safe.numerics.reachability import attractor
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints, spans


class Clause(NamedTuple):
    """If all of `given` hold, so does one of `some`."""

    given: list[int]
    some: list[int]


@dataclass(frozen=True, eq=False)
class Structure:
    task: SynthesisTask

    @cached_property
    def nodes(self) -> Bools:
        """The nodes that the solver decides. In the others, whatever keeps the goal in reach is allowed."""
        g = self.task.graph
        return (g.safety_open | (g.before_goal & self.task.memoryless)) & reached(g, self.task.usable)

    @cached_property
    def choices(self) -> Bools:
        return self.task.usable & self.nodes[self.task.graph.sources]

    def reach(self, node: int) -> int:
        return len(self.choices) + node

    def choices_of(self, node: int) -> list[int]:
        return [c for c in self.task.product.mdp.choices_of(node) if self.choices[c]]

    def completed(self, answer: Bools) -> Bools:
        """A solver's choices, with those that it does not decide."""
        return np.where(self.choices, answer, self.task.usable)

    def shield_clauses(self) -> Iterator[Clause]:
        """Constraint 2 for reached nodes, what reaches them, and the restrictions."""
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
        """What `--require` and `--memoryless` ask of the nodes that are reached."""
        task, g = self.task, self.task.graph
        for c in np.flatnonzero(task.required & self.choices).tolist():
            yield Clause([self.reach(g.sources[c])], [c])
        if task.memoryless:
            copies: dict[int, list[int]] = {}
            for c in np.flatnonzero(self.nodes[g.sources]).tolist():
                copies.setdefault(task.product.units[c], []).append(c)
            for unit in copies.values():
                for c, other in (
                    (c, other) for c in unit for other in unit if c != other and self.choices[c]
                ):
                    yield Clause([c, self.reach(g.sources[other])], [other] if self.choices[other] else [])

    def entry_clauses(self) -> Iterator[Clause]:
        """A node counts as reached only if some allowed choice enters it."""
        for node in np.flatnonzero(self.nodes)[1:]:
            yield self._entered(np.array([node]))

    def cuts(self, answer: Bools) -> list[Clause]:
        """Clauses that every shield meets and the answer does not."""
        g, allowed = self.task.graph, self.completed(answer)
        seen = reached(g, allowed)
        stuck = seen & g.before_goal & (attractor(g, allowed, allowed)[0] < 0)
        claimed = np.bincount(g.sources[answer & self.choices], minlength=len(seen)) > 0
        unseen = claimed & ~seen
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
        """No later shield allows all of these."""
        return Clause(np.flatnonzero(choices & self.choices).tolist(), [])

    def _left(self, nodes: Ints) -> Clause:
        g = self.task.graph
        choices = spans(g.choice_offsets, nodes)[0]
        entries, offsets = spans(g.entry_offsets, choices)
        leaves = np.logical_or.reduceat(~np.isin(g.targets[entries], nodes), offsets[:-1])
        return Clause([self.reach(nodes[0])], choices[leaves & self.choices[choices]].tolist())

    def _entered(self, nodes: Ints) -> Clause:
        g = self.task.graph
        choices = np.unique(g.back_choices[spans(g.back_offsets, nodes)[0]])
        from_outside = self.choices[choices] & ~np.isin(g.sources[choices], nodes)
        return Clause([self.reach(nodes[0])], choices[from_outside].tolist())
