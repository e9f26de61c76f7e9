"""The best safe scheduler against nature, by branch and bound on the relaxation with a shared nature.

The relaxation's bound need not meet the best scheduler's cost, since the cost and each risk have their own worst
nature. Branching closes that gap on small models, and is given up where it clearly will not.
"""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np

from prism_safe.numerics.graph import chosen, having, of_entries, reached
from prism_safe.numerics.reachability import initial_has_choice, with_help
from prism_safe.numerics.strategy_iteration import Play, StrategyIteration, harms
from prism_safe.numerics.tolerances import FALLBACK_WEIGHTS, NOISE, PEAK_GAP
from prism_safe.planning.best import BestScheduler
from prism_safe.planning.branch_and_bound import BranchAndBound, Subproblem
from prism_safe.planning.branching import branching_choice
from prism_safe.planning.certified import valued, values_of
from prism_safe.planning.lagrangian.linear import LinearSolver
from prism_safe.planning.lagrangian.master import Master
from prism_safe.planning.lagrangian.relaxation import Pivot
from prism_safe.planning.limits import default_subproblems, subproblem_work
from prism_safe.planning.robust.multipliers import Trial, ascend
from prism_safe.planning.robust.randomising import mixes_near
from prism_safe.planning.robust.relaxation import SharedNature
from prism_safe.planning.robust.schedulers import OwnNatures
from prism_safe.planning.stopping import Settled, StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.wording import option
from prism_safe.synthesis.completion.completer import hopeless_constraint

_PRECISION_DIVISOR = 20  # multipliers are searched for to the gap divided by this
# The multiples of the root's multipliers among which other peaks are looked for: first far off, and then nearby.
_SCANS: tuple[Floats, ...] = np.float64(2) ** np.arange(-2, 4), np.float64(1.04) ** np.arange(-4, 5)
_POLISHING = 12  # the evaluations of local search at the root
_IMPROVING_WORK = 1.2e7  # transitions of the product, times the plays that the turn of the heuristics may try
_LEAST_PLAYS = 30  # that this turn may try on a model of any size
_FIRST_LOOK = 32  # the subproblems after which the pace of branching is first measured


class RobustSearch(BranchAndBound):
    """The search for the cheapest scheduler of a task whose probabilities have ranges, or that is a game."""

    def __init__(
        self, task: SynthesisTask, model_costs: Floats, previous: BranchAndBound | None = None
    ) -> None:
        """Prepare the search, starting from what a `previous` one found for other costs or wider ranges."""
        start = previous.best if previous else None
        if start and previous and previous.task is not task:
            start = start.within(task, model_costs)
        super().__init__(task, BestScheduler(task, model_costs, start), previous)
        self._model_costs = model_costs
        rows = [task.product.entry_costs(model_costs, -1), *(harms(view.graph) for view in task.views)]
        self._against = StrategyIteration(task.graph, np.array(rows), task.deadline)
        self._helps = task.product.problem.narrowing is not None
        self._master: Master = Master(
            task, previous._master.solver if isinstance(previous, RobustSearch) else LinearSolver()
        )
        self._prices: Floats = previous._prices if isinstance(previous, RobustSearch) else self.multipliers
        self.optimistic: Ints | None = None  # the root's best policy, which need not be safe
        self._unimproved: Play | None = None  # the root's best play, until the heuristics have had their turn
        self._is_hopeless = self._has_stalled = False
        self._next_look, self._looked_at = (
            _FIRST_LOOK,
            math.inf,
        )  # the subproblems, and the gap at the last look

    @property
    def is_hopeless(self) -> bool:
        return self._is_hopeless or super().is_hopeless

    @property
    def can_go_on(self) -> bool:
        return super().can_go_on and not (self._has_stalled or self._is_hopeless)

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

    def ending(self) -> LimitReached:
        is_spent = not self.can_go_on or self.solved >= default_subproblems(self.task)
        if self.is_hopeless or (is_spent and math.isfinite(self.upper)):
            return Settled(self.obstacle)
        return LimitReached(super().obstacle)

    def _take_turn(self, criterion: StoppingCriterion, gap: float) -> bool:
        if self._unimproved:
            play, self._unimproved = self._unimproved, None
            self._improve(play, self.lower * (1 + gap / 2))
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
        if is_root and not self._secure():
            self._is_hopeless = True
        if (found := self._relaxation(subproblem)) is None:
            return math.inf, []
        relaxation, mask = found
        cutoff = math.inf if is_root else criterion.cutoff(self.upper)
        search = partial(ascend, task, self._master, relaxation.best_play)
        trials = search(subproblem.multipliers, gap / _PRECISION_DIVISOR, cutoff * (1 + gap / 100))
        top = max(trials, key=lambda trial: trial.value(task))
        if min(trial.excess(task) for trial in trials) > 0 and top.value(task) < cutoff:
            safest = relaxation.best_play(trials[-1].multipliers, 0.0)
            if relaxation.bound(safest, 0.0) > 0:
                return math.inf, []
        if is_root:
            bound, top = self._at_root(relaxation, trials, gap)
        else:
            bound = max(subproblem.bound, relaxation.bound(top))
        if bound >= self.upper or self._is_hopeless:
            return bound, []
        if bound >= cutoff:  # good enough for this criterion; a later one may ask for more
            return bound, [self._put_back(subproblem, bound, top.multipliers)]
        if task.randomized and task.convex and self.best is not None:
            return bound, [self._put_back(subproblem, bound, top.multipliers)] if self._unimproved else []
        return self._branch(subproblem, (relaxation, mask), top, bound)

    def _relaxation(self, subproblem: Subproblem) -> tuple[SharedNature, Bools] | None:
        """Return a subproblem's relaxation and its choices, or None if it has no scheduler."""
        task, solver = self.task, self._against
        if self._helps:  # the system's own optimum may take choices that are not safe for the other MDPs
            mask = task.permitted.copy() if task.graph.may_cut else task.usable.copy()
            mask[subproblem.removed] = False
            g, mask = with_help(task.graph, mask)
            solver = StrategyIteration(g, solver.rewards, task.deadline, helps=True)
            return (
                (SharedNature(task, solver, mask, subproblem.hint), mask)
                if initial_has_choice(g, mask)
                else None
            )
        if self._is_hopeless or (usable := self._mask(subproblem)) is None:
            return None
        return SharedNature(task, solver, usable, subproblem.hint), usable

    def _secure(self) -> bool:
        """Certify a safest policy, so that a limit finds a scheduler at hand. Return False if provably none is safe."""
        task, g = self.task, self.task.graph
        if self.best is not None:
            return True
        if not initial_has_choice(g, task.usable):
            return False
        # Some weight on the steps keeps the policy from loitering for longer than a certificate can cover.
        steps = of_entries(g, g.before_goal[g.sources]).astype(np.float64)
        solver, hint = (
            StrategyIteration(g, np.array([steps, *self._against.rewards[1:]]), task.deadline),
            None,
        )
        for weight in (*FALLBACK_WEIGHTS, math.inf):
            weights = np.append(1 / weight, 1 / task.scales)
            self._incumbent.consider(hint := solver.weighted(weights).solve(task.usable, hint).policy)
            if self.best is not None:
                return True
        return hopeless_constraint(task) is None

    def _at_root(self, relaxation: SharedNature, trials: list[Trial], gap: float) -> tuple[float, Trial]:
        """Finish the root's search for multipliers, and make schedulers. Return the lower bound and its trial."""
        task = self.task
        top = max(trials, key=lambda trial: trial.value(task))
        if not self._is_hopeless:
            self._make_schedulers(top, gap)
        if not self._helps and self.upper > top.value(task) * (1 + gap):
            for factors in _SCANS:
                top = self._highest_peak(relaxation, top, factors)
        with relaxation.storm_bound(top, gap) as by_storm:
            bound = max(relaxation.bound(top), by_storm())
        self.multipliers, self._optimum, self.optimistic = top.multipliers, top.play.policy, top.play.policy
        if task.randomized:
            self._ceiling = bound  # branching bounds deterministic schedulers only
        return bound, top

    def _highest_peak(self, relaxation: SharedNature, top: Trial, factors: Floats) -> Trial:
        """Return the best trial of a scan over multiples of the multipliers, and of fine searches from its peaks."""
        task = self.task
        usual = (top.cost or 1.0) / task.scales / max(len(task.scales), 1)
        direction = next((one for one in (top.multipliers, self._prices) if one.any()), usual)
        scan = [relaxation.best_play(factor * direction) for factor in factors]
        values = np.array([-math.inf, *(trial.value(task) for trial in scan), -math.inf])
        is_peak = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
        for start in itertools.compress(scan, is_peak):
            more = ascend(task, self._master, relaxation.best_play, start.multipliers, PEAK_GAP)
            top = max(top, *more, key=lambda trial: trial.value(task))
        return top

    def _make_schedulers(self, top: Trial, gap: float) -> None:
        """Offer the incumbent the policies that come from backing up all totals side by side."""
        task, enough = self.task, top.value(self.task) * (1 + gap / 4)
        own = OwnNatures(task, self._against, task.usable)
        start = self._prices if self._prices.any() else top.multipliers
        first = own.play(top.play.policy)
        trials = ascend(task, self._master, partial(own.side_by_side, first), start, gap / _PRECISION_DIVISOR)
        self._prices = max(trials, key=lambda trial: trial.value(task)).multipliers
        plays = [first, *(own.play(trial.play.policy) if task.memoryless else trial.play for trial in trials)]
        if self.best is not None and self.best.product is task.product:
            plays.append(own.play(self.best.solution.policy))
        safe = sorted(filter(own.looks_safe, plays), key=lambda play: play.totals[0])
        nearest = safe[0] if safe else min(trials, key=lambda trial: trial.excess(task)).play
        for play in [own.polished(nearest, enough, _POLISHING), *safe] if safe else []:
            if self._incumbent.offer(task, values_of(play)):
                nearest = play
                break
        self._unimproved = nearest
        if task.randomized and self.upper > enough:
            self._mix(own, nearest)

    def _improve(self, play: Play, enough: float) -> None:
        """Give the slow heuristics their turn, starting from a play that is safe or nearly so."""
        task = self.task
        own = OwnNatures(task, self._against, task.usable)
        plays = max(_LEAST_PLAYS, int(_IMPROVING_WORK / subproblem_work(task) / len(self._against.rewards)))
        best = play if own.looks_safe(play) else None
        for tried in own.fictitious(play, self._prices, plays // 2) if len(task.views) else ():
            if own.looks_safe(tried) and (best is None or tried.totals[0] < best.totals[0]):
                best = tried
        if best is not None:
            self._incumbent.offer(task, values_of(best := own.polished(best, enough, plays // 2)))
        if task.randomized and self.upper > enough:
            self._mix(own, best or play)

    def _mix(self, own: OwnNatures, play: Play) -> None:
        """Offer the incumbent randomised policies near a play."""
        if np.isfinite(play.totals).all():
            near = play, self.task.usable, own.effects(play), self._prices
            for task, policy in mixes_near(self.task, self._master.solver, *near):
                self._incumbent.offer(task, valued(task, policy, self._model_costs))

    def _branch(
        self, subproblem: Subproblem, relaxed: tuple[SharedNature, Bools], top: Trial, bound: float
    ) -> tuple[float, list[Subproblem]]:
        """Offer a subproblem's policy, and split the subproblem where that policy should be safer or cheaper."""
        task, g, (relaxation, mask) = self.task, self.task.graph, relaxed
        policy = top.play.policy
        own = OwnNatures(task, self._against, task.usable)
        play = own.play(policy)
        if is_safe := own.looks_safe(play):
            self._incumbent.offer(task, values_of(play))
        other = relaxation.best_play(
            np.zeros_like(top.multipliers) if is_safe else 1 / task.scales, float(is_safe)
        )
        if not is_safe and relaxation.bound(other, 0.0) > 0:
            return math.inf, []
        if is_safe:
            bound = max(bound, relaxation.bound(other))
        if bound >= self.upper * (1 - NOISE):
            return bound, []
        rises, frequencies = own.slopes(play)
        weights = np.append(1 / (play.totals[0] or 1), 1 / task.scales)
        stakes = np.einsum("k,kc->c", np.nan_to_num(weights), np.abs(rises) * frequencies[:, g.sources])
        differs = chosen(g, other.play.policy) & ~chosen(g, policy) & reached(g, chosen(g, policy))[g.sources]
        differs &= having(g, chosen(g, policy))[g.sources]
        solution, pivot = values_of(top.play), None
        if differs.any():
            pivot = Pivot(solution, policy, int(g.sources[np.argmax(np.where(differs, stakes, -1))]))
        if (choice := branching_choice(task, mask, solution, pivot, admitted=False)) is None:
            return (math.inf if not self._helps and self._incumbent.rules_out(mask, policy) else bound), []
        return bound, self._halves(subproblem, choice, bound, top.multipliers, policy)
