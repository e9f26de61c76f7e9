"""Lower bounds when nature has a say, by weak Lagrangian duality.

An adversary that has to serve cost and risk with the same picks is weaker than one for each. So for any multipliers
μ ≥ 0 and any picks, the least `cost + Σ μ·(risk - λ)` in the MDP with those picks is a lower bound. Strategy iteration
proposes the picks, and the bound is checked as for exact probabilities.

If the system is one unknown MDP within the ranges, the bound has to hold for each of them. Then nature helps, and the
Bellman inequalities are checked for every pick.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from prism_safe.certificates.enclosure import EveryPick, lower_values
from prism_safe.numerics.graph import Graph, having, row_sums
from prism_safe.numerics.reachability import end_component_choices
from prism_safe.numerics.strategy_iteration import Play, StrategyIteration
from prism_safe.numerics.tolerances import MACHINE_EPSILON
from prism_safe.numerics.visits import visits
from prism_safe.planning.lagrangian.bounds import less_bounds, reward_rounding, storm_least
from prism_safe.planning.robust.multipliers import Trial
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints


class SharedNature:
    """The relaxation within a Prob1E mask, in which one nature picks for cost and risks together.

    The solver's first total is the reduced cost, rounded down, and the others are the risks.
    """

    def __init__(
        self, task: SynthesisTask, solver: StrategyIteration, mask: Bools, hint: Ints | None
    ) -> None:
        self._task, self._solver, self._mask, self._hint = task, solver, mask, hint
        self._latest: Play | None = None

    def best_play(self, multipliers: Floats, cost_weight: float = 1.0) -> Trial:
        """Return the play with the least `cost + Σ μ·risk`. A `cost_weight` of 0 asks for the least risks alone."""
        solver = self._solver
        play = solver.weighted(np.append(cost_weight, multipliers)).solve(
            self._mask, self._hint, self._latest
        )
        self._hint, self._latest = play.policy, play
        fixed = solver.fixed(play.probabilities[0])
        nodes = np.flatnonzero(play.policy >= 0)
        frequencies = visits(fixed, play.policy)[nodes]
        cost, *risks = (
            float(np.sum(frequencies * row_sums(fixed, fixed.probabilities * row)[play.policy[nodes]]))
            for row in solver.rewards
        )
        return Trial(multipliers, play, max(cost, 0.0) * cost_weight, np.array(risks))

    def bound(self, trial: Trial, cost_weight: float = 1.0) -> float:
        """Return the checked bound at a trial's multipliers.

        With a `cost_weight` of 0, any bound above 0 proves that no policy of the mask is safe.
        """
        fixed, mask, costs, values, every = self._inequalities(trial, cost_weight)
        return self._less_bounds(trial, lower_values(fixed, mask, costs, values, every)[fixed.initial])

    @contextmanager
    def storm_bound(self, trial: Trial, gap: float) -> Iterator[Callable[[], float]]:
        """Have Storm work out the bound for a trial's picks while the block runs.

        The block gets a function that waits for the bound. That gives 0 if nature helps, since the bound for one MDP
        then proves nothing.
        """
        if self._solver.helps:
            yield lambda: 0.0
            return
        fixed, mask, costs, values, _ = self._inequalities(trial, 1.0)
        with storm_least(self._task, (fixed, mask, costs), values, gap * trial.value(self._task)) as least:
            yield lambda: self._less_bounds(trial, least())

    def _less_bounds(self, trial: Trial, least: float) -> float:
        return less_bounds(self._task, trial.multipliers, least * (1 - reward_rounding(self._task)))

    def _inequalities(
        self, trial: Trial, cost_weight: float
    ) -> tuple[Graph, Bools, Floats, Floats, EveryPick | None]:
        """Return the arguments of `lower_values` for a trial, with all rewards rounded down."""
        solver, weights = self._solver, np.append(cost_weight, trial.multipliers)
        sizes = np.einsum("k,ke->e", weights, np.abs(solver.rewards))
        rewards = solver.weighted(weights).rewards[0] - (len(weights) + 1) * MACHINE_EPSILON * sizes
        fixed = solver.fixed(trial.play.probabilities[0])
        # A pick has what the other probabilities leave of 1, so its rounding is absolute.
        rounding = (
            (np.diff(fixed.entry_offsets) + 4)
            * MACHINE_EPSILON
            * row_sums(fixed, sizes * (fixed.probabilities > 0))
        )
        costs = np.maximum(row_sums(fixed, fixed.probabilities * rewards) - rounding, 0)
        # After the goal, a run that can stay for good need not meet anything more.
        g = solver.g._replace(may_cut=self._task.graph.may_cut) if solver.helps else fixed
        staying = having(g, end_component_choices(g, self._mask & ~g.before_goal[g.sources]))
        values = np.where(staying, 0.0, np.maximum(trial.play.values[0], 0))
        every = EveryPick(solver.g, rewards) if solver.helps else None
        return fixed, self._mask & ~staying[g.sources], costs, values, every
