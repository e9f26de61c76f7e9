"""Which schedulers and shields are asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_safe.limits import Deadline
from prism_safe.mdp.arrays import Bools
from prism_safe.mdp.arrival import viable
from prism_safe.mdp.graph import Graph
from prism_safe.mdp.mixing import Mixed
from prism_safe.mdp.problem import Threshold
from prism_safe.mdp.product import Product


@dataclass(frozen=True, eq=False)
class Rules:
    """A shield allows only `permitted` choices, and the `required` ones in every node that it reaches."""

    product: Product
    permitted: Bools
    required: Bools
    memoryless: bool
    randomized: bool
    deadline: Deadline

    @property
    def graph(self) -> Graph:
        return self.product.graph

    @property
    def bound(self) -> Threshold:
        return self.product.problem.safety.bound

    @property
    def convex(self) -> bool:
        """Whether mixing two schedulers that meet the rules gives another, if mixes are allowed."""
        return not self.memoryless and not self.required.any()

    @cached_property
    def usable(self) -> Bools:
        """The choices that no argument from the graph alone rules out."""
        permitted = self.permitted & (self.graph.hits == 0) if self.bound.value == 0 else self.permitted
        return viable(self.graph, permitted, self.required)

    def closed(self, choices: Bools) -> Bools:
        """The choices, and all that a shield has to allow along with them."""
        choices = choices | self.required
        return self.product.tied(choices) if self.memoryless else choices

    def with_mixes(self, mixed: Mixed) -> Rules:
        required = np.zeros(mixed.product.mdp.choices, np.bool_)
        required[mixed.moved] = self.required
        return replace(self, product=mixed.product, permitted=mixed.mask(self.permitted), required=required)
