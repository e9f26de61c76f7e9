"""The game for one constraint: an opponent picks among the forced choices, and we add one choice to each node so
that the goal stays in reach and the opponent's best risk is least. Its value is approached from below.

If the probabilities have ranges, the opponent picks those too. Any fixed pick gives a value that is no higher.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.certificates.enclosure import lower_risks
from prism_safe.certificates.exact import BRIEF_WORK, WORK, exact_risks
from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import Graph, best_choices, chosen, having, ordered_for, reached, without_goal
from prism_safe.numerics.nature import worst_case
from prism_safe.numerics.policy_iteration import Optimiser, safest
from prism_safe.numerics.reachability import attractor, end_component_choices, prob1e_choices
from prism_safe.numerics.tolerances import CLEARLY_ABOVE_BOUND, CLEARLY_BELOW_BOUND, MACHINE_EPSILON, NOISE
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.synthesis.completion.kernels import ENDLESS, Picks, Screening, raise_traps, screen, sweep

_SWEEPS = 8
_ROUNDS = 400
_SHORTCUTS = 60
_STEP_WORK = 15  # of policy iteration, for each transition
_SLICE = 3e7  # transitions screened between looks at the clock
_PATIENCE = 30  # rounds, at most, between shortcuts


@dataclass
class Effort:
    """Transitions visited so far, and the most that may be."""

    work: float = 0.0
    most_work: float = math.inf

    @contextmanager
    def limited(self, work: float) -> Iterator[float]:
        """Allow only so much more work while the block runs. The block gets the total at which that ends."""
        self.most_work = self.work + work
        try:
            yield self.most_work
        finally:
            self.most_work = math.inf


class _OutOfWork(Exception):
    pass


class Minimax:
    def __init__(self, view: SynthesisTask, hint: Ints | None, effort: Effort) -> None:
        self._task, self._hint, self._effort = view, hint, effort
        drift = 3 * MACHINE_EPSILON * len(view.graph.targets)  # of unchecked values, along the longest path
        self.limit = float(view.bound.value) * (1 + max(CLEARLY_ABOVE_BOUND, drift))
        self._noise = NOISE + 2 * MACHINE_EPSILON * view.product.mdp.longest_row
        self.clear = float(view.bound.value) * (1 - CLEARLY_BELOW_BOUND)
        self._graph = g = ordered_for(view.graph, view.usable)
        self._order = g.order[g.safety_open[g.order]]
        self._swept = (
            view.graph._replace(probabilities=g.probabilities.copy()) if len(g.ranges) else view.graph
        )

    @cached_property
    def safest(self) -> PolicyValues:
        return safest(self._graph, self._task.usable, self._hint, self._task.deadline)

    def least_risks(self, *, checked: bool) -> Floats:
        return lower_risks(self._graph, self._task.usable, self.safest) if checked else self.safest.risks

    @cached_property
    def is_lost(self) -> bool:
        """Whether it is proven that even the safest choices break the bound. A tie is decided in rationals."""
        return self._breaks_bound(self._task.usable, self.safest.policy)

    def is_lost_with(self, forced: Bools, risks: Floats) -> bool:
        """Return whether it is proven that every shield with the forced choices breaks the bound.

        The opponent keeps to the forced choices that `risks` make look worst, and we need not even reach the goal.
        """
        g, usable = without_goal(self._task.graph), self._task.usable
        if self.is_lost or not forced.any() or len(g.charges):
            return self.is_lost
        opponent = best_choices(g, forced, -next_risks(g, risks))
        mask = np.where((opponent >= 0)[g.sources], chosen(g, opponent), usable)
        if (~having(g, mask) & g.safety_open & reached(g, mask)).any():
            return False
        return self._breaks_bound(mask, safest(g, mask, None, self._task.deadline).policy)

    def _breaks_bound(self, mask: Bools, start: Ints) -> bool:
        task = self._task
        work = WORK if math.isinf(self._effort.most_work) else BRIEF_WORK
        exact = exact_risks(task.product, mask, start, worst=False, deadline=task.deadline, work=work)
        return exact is not None and not task.bound.admits(exact[0][task.graph.initial])

    def play(
        self, forced: Bools, usable: Bools, risks: Floats, dirty: Bools, *, checked: bool
    ) -> Bools | Refusal:
        """Raise `risks` to the value of the game, and return the choices that keep to it."""
        return self._play(
            self._swept, Picks(self._order, forced & usable, usable, self.limit), risks, dirty, checked
        )

    def values(self, forced: Bools, usable: Bools, *, with_goal: bool) -> Floats:
        """Whatever the bound."""
        g = self._swept if with_goal else without_goal(self._swept)
        risks, picks = g.violated.astype(np.float64), Picks(self._order, forced & usable, usable, math.inf)
        self._play(g, picks, risks, g.safety_open.copy(), checked=False)
        return risks

    def screen(self, forced: Bools, risks: Floats, screening: Screening, budget: float) -> None:
        """Force, in place, those of the screening's choices that sweeps alone show to fit."""
        task, picks = self._task, Picks(self._order, forced, self._task.usable, self.limit)
        position, spent = (0, max(1, len(screening.choices) // 64)), 0
        while position[0] < len(screening.choices) and spent < budget and task.deadline.remaining:
            work, position = screen(
                self._swept, picks, screening, risks, position, min(budget - spent, _SLICE)
            )
            spent += work
        self._effort.work += spent
        self._effort.most_work += spent  # what was screened should not be lost for want of its completion

    def _play(self, g: Graph, picks: Picks, risks: Floats, dirty: Bools, checked: bool) -> Bools | Refusal:
        (_, forced, usable, limit), before, shortcuts, swept, effort = picks, risks.copy(), 0, 0, self._effort
        for number in range(_ROUNDS):
            self._task.deadline.check()
            work = sweep(g, picks, risks, dirty, _SWEEPS)
            effort.work, swept = effort.work + work, swept + work
            if risks[g.initial] > limit:
                return Refusal.UNSAFE
            if effort.work > effort.most_work or shortcuts > _SHORTCUTS:
                break
            if (dirty & g.safety_open).any():
                # Nodes that have not moved are mostly best left out, but a cycle may run through them.
                moving = g.safety_open if shortcuts % 3 == 2 else risks > before
                fill = len(g.targets) * np.count_nonzero(moving) / 250  # what large cycles add to a shortcut
                if swept >= fill / 4 or number % _PATIENCE == _PATIENCE - 1:
                    try:
                        np.maximum(risks, self._shortcut(forced, usable, risks, moving, checked), out=risks)
                    except _OutOfWork:
                        break
                    dirty |= g.safety_open
                    effort.work += 100_000 + 10 * len(g.targets)
                    shortcuts, swept = shortcuts + 1, 0
                continue
            effort.work += 4 * len(g.targets)
            level = usable & (
                ~g.safety_open[g.sources] | (next_risks(g, risks) <= risks[g.sources] * (1 + self._noise))
            )
            policy, _ = attractor(g, level, level)
            if not (usable & (g.before_goal & (policy < 0))[g.sources]).any():
                return level
            raise_traps(ordered_for(worst_case(g, risks), level), usable, policy, risks, dirty)
        return Refusal.UNDECIDED

    def _shortcut(self, forced: Bools, usable: Bools, risks: Floats, moving: Bools, checked: bool) -> Floats:
        """Where sweeps creep, fix the opponent's best choices and solve for our best answer directly."""
        g = without_goal(worst_case(self._task.graph, risks))
        ahead = next_risks(g, risks)
        opponent = best_choices(g, forced, -ahead)
        mask = np.where((opponent >= 0)[g.sources], chosen(g, opponent), usable) & moving[g.sources]
        if len(g.charges):
            return self._least_total(g, mask, risks, checked)
        optimiser = Optimiser(g, mask, np.zeros(len(mask)), self._task.deadline, self._count_step)
        near = PolicyValues(opponent, np.zeros(len(risks)), risks)
        solved = optimiser.solve_part(math.inf, best_choices(g, mask, ahead), near, moving)
        return lower_risks(g, mask, solved) if checked else solved.risks

    def _count_step(self) -> None:
        self._effort.work += _STEP_WORK * len(self._graph.targets)
        if self._effort.work > self._effort.most_work:
            raise _OutOfWork

    def _least_total(self, g: Graph, mask: Bools, totals: Floats, checked: bool) -> Floats:
        """For a budget. Free cycles keep their totals, so a run that cannot leave the other nodes pays for ever."""
        moving = np.bincount(g.sources[mask], minlength=len(totals)) > 0
        moving[g.sources[end_component_choices(g, mask & (g.charges == 0))]] = False
        g = g._replace(before_goal=moving)
        mask = prob1e_choices(g, mask | ~moving[g.sources]) & moving[g.sources]
        leaving = np.bincount(g.sources[mask], minlength=len(totals)) > 0
        near = PolicyValues(best_choices(g, mask, next_risks(g, totals)), totals, np.zeros_like(totals))
        policy, least, _ = Optimiser(g, mask, g.charges, self._task.deadline, self._count_step).solve_part(
            0.0, near.policy, near, leaving
        )
        least = lower_risks(g, mask, PolicyValues(policy, least, least)) if checked else least
        return np.where(moving & ~leaving, ENDLESS, least)
