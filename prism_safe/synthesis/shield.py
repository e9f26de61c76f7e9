"""A certified shield, and what is known about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from prism_safe.mdp.completion import Completed
from prism_safe.mdp.permissive import PermissiveScheduler
from prism_safe.mdp.product import START
from prism_safe.mdp.rules import Rules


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
class Synthesised:
    scheduler: PermissiveScheduler
    locally_maximal: bool
    engine: str
    most_permissive: bool | None = None  # for the engines that look for that

    @cached_property
    def facts(self) -> ShieldFacts:
        """A mix counts neither as an allowed nor as an enabled choice."""
        product = self.scheduler.product
        nodes = self.scheduler.covered & (product.phase == START)
        enabled = nodes[product.mdp.sources] & (product.choice >= 0)
        return ShieldFacts(
            risk=float(self.scheduler.certificate.risk),
            reachable_states=int(nodes.sum()),
            allowed_choices=int((enabled & self.scheduler.allowed).sum()),
            enabled_choices=int(enabled.sum()),
            locally_maximal=self.locally_maximal,
            synthesis=self.engine,
            most_permissive=self.most_permissive,
        )


def certified(rules: Rules, shield: Completed) -> PermissiveScheduler:
    if shield.certificate is None:
        raise AssertionError("a shield has no certificate")
    return PermissiveScheduler(rules.product, shield.allowed, shield.certificate)
