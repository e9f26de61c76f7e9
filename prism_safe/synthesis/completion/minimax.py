"""The minimax of one constraint: the least worst-case risk of a shield that allows some forced choices.

An agent picks among the forced choices to maximise the risk. We add one choice to each node, so that the goal stays in
reach and that maximum is least. The method is Gauss-Seidel value iteration from below, with policy iteration as a
shortcut where it creeps. Invariant: no node's risk is above its minimax, but for rounding unless `checked` is on.

If the probabilities have ranges, the maximum is over those too. Any fixed distribution within them gives a lower
bound.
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
from prism_safe.numerics.graph import (
    Graph,
    best_choices,
    chosen,
    having,
    of_entries,
    ordered_for,
    reached,
    without_goal,
)
from prism_safe.numerics.nature import picked, worst_case, worst_probabilities
from prism_safe.numerics.policy_iteration import PolicyIteration, safest
from prism_safe.numerics.reachability import attractor, end_component_choices, prob1e_choices
from prism_safe.numerics.tolerances import CLEARLY_ABOVE_BOUND, CLEARLY_BELOW_BOUND, MACHINE_EPSILON, NOISE
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.synthesis.completion.kernels import ENDLESS, Picks, Screening, raise_traps, screen, sweep

_SWEEPS = 8  # sweeps in one round
_ROUNDS = 400  # rounds after which a minimax is left undecided
_SHORTCUTS = 60  # shortcuts after which a minimax is left undecided
_STEP_WORK = 15  # work of one step of policy iteration, for each transition
_SHORTCUT_WORK = 100_000  # work of setting up a shortcut, however small the model
_NODES_PER_SWEEP = 1000  # a shortcut waits for one full sweep for so many nodes that it has to solve for
_SLICE = 3e7  # work of screening between two looks at the clock
_PATIENCE = 30  # the most rounds between two shortcuts


@dataclass
class Effort:
    """The work done so far and the most that may be done, in transitions visited."""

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
    """Ends a shortcut's policy iteration at the limit on work."""


class Minimax:
    """The minimax of the constraint of one view, for any set of forced choices. Its work is added to `effort`."""

    def __init__(self, view: SynthesisTask, hint: Ints | None, effort: Effort) -> None:
        self._task, self._hint, self._effort = view, hint, effort
        bound = float(view.bound.value)
        drift = 3 * MACHINE_EPSILON * len(view.graph.targets)  # of unchecked values, along the longest path
        self.limit = bound * (1 + max(CLEARLY_ABOVE_BOUND, drift))  # a risk above this is unsafe
        self.clear = bound * (1 - CLEARLY_BELOW_BOUND)  # a risk below this is safe
        self._noise = NOISE + 2 * MACHINE_EPSILON * view.product.mdp.longest_row
        self._graph = g = ordered_for(view.graph, view.usable)
        self._order = g.order[g.safety_open[g.order]]
        self._swept = view.graph
        if len(g.ranges):  # sweeps then overwrite the probabilities
            self._swept = view.graph._replace(probabilities=g.probabilities.copy())

    @cached_property
    def safest(self) -> PolicyValues:
        """The safest policy among the usable choices, with its risks."""
        return safest(self._graph, self._task.usable, self._hint, self._task.deadline)

    def least_risks(self, *, checked: bool) -> Floats:
        """Return the safest policy's risks, or with `checked`, lower bounds on them that allow for rounding."""
        return lower_risks(self._graph, self._task.usable, self.safest) if checked else self.safest.risks

    @cached_property
    def is_hopeless(self) -> bool:
        """Whether it is proven that even the safest choices break the bound. A tie is decided in rationals."""
        return self._breaks_bound(self._task.usable, self.safest.policy)

    def is_hopeless_with(self, forced: Bools, risks: Floats) -> bool:
        """Return whether it is proven that every shield with the forced choices breaks the bound.

        The proof lets the agent keep to the forced choices that `risks` make look worst, and ignores the goal.
        """
        g = without_goal(self._task.graph)
        if self.is_hopeless or not forced.any() or len(g.charges):
            return self.is_hopeless
        mask = _fixing(g, best_choices(g, forced, -next_risks(g, risks)), self._task.usable)
        if (~having(g, mask) & g.safety_open & reached(g, mask)).any():
            return False
        return self._breaks_bound(mask, safest(g, mask, None, self._task.deadline).policy)

    def _breaks_bound(self, mask: Bools, start: Ints) -> bool:
        """Return whether rationals prove that the safest policy in the mask breaks the bound."""
        task = self._task
        work = WORK if math.isinf(self._effort.most_work) else BRIEF_WORK
        exact = exact_risks(task.product, mask, start, worst=False, deadline=task.deadline, work=work)
        return exact is not None and not task.bound.admits(exact[0][task.graph.initial])

    def solve(
        self, forced: Bools, usable: Bools, risks: Floats, dirty: Bools, *, checked: bool
    ) -> Bools | Refusal:
        """Raise `risks` in place to the minimax, and return the usable choices that do not raise them further.

        The answer is `UNSAFE` once the initial risk passes the bound, and `UNDECIDED` at a limit on work. `dirty`
        marks the nodes whose risks may be out of date. With `checked`, shortcuts allow for their rounding.
        """
        picks = Picks(self._order, forced & usable, usable, self.limit)
        return self._iterate(self._swept, picks, risks, dirty, checked)

    def values(self, forced: Bools, usable: Bools, *, with_goal: bool) -> Floats:
        """Return each node's minimax, without stopping at the bound. At a limit on work, the values are lower."""
        g = self._swept if with_goal else without_goal(self._swept)
        risks = g.violated.astype(np.float64)
        picks = Picks(self._order, forced & usable, usable, math.inf)
        self._iterate(g, picks, risks, g.safety_open.copy(), checked=False)
        return risks

    def screen(self, forced: Bools, risks: Floats, screening: Screening, work: float) -> None:
        """Add to `forced` those of the screening's choices that sweeps alone show to fit, and raise `risks` to suit."""
        picks = Picks(self._order, forced, self._task.usable, self.limit)
        position, spent = (0, max(1, len(screening.choices) // 64)), 0
        while position[0] < len(screening.choices) and spent < work and self._task.deadline.remaining:
            used, position = screen(self._swept, picks, screening, risks, position, min(work - spent, _SLICE))
            spent += used
        self._effort.work += spent
        self._effort.most_work += spent  # screening does not use up the work for completion

    def _iterate(self, g: Graph, picks: Picks, risks: Floats, dirty: Bools, checked: bool) -> Bools | Refusal:
        """Do the rounds of `solve`: sweep, and take a shortcut if the sweeps creep.

        Once they settle, raise the risks in the traps: the cycles before the goal that a run has to leave.
        """
        effort, before = self._effort, risks.copy()
        shortcuts = swept = 0  # `swept` is the work of the sweeps since the last shortcut
        for number in self._task.deadline.during(range(_ROUNDS)):
            work = sweep(g, picks, risks, dirty, _SWEEPS)
            effort.work += work
            swept += work
            if risks[g.initial] > picks.limit:
                return Refusal.UNSAFE
            if effort.work > effort.most_work or shortcuts > _SHORTCUTS:
                break
            if (dirty & g.safety_open).any():
                # Nodes that have not moved are mostly best left out, but a cycle may run through them.
                moving = g.safety_open if shortcuts % 3 == 2 else risks > before
                is_worth_it = swept >= len(g.targets) * np.count_nonzero(moving) / _NODES_PER_SWEEP
                if is_worth_it or number % _PATIENCE == _PATIENCE - 1:
                    try:
                        np.maximum(risks, self._shortcut(picks, risks, moving, checked), out=risks)
                    except _OutOfWork:
                        break
                    dirty |= g.safety_open
                    effort.work += _SHORTCUT_WORK + 10 * len(g.targets)
                    shortcuts, swept = shortcuts + 1, 0
                continue
            effort.work += 4 * len(g.targets)
            keeps_risk = next_risks(g, risks) <= risks[g.sources] * (1 + self._noise)
            not_raising = picks.usable & (keeps_risk | ~g.safety_open[g.sources])
            policy, _ = attractor(g, not_raising, not_raising)
            trapped = g.before_goal & (policy < 0)
            if not (picks.usable & trapped[g.sources]).any():
                return not_raising
            traps = ordered_for(_trapping(g, risks, not_raising, trapped), not_raising)
            raise_traps(traps, picks.usable, policy, risks, dirty)
        return Refusal.UNDECIDED

    def _shortcut(self, picks: Picks, risks: Floats, moving: Bools, checked: bool) -> Floats:
        """Return lower bounds on the minimax, by policy iteration against the forced choices that now look worst.

        Only the `moving` nodes are solved for. The others keep their `risks`.
        """
        g = without_goal(worst_case(self._task.graph, risks))
        ahead = next_risks(g, risks)
        worst = best_choices(g, picks.forced, -ahead)
        mask = _fixing(g, worst, picks.usable) & moving[g.sources]
        if len(g.charges):
            return self._least_total(g, mask, risks, checked)
        optimiser = PolicyIteration(g, mask, np.zeros(len(mask)), self._task.deadline, self._count_step)
        near = PolicyValues(worst, np.zeros(len(risks)), risks)
        solved = optimiser.solve_part(math.inf, best_choices(g, mask, ahead), near, moving)
        return lower_risks(g, mask, solved) if checked else solved.risks

    def _count_step(self) -> None:
        self._effort.work += _STEP_WORK * len(self._graph.targets)
        if self._effort.work > self._effort.most_work:
            raise _OutOfWork

    def _least_total(self, g: Graph, mask: Bools, totals: Floats, checked: bool) -> Floats:
        """Return the values of a shortcut for a cost constraint: the least expected totals within the mask.

        Nodes on free cycles keep their `totals`, so a run that cannot leave the other nodes pays for ever.
        """
        moving = having(g, mask)
        moving[g.sources[end_component_choices(g, mask & (g.charges == 0))]] = False
        g = g._replace(before_goal=moving)
        mask = prob1e_choices(g, mask | ~moving[g.sources]) & moving[g.sources]
        leaving = having(g, mask)
        near = PolicyValues(best_choices(g, mask, next_risks(g, totals)), totals, np.zeros_like(totals))
        optimiser = PolicyIteration(g, mask, g.charges, self._task.deadline, self._count_step)
        policy, least, _ = optimiser.solve_part(0.0, near.policy, near, leaving)
        least = lower_risks(g, mask, PolicyValues(policy, least, least)) if checked else least
        return np.where(moving & ~leaving, ENDLESS, least)


def _trapping(g: Graph, risks: Floats, not_raising: Bools, trapped: Bools) -> Graph:
    """Return the MDP in which nature keeps the choices that raise no risk among the `trapped` nodes if it can.

    For all other choices, it picks the worst probabilities.
    """
    if not g.may_cut:
        return worst_case(g, risks)
    holds = of_entries(g, not_raising & trapped[g.sources])
    return picked(g, worst_probabilities(g, np.where(holds, trapped[g.targets], risks[g.targets])))


def _fixing(g: Graph, policy: Ints, usable: Bools) -> Bools:
    """Return the policy's choice in each node where it has one, and the usable choices in the other nodes."""
    return np.where((policy >= 0)[g.sources], chosen(g, policy), usable)
