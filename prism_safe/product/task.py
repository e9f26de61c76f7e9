"""Which schedulers and shields are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from prism_safe.model.problem import Threshold
from prism_safe.numerics.graph import Graph
from prism_safe.numerics.reachability import prob1e_choices
from prism_safe.product.mixing import Mixed
from prism_safe.product.product import Product
from prism_safe.product.restrictions import Restriction
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import NEVER, Deadline


@dataclass(frozen=True, eq=False)
class SynthesisTask:
    """A shield allows only `permitted` choices, and the `required` ones in every node that it reaches."""

    product: Product
    permitted: Bools
    required: Bools
    restrictions: tuple[Restriction, ...] = ()  # from which those two were made
    memoryless: bool = False
    randomized: bool = False
    deadline: Deadline = NEVER

    @classmethod
    def unrestricted(cls, product: Product, **options: Any) -> SynthesisTask:
        everything = np.ones(product.mdp.choices, np.bool_)
        return cls(product, everything, ~everything, **options)

    @property
    def graph(self) -> Graph:
        return self.product.graph

    @property
    def bound(self) -> Threshold:
        return self.product.problem.safety.bound

    @property
    def convex(self) -> bool:
        """Whether mixing two schedulers that meet the task gives another, if mixes are allowed."""
        return not self.memoryless and not self.required.any()

    @cached_property
    def usable(self) -> Bools:
        """The choices that no argument from the graph alone rules out."""
        permitted = (
            self.permitted & (self.graph.violation_probability == 0)
            if self.bound.value == 0
            else self.permitted
        )
        return prob1e_choices(self.graph, permitted, self.required)

    def closed(self, choices: Bools) -> Bools:
        """The choices, and all that a shield has to allow along with them."""
        choices = choices | self.required
        return self.product.tied(choices) if self.memoryless else choices

    def restricted(self, restrictions: Sequence[Restriction]) -> SynthesisTask:
        """The same task with these restrictions in place of its own."""
        required, forbidden = (np.zeros(self.product.mdp.choices, np.bool_) for _ in range(2))
        for restriction in restrictions:
            (required if restriction.required else forbidden)[self.product.lift(restriction.choices)] = True
        return replace(self, permitted=~forbidden, required=required, restrictions=tuple(restrictions))

    def with_mixes(self, mixed: Mixed) -> SynthesisTask:
        required = np.zeros(mixed.product.mdp.choices, np.bool_)
        required[mixed.moved] = self.required
        return replace(self, product=mixed.product, permitted=mixed.mask(self.permitted), required=required)
