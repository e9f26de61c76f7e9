"""The scout: a second guide for episodes, which goes where the lower bound is still in doubt."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_safe.evidence.evidence import Evidence
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.numerics.graph import Graph, chosen, trimmed
from prism_safe.numerics.reachability import proper_policy
from prism_safe.numerics.tolerances import TINY
from prism_safe.numerics.visits import visits
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.support.arrays import Bools, Floats, Ints

_LEAST_SHARE = 0.1  # of the episodes that count steps, for the plan and for the scout


@dataclass(frozen=True, eq=False)
class Scout:
    """A policy on the product of a plan. It need not be safe, and is followed only as far as a shield allows."""

    plan: CertifiedScheduler
    policy: Ints

    @classmethod
    def beside(cls, plan: CertifiedScheduler, g: Graph, policy: Ints) -> Scout:
        """Return the scout that follows a policy of the graph `g`, to which the plan's product may have added mixes."""
        own, nodes = plan.solution.policy.copy(), np.flatnonzero(policy >= 0)
        own[nodes] = policy[nodes] - g.choice_offsets[nodes] + plan.task.graph.choice_offsets[nodes]
        return cls(plan, own)

    @cached_property
    def frequencies(self) -> Floats:
        """How often the policy takes each choice during an episode."""
        g, during = self.plan.task.graph, np.where(self.plan.product.paying, self.policy, np.int32(-1))
        return visits(g, during)[g.sources] * chosen(g, during)

    @cached_property
    def route(self) -> Ints:
        """The usable choices that the policy takes during an episode, the most frequent first."""
        choices = np.flatnonzero((self.frequencies > 0) & self.plan.task.usable)
        return choices[np.argsort(-self.frequencies[choices], kind="stable")]

    def inside(self, allowed: Bools) -> Ints:
        """Return a policy in a shield that arrives. It takes the scout's choices where it may, and else the plan's."""
        g = self.plan.task.graph
        preferred = np.where(np.append(allowed, False)[self.policy], self.policy, self.plan.solution.policy)
        return proper_policy(g, allowed, chosen(g, preferred))

    def share(self, evidence: Evidence) -> float:
        """Return the scout's share of the episodes that count steps: more, the wider the ranges are that it meets."""
        own, plans = (
            one._doubts(evidence).sum() for one in (self, replace(self, policy=self.plan.solution.policy))
        )
        return float(np.clip(own / (own + plans + TINY), _LEAST_SHARE, 1 - _LEAST_SHARE))

    def kept_from(self, allowed: Bools, estimate: CostEstimate, evidence: Evidence | None) -> Bools:
        """Return the choices that would show what a shield keeps the scout from seeing.

        Those are the ones of its route whose costs are unseen. Failing these, they are all that are tied to the one
        whose probabilities matter most.
        """
        product, g = self.plan.product, self.plan.task.graph
        is_cut_off = (
            (self.frequencies > 0) & (product.choice >= 0) & ~trimmed(g, chosen(g, self.policy) & allowed)
        )
        wanted, choices = np.zeros(len(estimate.paid), np.bool_), product.choice[is_cut_off]
        wanted[choices] = estimate.unseen(choices)
        if (
            not wanted.any()
            and evidence
            and (doubts := self._doubts(evidence)).any()
            and is_cut_off[doubts.argmax()]
        ):
            wanted = evidence.choice_classes == evidence.choice_classes[product.choice[doubts.argmax()]]
        return product.lift(wanted) & product.paying[g.sources]

    def _doubts(self, evidence: Evidence) -> Floats:
        """Return for each choice its frequency times the square of the width of its ranges."""
        return self.frequencies * np.append(evidence.widths(), 0.0)[self.plan.product.choice] ** 2
