"""Episodes on the model itself. Only here are the true costs known."""

from __future__ import annotations

import numpy as np

from prism_safe.learning.checkpoints.fingerprint import digest_of
from prism_safe.learning.checkpoints.journal import Journal
from prism_safe.learning.costs.confidence import RandomCosts
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.costs.samples import Samples
from prism_safe.learning.episodes.environments import ForeignCosts, Tally
from prism_safe.learning.episodes.qlearning import NO_OUTCOMES, Learner, simulate
from prism_safe.model.problem import Problem
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import Graph, row_sums
from prism_safe.numerics.tolerances import SAME_COST
from prism_safe.planning.certified import valued
from prism_safe.product.product import Product
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.limits import Deadline

_STEPS_AT_A_TIME = 3_000_000  # the steps between looks at the clock and at Ctrl-C


class Simulator:
    """The `Environment` that samples the model. It gives away the cost of a choice only when that is taken."""

    source, repeatable, step_work = "simulator", True, 15.0

    def __init__(
        self,
        problem: Problem,
        estimate: CostEstimate,
        noise: float = 0.0,
        probabilities: Floats | None = None,
    ) -> None:
        """Check the true costs against their bounds. A cost is drawn from within the share `noise` of its mean.

        `probabilities`, one for each transition, take the place of the model's. Other players move at random.
        """
        self._probabilities, self._planning_costs = probabilities, problem.planning_costs()
        if probabilities is not None:
            self.source = f"simulator of the system {digest_of(probabilities)[:8]}"
        self._estimate, self._costs, self._outcomes = estimate, problem.costs(), NO_OUTCOMES
        self._item_costs = problem.transition_costs() if estimate.by_outcome else self._costs
        # The latest product, the true costs of its choices, and a buffer for those that are seen first.
        self._mapped: tuple[Product, Floats, Ints] | None = None
        # Bounds that fail at a choice never taken would give a wrong optimum, so they are refused up front.
        lengths = np.diff(problem.model.mdp.entry_offsets)
        paid = np.flatnonzero(np.repeat(estimate.paid, lengths) if estimate.by_outcome else estimate.paid)
        estimate.check(paid, self._item_costs[paid])
        if not (estimate.by_outcome or estimate.is_random):
            return
        costs, samples = problem.transition_costs(), Samples.none(estimate.low)
        low, high = (np.repeat(bound, lengths) for bound in (estimate.bounds.lower, estimate.bounds.upper))
        spreads = np.maximum(np.minimum.reduce([noise * np.abs(costs), costs - low, high - costs]), 0)
        if isinstance(estimate, RandomCosts):
            paid = np.flatnonzero(np.repeat(estimate.paid, lengths))
            estimate.check_bounds(np.repeat(np.arange(len(lengths)), lengths)[paid], costs[paid])
            samples = estimate.samples
            self.source += f" with the costs and noise {digest_of(costs, spreads)[:8]}"
        self._outcomes = NO_OUTCOMES._replace(
            costs=costs, spreads=spreads, classes=estimate.transition_classes, samples=samples
        )

    def run(
        self, q: Learner, product: Product, episodes: int, steps: int, tally: Tally, deadline: Deadline
    ) -> None:
        if self._mapped is None or self._mapped[0] is not product:
            self._mapped = product, product.payments(self._costs), np.empty(len(q.unseen), np.int32)
            if len(self._outcomes.costs):
                offsets = product.problem.model.mdp.entry_offsets
                firsts = np.where(product.choice >= 0, offsets[product.choice], -1)
                self._outcomes = self._outcomes._replace(firsts=firsts)
        _, costs, newly_observed = self._mapped
        estimate, outcomes = self._estimate, self._outcomes
        g, end = self._as_simulated(product, product.episodes), tally.episodes + episodes
        is_fixed_by_outcome = estimate.by_outcome and not estimate.is_random
        while tally.episodes < end and tally.steps < steps:
            deadline.check()
            if is_fixed_by_outcome:
                outcomes = outcomes._replace(assumed=estimate.low.copy())
            world, numbers = (costs, outcomes), (tally.episodes, end)
            counts = np.zeros(0 if tally.counts is None else len(g.targets), np.int64)
            done, violations, taken, found = simulate(
                q, g, world, numbers, _STEPS_AT_A_TIME, (newly_observed, counts)
            )
            if tally.counts is not None:
                entries = np.flatnonzero(counts * (product.transitions >= 0))
                for transition, count in zip(
                    product.transitions[entries].tolist(), counts[entries].tolist(), strict=True
                ):
                    tally.counts[transition] += count
            items = product.choice[newly_observed[:found]]
            if is_fixed_by_outcome:
                is_new = (outcomes.samples.counts > 0) & (estimate.low < estimate.high)
                items = outcomes.samples.witnesses[is_new]
            tally.episodes += done
            tally.violations += violations
            tally.steps += taken
            tally.observed.choices += items.tolist()
            tally.observed.costs += self._item_costs[items].tolist()
            estimate.record(items, self._item_costs[items])

    def expect(self, journal: Journal) -> None:
        """Refuse a journal whose costs are not this simulator's. Random costs are told apart by `source` instead."""
        for entry in () if self._estimate.is_random else journal.entries:
            items, costs = self._estimate.items_of(entry.observed)
            if not np.allclose(self._item_costs[items], costs, rtol=SAME_COST, atol=0):
                raise ForeignCosts(
                    f"{journal.name} holds other costs than the model has; give a new file name"
                )

    def true_cost(self, product: Product, policy: Ints) -> float | None:
        if self._probabilities is None:
            task = SynthesisTask.unrestricted(product)
            return product.reduction.as_written(valued(task, policy, self._planning_costs).cost)
        g = self._as_simulated(product, product.graph)
        costs = np.maximum(row_sums(g, g.probabilities * product.entry_costs(self._planning_costs, 0)), 0)
        return product.reduction.as_written(evaluate(g, policy, costs).cost)

    def _as_simulated(self, product: Product, g: Graph) -> Graph:
        """Return a graph of the product with the probabilities that the episodes follow."""
        if self._probabilities is None:
            return g
        own = self._probabilities[product.transitions]
        return g._replace(probabilities=np.where(product.transitions >= 0, own, g.probabilities))
