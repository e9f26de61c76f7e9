"""The best scheduler so far, and the ways in which the relaxation's policies are turned into better ones."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from prism_safe.certificates.exact import BRIEF_WORK, WORK
from prism_safe.certificates.policies import looks_safe
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.policy_iteration import PolicyIteration, cheapest
from prism_safe.numerics.tolerances import FALLBACK_WEIGHTS, LEAST_IMPROVEMENT, NOISE
from prism_safe.planning.best import BestScheduler
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.heuristics.exchanges import exchanges
from prism_safe.planning.heuristics.rounding import greedy_rounding, in_class, with_choices
from prism_safe.planning.lagrangian.columns import ColumnGeneration
from prism_safe.planning.lagrangian.linear import LinearSolver
from prism_safe.planning.lagrangian.randomising import column_mixtures, mixtures
from prism_safe.planning.lagrangian.relaxation import Pivot, Relaxation, weighted_costs
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints

_FITTING_COLUMNS = 2  # how many of the cheapest columns that keep all bounds are offered
_SAFER_POLICIES = 16  # the most policies that are priced in search of a first scheduler


def safest_policies(task: SynthesisTask, hint: Ints | None) -> Iterator[Ints]:
    """Yield policies that keep the risks low, with ever less weight on being quick."""
    g = task.product.joint
    steps = g.before_goal[g.sources].astype(np.float64)
    for weight in FALLBACK_WEIGHTS:
        costs = weighted_costs(task, steps, weight / task.scales)
        yield (hint := cheapest(g, task.usable, costs, hint, task.deadline).policy)


class Incumbent(BestScheduler):
    """The best scheduler so far for exact probabilities, and the heuristics that try to replace it."""

    def __init__(
        self, task: SynthesisTask, model_costs: Floats, start: CertifiedScheduler | None, toll: float = 0.0
    ) -> None:
        super().__init__(task, model_costs, start, toll)
        self.costs = task.product.costs(model_costs, toll)
        self._rounded: set[tuple[float, float]] = set()  # cost and risk of the policies already rounded

    def secure(self, safe: PolicyValues) -> None:
        """Certify a policy that looks safe if there is no scheduler yet, so that a limit finds one at hand."""
        if self.best is None and not self._task.required.any():
            self.offer(self._task, self._in_class(safe), BRIEF_WORK)

    def fall_back(self, hint: Ints) -> None:
        """Try the safest policies, which have the most room for a certificate, until there is a scheduler."""
        for policy in safest_policies(self._task, hint) if self.best is None else ():
            self.consider(policy)
            if self.best is not None:
                return

    def round(
        self, optimiser: PolicyIteration, safe: PolicyValues, pivot: Pivot | None, enough: float
    ) -> None:
        """Make schedulers of the task's class from a safe policy, until one costs no more than `enough`."""
        task, start = self._task, self._in_class(safe)
        if self.upper <= enough or math.isinf(start.cost) or not (start is safe or looks_safe(task, start)):
            return
        if task.randomized and pivot and enough < start.cost and (task.convex or start.cost <= self.upper):
            unsafe = with_choices(task, start.policy, pivot.unsafe[pivot.node : pivot.node + 1])
            if (unsafe != start.policy).any():
                self._offer_mixes(mixtures(task, start, unsafe), BRIEF_WORK)
        if (start.cost, start.risk) in self._rounded:  # branching mostly changes only the unsafe policy
            return
        self._rounded.add((start.cost, start.risk))
        if self.upper > enough and not self.offer(task, greedy_rounding(task, optimiser, start, enough)):
            self.offer(task, start)

    def round_columns(
        self,
        generation: ColumnGeneration,
        optimiser: PolicyIteration,
        relaxed: Relaxation,
        enough: float,
        *,
        thorough: bool,
    ) -> None:
        """Make schedulers of the task's class from the master's columns, until one costs no more than `enough`.

        Only a `thorough` call also tries the slow means: exchanges, safer policies, and mixes for a non-convex task.
        """
        task, room = self._task, self._task.room + NOISE * self._task.scales
        fitting = [column for column in relaxed.columns if (column.risks <= room).all()]
        for column in sorted(fitting, key=lambda column: column.cost)[:_FITTING_COLUMNS]:
            if column.cost < self.upper * (1 - LEAST_IMPROVEMENT):
                self.consider(column.policy)
        if task.randomized and self.upper > enough and (thorough or task.convex):
            self._offer_mixes(column_mixtures(task, generation, relaxed), WORK)
        if self.upper <= enough or not thorough or relaxed.safe is None:
            return
        for policy in exchanges(
            task, generation.master.solver, optimiser, relaxed.multipliers, relaxed.safe.policy
        ):
            self.consider(policy)
        # Without a scheduler, try ever safer policies, each with more weight on the constraints that the last missed.
        multipliers, policy = relaxed.multipliers, relaxed.optimum.policy
        least = (relaxed.safe.cost or 1.0) / task.scales / 100
        for _ in range(_SAFER_POLICIES if self.best is None else 0):
            missed = generation.column(policy).risks > task.room
            multipliers = np.where(missed | ~missed.any(), np.maximum(2 * multipliers, least), multipliers)
            self.consider(policy := generation.price(optimiser, multipliers, policy).policy)
            if self.best is not None:
                break

    def exchange(self, optimiser: PolicyIteration, relaxed: Relaxation, enough: float) -> None:
        """Improve the relaxation's safe policy by exchanges, until a scheduler costs at most `enough`.

        Rounding only ever adds risk. An exchange also gives some up in one node to take more in another.
        """
        assert relaxed.safe is not None
        found = exchanges(self._task, LinearSolver(), optimiser, relaxed.multipliers, relaxed.safe.policy)
        for policy in found:
            if policy is not relaxed.safe.policy:
                self.round(optimiser, evaluate(self._task.graph, policy, self.costs), None, enough)
            if self.upper <= enough:
                return

    def leave_room(self, optimiser: PolicyIteration, safe: PolicyValues, multiplier: float) -> None:
        """Try ever safer policies, since the required choices need a share of the safety bound too."""
        for factor in 2.0 ** np.arange(1, 12):
            if self.offer(self._task, self._in_class(optimiser.with_multiplier(safe, multiplier * factor))):
                return

    def _offer_mixes(self, mixes: Iterator[tuple[SynthesisTask, Ints]], work: int) -> None:
        """Offer randomised policies, each with the task that has its mixes, until one does not fail the checks."""
        for task, policy in mixes:
            costs = task.product.costs(self._model_costs, self._toll)
            if self.offer(task, evaluate(task.graph, policy, costs), work):
                return

    def _in_class(self, solution: PolicyValues) -> PolicyValues:
        if not self._task.memoryless:
            return solution
        return evaluate(self._task.graph, in_class(self._task, solution.policy), self.costs, solution)
