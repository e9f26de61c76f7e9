"""A safe permissive scheduler. With one choice in each node it is a plain scheduler."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_safe.mdp.arrays import Bools
from prism_safe.mdp.certificate import Certificate
from prism_safe.mdp.graph import reached
from prism_safe.mdp.product import Product

Distribution = tuple[tuple[int, Fraction], ...]  # choices of the model, with their weights


@dataclass(frozen=True, eq=False)
class PermissiveScheduler:
    """The choices allowed in exactly the nodes that they reach, with the proof that they are safe."""

    product: Product
    allowed: Bools
    certificate: Certificate

    @cached_property
    def covered(self) -> Bools:
        """The nodes that it reaches and in which something is left to decide, auxiliary ones aside."""
        nodes = reached(self.product.graph, self.allowed) & (np.diff(self.product.mdp.groups) > 0)
        nodes[self.product.plain :] = False
        return nodes

    def distributions(self, node: int) -> Iterator[Distribution]:
        """What it allows in a node: single choices, and mixes."""
        mdp, choice = self.product.mdp, self.product.choice
        for c in mdp.choices_of(node):
            if self.allowed[c] and choice[c] >= 0:
                yield ((int(choice[c]), Fraction(1)),)
            elif self.allowed[c]:
                yield tuple((int(choice[mdp.groups[part]]), weight) for part, weight in mdp.successors(c))
