"""The best scheduler so far against nature, and the order in which the heuristics try to replace it."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from prism_safe.numerics.graph import of_entries
from prism_safe.numerics.reachability import initial_has_choice
from prism_safe.numerics.strategy_iteration import Play, StrategyIteration
from prism_safe.numerics.tolerances import FALLBACK_WEIGHTS
from prism_safe.planning.best import BestScheduler
from prism_safe.planning.certified import CertifiedScheduler, valued, values_of
from prism_safe.planning.lagrangian.master import Master
from prism_safe.planning.limits import subproblem_work
from prism_safe.planning.robust.multipliers import PRECISION_DIVISOR, Trial, ascend
from prism_safe.planning.robust.randomising import mixes_near
from prism_safe.planning.robust.schedulers import OwnNatures
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats
from prism_safe.synthesis.completion.completer import hopeless_constraint

_POLISHING = 12  # the evaluations of local search at the root
_IMPROVING_WORK = 3e7  # the product's transitions, times the totals and the plays of the slow heuristics


class RobustIncumbent(BestScheduler):
    """The incumbent of a search against nature. The solver's totals are the reduced cost and then the risks."""

    def __init__(
        self,
        task: SynthesisTask,
        model_costs: Floats,
        against: StrategyIteration,
        master: Master,
        previous: RobustIncumbent | None,
    ) -> None:
        """Start from the scheduler and the prices that a `previous` one found for other costs or wider ranges."""
        start = previous.best if previous else None
        if start and previous and previous._task is not task:
            start = start.within(task, model_costs)
        super().__init__(task, model_costs, start)
        self._against, self._master = against, master
        # The multipliers at which the totals, each with its own nature, just keep the bounds.
        self.prices: Floats = previous.prices if previous else np.zeros(len(task.views))
        self.unimproved: Play | None = (
            None  # the root's best play, until the slow heuristics have had their turn
        )

    def safest(self) -> CertifiedScheduler | None:
        """Return a certified scheduler whose risks are about the least, or None if none passes the checks."""
        task, g = self._task, self._task.graph
        # Some weight on the steps keeps the policy from loitering for longer than a certificate can cover.
        steps = of_entries(g, g.before_goal[g.sources]).astype(np.float64)
        solver = StrategyIteration(g, np.array([steps, *self._against.rewards[1:]]), task.deadline)
        keeper, hint = BestScheduler(task, self._model_costs, None), None
        for weight in (*FALLBACK_WEIGHTS, math.inf):
            weights = np.append(1 / weight, 1 / task.scales)
            keeper.consider(hint := solver.weighted(weights).solve(task.usable, hint).policy)
            if keeper.best is not None:
                break
        return keeper.best

    def secure(self) -> bool:
        """Certify a safest policy, so that a limit finds a scheduler at hand. Return False if provably none is safe."""
        if self.best is None and initial_has_choice(self._task.graph, self._task.usable):
            self.best = self.safest()
            return self.best is not None or hopeless_constraint(self._task) is None
        return self.best is not None

    def round(self, top: Trial, gap: float) -> None:
        """Offer the incumbent the policies that come from backing up all totals side by side."""
        task, enough = self._task, top.value(self._task) * (1 + gap / 4)
        own = OwnNatures(task, self._against, task.usable)
        start = self.prices if self.prices.any() else top.multipliers
        first = own.play(top.play.policy)
        trials = ascend(task, self._master, partial(own.side_by_side, first), start, gap / PRECISION_DIVISOR)
        peak = max(trials, key=lambda trial: trial.value(task))
        self.prices = peak.multipliers
        if not any(own.looks_safe(trial.play) for trial in trials):
            trials += own.balanced(peak)
        plays = [first, *(own.play(trial.play.policy) if task.memoryless else trial.play for trial in trials)]
        if self.best is not None and self.best.product is task.product:
            plays.append(own.play(self.best.solution.policy))
        safe = sorted(filter(own.looks_safe, plays), key=lambda play: play.totals[0])
        nearest = safe[0] if safe else min(trials, key=lambda trial: trial.excess(task)).play
        for play in [own.polished(nearest, enough, _POLISHING), *safe] if safe else []:
            if self.offer(task, values_of(play)):
                nearest = play
                break
        self.unimproved = nearest
        if task.randomized and self.upper > enough:
            self._mix(own, nearest)

    def improve(self, enough: float) -> None:
        """Give the slow heuristics their turn on the `unimproved` play, until a scheduler costs `enough` at most."""
        task, play, self.unimproved = self._task, self.unimproved, None
        assert play is not None
        own = OwnNatures(task, self._against, task.usable)
        plays = int(_IMPROVING_WORK / subproblem_work(task) / len(self._against.rewards))
        if (
            task.product.problem.narrowing
        ):  # then it is the ranges that keep the bounds apart, far more than this
            plays //= 5
        for better in own.improvements(play, self.prices, enough, max(plays, _POLISHING)):
            play = better if self.offer(task, values_of(better)) else play
        if task.randomized and self.upper > enough:
            self._mix(own, play)

    def _mix(self, own: OwnNatures, play: Play) -> None:
        """Offer the incumbent randomised policies near a play."""
        if np.isfinite(play.totals).all():
            near = play, self._task.usable, own.effects(play), self.prices
            for task, policy in mixes_near(self._task, self._master.solver, *near):
                self.offer(task, valued(task, policy, self._model_costs))
