"""Which schedulers and shields are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.model.problem import Problem, Safety, Threshold
from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.graph import Graph, reached, trimmed
from prism_safe.numerics.reachability import arrives, prob1e_choices
from prism_safe.numerics.strategy_iteration import policy_risks
from prism_safe.product.mixing import Mixed
from prism_safe.product.product import Product
from prism_safe.product.restrictions import Restriction
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import NEVER, Deadline


@dataclass(frozen=True, eq=False)
class SynthesisTask:
    """A product with the class of schedulers and shields that are asked for.

    A shield allows only `permitted` choices, and the `required` ones in every node that it reaches.
    """

    product: Product
    permitted: Bools
    required: Bools
    restrictions: tuple[Restriction, ...] = ()  # the options from which `permitted` and `required` were made
    memoryless: bool = False
    randomized: bool = False
    deadline: Deadline = NEVER

    @classmethod
    def unrestricted(cls, product: Product, **options: Any) -> SynthesisTask:
        """Return the task that permits every choice and requires none. `options` are further fields."""
        everything = np.ones(product.mdp.choices, np.bool_)
        return cls(product, everything, ~everything, **options)

    @property
    def graph(self) -> Graph:
        return self.product.graph

    @property
    def bound(self) -> Threshold:
        """The bound of this view's constraint."""
        return self.product.bound

    @cached_property
    def views(self) -> tuple[SynthesisTask, ...]:
        """One task for each constraint alone, on the same nodes and with the same `usable` choices."""
        views = [self if one is self.product else replace(self, product=one) for one in self.product.views]
        for view in views:
            vars(view)["usable"] = self.usable
        return tuple(views)

    @property
    def is_joint(self) -> bool:
        """Whether several constraints have to be kept at once, so that no choice may be the safest for all."""
        return len(self.product.views) > 1

    @property
    def has_one_risk(self) -> bool:
        """Whether the one constraint is on a probability, as in the paper."""
        return len(self.product.views) == 1 and isinstance(self.product.constraint, Safety)

    @property
    def convex(self) -> bool:
        """Whether mixing two schedulers that meet the task gives another, if mixes are allowed."""
        return not self.memoryless and not self.required.any()

    def giving_up_only_at(self, choices: Bools) -> SynthesisTask:
        """Return the task that permits giving up only at a plan's `choices`, as an agent cannot choose to give up."""
        if not self.product.may_give_up:
            return self
        return replace(self, permitted=self.permitted & (choices | ~self.product.gives_up))

    @cached_property
    def usable(self) -> Bools:
        """The choices that no argument from the graph alone rules out."""
        permitted = self.permitted
        for view in self.product.views:
            if view.bound.value == 0:
                permitted = permitted & (view.graph.violation_probability == 0)
        return prob1e_choices(self.graph, permitted, self.required)

    def rises(self, risks: Floats) -> Floats:
        """Return the most by which each choice would raise one of its node's risks, as a share of that risk's bound.

        `risks` has a row for each constraint.
        """
        graphs = [view.graph for view in self.product.views]
        shares = [
            np.where(g.safety_open[g.sources], next_risks(g, row) - row[g.sources], -np.inf) / scale
            for g, scale, row in zip(graphs, self.scales, risks, strict=True)
        ]
        return np.max(shares, axis=0) if shares else np.zeros(len(self.permitted))

    def risks(self, policy: Ints) -> Floats:
        """Return a policy's risk from each node, in a row for each constraint."""
        rows = [policy_risks(view.graph, policy) for view in self.product.views]
        return np.array(rows).reshape(len(rows), len(policy))

    @cached_property
    def scales(self) -> Floats:
        """Each constraint's bound, or 1 where that is 0. Dividing by these makes different risks comparable."""
        return np.array([float(view.bound.value) or 1.0 for view in self.product.views])

    @cached_property
    def room(self) -> Floats:
        """Each constraint's bound, less 1 if the initial node already violates the constraint."""
        return np.array([float(v.bound.value - int(v.graph.violated[v.graph.initial])) for v in self.views])

    def tied(self, choices: Bools) -> Bools:
        """Return the choices, and for a memoryless scheduler also their copies in the other phases."""
        if not self.memoryless:
            return choices
        is_taken = np.zeros(len(choices), np.bool_)
        is_taken[self.product.units[choices]] = True
        return is_taken[self.product.units]

    def tied_within(self, choices: Bools) -> Bools:
        """Return those of the choices that are tied to none outside them."""
        return ~self.tied(~choices)

    def breaks_ties(self, allowed: Bools) -> bool:
        """Return whether a node that some choices reach lacks a choice that is tied to them."""
        return self.memoryless and bool((trimmed(self.graph, self.tied(allowed)) & ~allowed).any())

    def fits(self, allowed: Bools) -> bool:
        """Return whether a shield keeps the restrictions and the ties, and always leaves a way to the goal."""
        g = self.graph
        nodes = reached(g, allowed)
        taken = allowed & nodes[g.sources]
        is_restricted = (
            not (taken & ~self.permitted).any() and not (self.required & nodes[g.sources] & ~taken).any()
        )
        return is_restricted and arrives(g, taken) and not self.breaks_ties(taken)

    def untied(self) -> SynthesisTask:
        """Return the task for schedulers that may choose differently in each phase."""
        return replace(self, memoryless=False)

    def closed(self, choices: Bools) -> Bools:
        """Return the choices, and all that a shield has to allow along with them."""
        return self.tied(choices | self.required)

    def restricted(self, restrictions: Sequence[Restriction]) -> SynthesisTask:
        """Return the task with these restrictions in place of its own."""
        required, forbidden = (np.zeros(self.product.mdp.choices, np.bool_) for _ in range(2))
        for restriction in restrictions:
            (required if restriction.required else forbidden)[self.product.lift(restriction.choices)] = True
        required &= ~self.product.gives_up
        return replace(self, permitted=~forbidden, required=required, restrictions=tuple(restrictions))

    def restated(self, problem: Problem) -> SynthesisTask:
        """Return the task for a problem that differs only in its bounds and in the ranges of its probabilities."""
        return replace(self, product=self.product.restated(problem))

    def with_mixes(self, mixed: Mixed) -> SynthesisTask:
        """Return the task on a product with mixes, all of which are permitted and none required."""
        required = np.zeros(mixed.product.mdp.choices, np.bool_)
        required[mixed.moved] = self.required
        return replace(self, product=mixed.product, permitted=mixed.mask(self.permitted), required=required)
