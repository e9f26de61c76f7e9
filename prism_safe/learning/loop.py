"""The loop of the paper's Section 4 and Figure 4, which its Theorem 1 shows to be sound and complete.

It looks for the cheapest safe scheduler while the costs are unknown. Episodes run only inside certified shields, and
the optimum lies between the run's lower and upper bound at every moment.
"""

from __future__ import annotations

from typing import Protocol

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.episodes.deployment import Deployment
from prism_safe.learning.run import Run
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.support.arrays import Floats


class Method(Protocol):
    """How shields are proposed and the optimum is bounded from below."""

    @property
    def multipliers(self) -> Floats | None:
        """The price of each risk in the latest plan, if the method has such prices."""

    def shield_around(self, plan: CertifiedScheduler) -> PermissiveScheduler:
        """Return a shield that allows a scheduler."""

    def next_deployment(self) -> Deployment | None:
        """Return the next shield to deploy with its plan, or None if looking for one has decided the run."""

    def raise_lower_bound(self) -> None:
        """Plan with unseen costs at their lower bounds, and raise the run's lower bound to what that proves."""


def learn_safely(run: Run, method: Method) -> None:
    """Deploy shields until the run is decided. A limit raises `LimitReached`, and leaves the run valid."""
    method.raise_lower_bound()
    while not run.decided:  # step 4: κ is met or refuted, or the bounds have met
        deployment = method.next_deployment()  # step 1: a safe permissive scheduler
        if deployment is not None:
            run.explore(deployment)  # step 2: learn inside it, which refines the costs and the upper bound
            method.raise_lower_bound()  # step 3: with unseen costs at their lower bounds
            run.report()
