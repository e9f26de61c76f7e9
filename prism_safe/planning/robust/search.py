"""The best safe scheduler against nature, by branch and bound on the relaxation with a shared nature.

The relaxation's bound need not meet the best scheduler's cost, since the cost and each risk have their own worst
nature. Branching closes that gap on small models, and is given up where it clearly will not.
"""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np

from prism_safe.numerics.graph import chosen, on_route
from prism_safe.numerics.reachability import initial_has_choice, with_help
from prism_safe.numerics.strategy_iteration import StrategyIteration, harms
from prism_safe.numerics.tolerances import NOISE, PEAK_GAP, SAME_VALUE
from prism_safe.planning.branch_and_bound import BranchAndBound, Subproblem
from prism_safe.planning.branching import branching_choice
from prism_safe.planning.certified import CertifiedScheduler, values_of
from prism_safe.planning.lagrangian.linear import LinearSolver
from prism_safe.planning.lagrangian.master import Master
from prism_safe.planning.lagrangian.relaxation import Pivot
from prism_safe.planning.limits import default_subproblems
from prism_safe.planning.robust.incumbent import RobustIncumbent
from prism_safe.planning.robust.multipliers import PRECISION_DIVISOR, Trial, ascend
from prism_safe.planning.robust.relaxation import SharedNature
from prism_safe.planning.robust.schedulers import OwnNatures
from prism_safe.planning.stopping import Settled, StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.wording import option

# The multiples of the root's multipliers among which other peaks are looked for: first far off, and then nearby.
_SCANS: tuple[Floats, ...] = np.float64(2) ** np.arange(-2, 4), np.float64(1.04) ** np.arange(-4, 5)
_FIRST_LOOK = 32  # the subproblems after which the pace of branching is first measured


class RobustSearch(BranchAndBound):
    """The search for the cheapest scheduler of a task whose probabilities have ranges, or that is a game."""

    def __init__(
        self, task: SynthesisTask, model_costs: Floats, previous: RobustSearch | None = None
    ) -> None:
        """Prepare the search, starting from what a `previous` one found for other costs or wider ranges."""
        rows = [task.product.entry_costs(model_costs, -1), *(harms(view.graph) for view in task.views)]
        self._against = StrategyIteration(task.graph, np.array(rows), task.deadline)
        self._master: Master = Master(task, previous._master.solver if previous else LinearSolver())
        earlier = previous._incumbent if previous else None
        self._incumbent: RobustIncumbent = RobustIncumbent(
            task, model_costs, self._against, self._master, earlier
        )
        super().__init__(task, self._incumbent, previous)
        self._numbers = itertools.count(-1, -1)  # among equal bounds, the deepest subproblem comes first
        self._helps = task.product.problem.narrowing is not None
        self._is_hopeless = self._has_stalled = False
        self._next_look = _FIRST_LOOK
        self._looked_at = math.inf  # the part of the gap that was yet to close at the last look

    @property
    def is_hopeless(self) -> bool:
        return self._is_hopeless or super().is_hopeless

    @property
    def can_go_on(self) -> bool:
        if not super().can_go_on or self._has_stalled or self._is_hopeless:
            return False
        return (
            not self._helps
            or self._open[0].bound < self._closed * (1 - SAME_VALUE)
            or bool(self._incumbent.unimproved)
        )

    @property
    def obstacle(self) -> str:
        if self.best is None:
            return super().obstacle
        if self._helps:
            return (
                "the scheduler has to be safe and is priced at the worst probabilities within the ranges, while the "
                f"other bound is for the best; more {option('data')} would narrow them"
            )
        nature = "the other players" if self.task.product.problem.model.opposed is not None else "nature"
        return (
            f"against the scheduler, {nature} may act in one way for the objective and in another for each constraint, "
            "while the other bound is proven for one way alone"
        )

    @property
    def optimistic(self) -> Ints:
        """The policy behind the lower bound, which need not be safe. The root has to be solved."""
        assert self._optimum is not None
        return self._optimum

    @property
    def has_attained_bound(self) -> bool:
        """Whether the `optimistic` policy attains the lower bound by itself, if nature helps."""
        return self._helps and self._closed <= self.lower * (1 + SAME_VALUE)

    def safest(self) -> CertifiedScheduler | None:
        """Return a certified scheduler whose risks are about the least, or None if none passes the checks."""
        return self._incumbent.safest()

    def ending(self) -> LimitReached:
        is_spent = not self.can_go_on or self.solved >= default_subproblems(self.task) or self.task.randomized
        if self.is_hopeless or (is_spent and math.isfinite(self.upper)):
            return Settled(self.obstacle)
        return LimitReached(super().obstacle)

    def _take_turn(self, criterion: StoppingCriterion, gap: float) -> bool:
        if self._incumbent.unimproved:
            self._incumbent.improve(self.lower * (1 + gap / 2))
            return True
        if self.best is not None and self.solved >= self._next_look:
            # The gap tends to close by the same amount each time that the subproblems double.
            missing, limit = criterion.cutoff(self.upper) - self.lower, default_subproblems(self.task)
            doublings = math.log2(max(limit / self.solved, 1)) + 1
            self._has_stalled = missing > doublings * (self._looked_at - missing)
            self._next_look, self._looked_at = 2 * self.solved, missing
        return self._has_stalled

    def _expand(
        self, subproblem: Subproblem, criterion: StoppingCriterion, gap: float
    ) -> tuple[float, list[Subproblem]]:
        task, is_root = self.task, subproblem.number == 0
        if is_root and not self._incumbent.secure():
            self._is_hopeless = True
        if (found := self._relaxation(subproblem)) is None:
            return math.inf, []
        relaxation, mask = found
        cutoff = math.inf if is_root else criterion.cutoff(self.upper)
        search = partial(ascend, task, self._master, relaxation.best_play)
        trials = search(subproblem.multipliers, gap / PRECISION_DIVISOR, cutoff * (1 + gap / 100))
        top = max(trials, key=lambda trial: trial.value(task))
        if min(trial.excess(task) for trial in trials) > 0 and top.value(task) < cutoff:
            safest = relaxation.best_play(trials[-1].multipliers, 0.0)
            if relaxation.bound(safest, 0.0) > 0:
                return math.inf, []
        if is_root:
            bound, top = self._at_root(relaxation, trials, gap)
        else:
            bound = relaxation.bound(top)
            bound = bound if bound > subproblem.bound * (1 + SAME_VALUE) else subproblem.bound
        if bound >= self.upper or self._is_hopeless:
            return bound, []
        if bound >= cutoff:  # good enough for this criterion; a later one may ask for more
            return bound, [self._put_back(subproblem, bound, top.multipliers)]
        # With mixes, branching cannot raise the bound. But it finds schedulers that the heuristics miss.
        if task.randomized and task.convex and self.best is not None and self._helps:
            return bound, [
                self._put_back(subproblem, bound, top.multipliers)
            ] if self._incumbent.unimproved else []
        return self._branch(subproblem, (relaxation, mask), [*trials, top], bound)

    def _relaxation(self, subproblem: Subproblem) -> tuple[SharedNature, Bools] | None:
        """Return a subproblem's relaxation and its choices, or None if it has no scheduler."""
        task, solver = self.task, self._against
        if self._helps:  # the system's own optimum may take choices that are not safe for the other MDPs
            mask = task.permitted.copy() if task.graph.may_cut else task.usable.copy()
            mask[subproblem.removed] = False
            g, mask = with_help(task.graph, mask)
            solver = StrategyIteration(g, solver.rewards, task.deadline, helps=True)
            if not initial_has_choice(g, mask):
                return None
            return SharedNature(task, solver, mask, subproblem.hint), mask
        if self._is_hopeless or (usable := self._mask(subproblem)) is None:
            return None
        return SharedNature(task, solver, usable, subproblem.hint), usable

    def _at_root(self, relaxation: SharedNature, trials: list[Trial], gap: float) -> tuple[float, Trial]:
        """Finish the root's search for multipliers, and make schedulers. Return the lower bound and its trial."""
        task = self.task
        top = max(trials, key=lambda trial: trial.value(task))
        self._floor = relaxation.bound(top)  # so that a limit finds a bound at hand
        if not self._is_hopeless:
            self._incumbent.round(top, gap)
        if not self._helps and self.upper > top.value(task) * (1 + gap):
            for factors in _SCANS:
                top = self._highest_peak(relaxation, top, factors)
        with relaxation.storm_bound(top, gap) as by_storm:
            bound = max(relaxation.bound(top), by_storm(), self._floor)
        self.multipliers, self._optimum = top.multipliers, top.play.policy
        if task.randomized:
            self._ceiling = bound  # branching bounds deterministic schedulers only
        return bound, top

    def _highest_peak(self, relaxation: SharedNature, top: Trial, factors: Floats) -> Trial:
        """Return the best trial of a scan over multiples of the multipliers, and of fine searches from its peaks."""
        task = self.task
        usual = (top.cost or 1.0) / task.scales / max(len(task.scales), 1)
        direction = next((one for one in (top.multipliers, self._incumbent.prices) if one.any()), usual)
        scan = [relaxation.best_play(factor * direction) for factor in factors]
        values = np.array([-math.inf, *(trial.value(task) for trial in scan), -math.inf])
        is_peak = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
        for start in itertools.compress(scan, is_peak):
            more = ascend(task, self._master, relaxation.best_play, start.multipliers, PEAK_GAP)
            top = max(top, *more, key=lambda trial: trial.value(task))
        return top

    def _branch(
        self, subproblem: Subproblem, relaxed: tuple[SharedNature, Bools], trials: list[Trial], bound: float
    ) -> tuple[float, list[Subproblem]]:
        """Offer a subproblem's best policy, and split the subproblem where that policy should be safer or cheaper."""
        task, (relaxation, mask) = self.task, relaxed
        top = max(trials, key=lambda trial: trial.value(task))
        policy, own = top.play.policy, OwnNatures(task, self._against, task.usable)
        play = own.play(policy)
        if is_safe := own.looks_safe(play):
            self._incumbent.offer(task, values_of(play))
        # If the relaxation mixes two policies, they have to be told apart. Else nature has to be pinned down.
        opposite = [trial for trial in trials if (trial.excess(task) > 0) != (top.excess(task) > 0)]
        other = min(opposite, key=lambda trial: trial.cost + top.multipliers @ trial.risks, default=top)
        if not _differing(task, policy, other.play.policy).any():
            is_attained = other is not top or top.excess(task) <= 0
            if self._helps and is_attained and task.convex and self.best is not None:
                return self._attained(top, other, bound)
            weights = (play.totals[1:] > task.room) / task.scales
            other = relaxation.best_play(weights, float(is_safe))
            proven = relaxation.bound(other, float(is_safe))
            bound = max(bound, proven) if is_safe else math.inf if proven > 0 else bound
        if self.best is None:
            self._incumbent.consider(other.play.policy)
        if bound >= self.upper * (1 - NOISE):
            return bound, []
        solution, pivot = values_of(top.play), None
        if (differing := _differing(task, policy, other.play.policy)).any():
            pivot = Pivot(solution, policy, own.weightiest(play, differing))
        if (choice := branching_choice(task, mask, solution, pivot, admitted=False)) is None:
            return (math.inf if not self._helps and self._incumbent.rules_out(mask, policy) else bound), []
        return bound, self._halves(subproblem, choice, bound, top.multipliers, policy)

    def _attained(self, top: Trial, other: Trial, bound: float) -> tuple[float, list[Subproblem]]:
        """Close a subproblem whose bound one policy attains if nature helps. Only narrower ranges can raise that."""
        if bound < self._closed:
            self._optimum = np.where(
                on_route(self.task.graph, top.play.policy), top.play.policy, other.play.policy
            )
        return bound, []


def _differing(task: SynthesisTask, policy: Ints, other: Ints) -> Bools:
    """Return the choices that another policy takes in place of a policy's, in the nodes that both reach."""
    g = task.graph
    return chosen(g, other[(policy != other) & (policy >= 0) & on_route(g, policy) & on_route(g, other)])
