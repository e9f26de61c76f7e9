"""A safe permissive scheduler. With one choice in each node it is a plain scheduler."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_safe.certificates.certificate import Certificates
from prism_safe.numerics.graph import reached
from prism_safe.product.product import START, Product
from prism_safe.support.arrays import Bools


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
    """A shield: the choices allowed in the nodes that they reach, with a proof of safety (Definitions 4 and 6)."""

    product: Product
    allowed: Bools
    certificates: Certificates
    locally_maximal: bool = False
    engine: str = "numeric"
    most_permissive: bool | None = None  # None unless the engine maximises the number of choices

    def allows(self, other: PermissiveScheduler) -> bool:
        """Return whether this shield allows all choices of another. Shields on different products never do."""
        return other.product is self.product and not (other.allowed & ~self.allowed).any()

    @cached_property
    def facts(self) -> ShieldFacts:
        """The shield's risk and counts. A mix counts neither as an allowed nor as an enabled choice."""
        nodes = self.covered & (self.product.phase == START) & ~self.product.opposed
        enabled = nodes[self.product.mdp.sources] & self.product.counted & (self.product.choice >= 0)
        return ShieldFacts(
            risk=self.product.problem.first_risk([one.risk for one in self.certificates]) or 0.0,
            reachable_states=int(nodes.sum()),
            allowed_choices=int((enabled & self.allowed).sum()),
            enabled_choices=int(enabled.sum()),
            locally_maximal=self.locally_maximal,
            synthesis=self.engine,
            most_permissive=self.most_permissive,
        )

    @cached_property
    def covered(self) -> Bools:
        """The nodes that the shield reaches and in which something is left to decide, auxiliary ones aside."""
        nodes = reached(self.product.graph, self.allowed) & (np.diff(self.product.mdp.choice_offsets) > 0)
        return nodes & ~self.product.auxiliary
