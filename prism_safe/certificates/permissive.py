"""A safe permissive scheduler. With one choice in each node it is a plain scheduler."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_safe.certificates.certificate import Certificate
from prism_safe.numerics.graph import reached
from prism_safe.product.product import START, Product
from prism_safe.support.arrays import Bools

Distribution = tuple[tuple[int, Fraction], ...]  # choices of the model, with their weights


@dataclass(frozen=True)
class ShieldFacts:
    """The worst risk that a shield admits, and counts over the states that it reaches in phase 0."""

    risk: float
    reachable_states: int
    allowed_choices: int
    enabled_choices: int
    locally_maximal: bool
    synthesis: str
    most_permissive: bool | None = None


@dataclass(frozen=True, eq=False)
class PermissiveScheduler:
    """Definitions 4 and 6: the choices allowed in the nodes that they reach, and the proof of their safety."""

    product: Product
    allowed: Bools
    certificate: Certificate
    locally_maximal: bool = False
    engine: str = "numeric"
    most_permissive: bool | None = None  # for the engines that look for that

    @cached_property
    def facts(self) -> ShieldFacts:
        """A mix counts neither as an allowed nor as an enabled choice."""
        nodes = self.covered & (self.product.phase == START)
        enabled = nodes[self.product.mdp.sources] & (self.product.choice >= 0)
        return ShieldFacts(
            risk=float(self.certificate.risk),
            reachable_states=int(nodes.sum()),
            allowed_choices=int((enabled & self.allowed).sum()),
            enabled_choices=int(enabled.sum()),
            locally_maximal=self.locally_maximal,
            synthesis=self.engine,
            most_permissive=self.most_permissive,
        )

    @cached_property
    def covered(self) -> Bools:
        """The nodes that it reaches and in which something is left to decide, auxiliary ones aside."""
        nodes = reached(self.product.graph, self.allowed) & (np.diff(self.product.mdp.choice_offsets) > 0)
        nodes[self.product.plain :] = False
        return nodes

    def distributions(self, node: int) -> Iterator[Distribution]:
        """What it allows in a node: single choices, and mixes."""
        mdp, choice = self.product.mdp, self.product.choice
        for c in mdp.choices_of(node):
            if self.allowed[c] and choice[c] >= 0:
                yield ((int(choice[c]), Fraction(1)),)
            elif self.allowed[c]:
                yield tuple(
                    (int(choice[mdp.choice_offsets[part]]), weight) for part, weight in mdp.successors(c)
                )
