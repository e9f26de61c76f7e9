"""What the user says about the costs before learning begins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from prism_safe.learning.costs.bounds import cost_bounds
from prism_safe.learning.costs.confidence import RandomCosts
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.product.product import Product


@dataclass(frozen=True)
class CostKnowledge:
    """The options `cost_lower`, `cost_upper`, `cost_depends_on` and `confidence` of `learn`."""

    lower: float | str | None
    upper: float | str | None
    depends_on: Sequence[str] | None
    confidence: float | None

    def estimate(self, product: Product, *, is_simulated: bool) -> CostEstimate:
        """Return the estimate that learning starts from."""
        model, paid = product.problem.model, product.paid()
        bounds = cost_bounds(product.problem, self.lower, self.upper, paid)
        # Nothing says that an environment's costs ignore the successor.
        by_outcome = not is_simulated or model.outcome_rewards is not None
        # In one MDP, a choice's samples have the mean that counts. A nature that picks anew could shift it.
        may_shift = bool(model.mdp.ranges) and (self.confidence is None or product.problem.narrowing is None)
        if self.confidence is None:
            estimate = CostEstimate(model, bounds, self.depends_on, paid, by_outcome=by_outcome)
        else:
            estimate = RandomCosts(
                model, bounds, self.depends_on, paid, self.confidence, by_outcome=by_outcome and may_shift
            )
        if may_shift:
            estimate.check_even()
        return estimate
