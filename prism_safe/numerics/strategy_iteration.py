"""Expected totals when nature picks the probabilities: strategy iteration after Hoffman and Karp, in floating point.

Nature's best response to a policy is found by policy iteration over its picks, and the policy then switches wherever
that gains against nature's best pick. Both sides switch only for a strict gain. So a policy that arrives against every
nature keeps doing so, and nature never settles in a cycle that does no harm. The results are proposals, and prove
nothing.

Several totals can be carried side by side. Each then meets a nature of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.evaluation import HUGE, PolicyValues, evaluate
from prism_safe.numerics.graph import Graph, chosen, having, of_entries, row_sums, without_goal
from prism_safe.numerics.kernel import inner_kernel, kernel, sweeping
from prism_safe.numerics.nature import by_entry, make_worst, picked, worsened
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.reachability import (
    attractor,
    direct_policy,
    end_component_choices,
    prob1e_choices,
    proper_policy,
)
from prism_safe.numerics.tolerances import LEAST_CHANGE
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import NEVER, Deadline

_SWEEPS = 3  # the most sweeps over a cyclic component between two evaluations
_RESPONSES = 200  # the most times that nature picks anew against one policy
_IMPROVEMENTS = 300  # the most policies in one run


class Play(NamedTuple):
    """A policy, and for each total a row of its values from each node and a row of nature's probabilities."""

    policy: Ints
    values: Floats
    probabilities: Floats

    @property
    def totals(self) -> Floats:
        """The values from node 0, which is the initial node of a product."""
        return self.values[:, 0]


class _Scratch(NamedTuple):
    """What a sweep needs in order to try other picks."""

    entries: Graph  # as `by_entry` gives it
    harms: Floats  # of each entry
    own: Floats  # for each total, the value of the choice at hand
    best: Floats  # for each total, the value of the node's best choice so far
    is_open: Bools  # for each choice, whether nature has anything to pick
    side: float  # 1 if nature maximises, and -1 if it minimises


@dataclass(frozen=True, eq=False)
class StrategyIteration:
    """A solver for some expected totals on a graph with ranges. Each has a row of `rewards`, which are the entries'.

    Nature maximises each total, or if it `helps`, minimises it. The graph is then one that `with_help` has returned.
    """

    g: Graph
    rewards: Floats
    deadline: Deadline = NEVER
    helps: bool = False

    def weighted(self, weights: Floats) -> StrategyIteration:
        """Return the solver for one weighted sum of the totals, which a single nature works on."""
        combined = replace(self, rewards=np.einsum("k,ke->e", weights, self.rewards)[None])
        vars(combined).update(_plain=self._plain, _scratch=self._scratch)
        return combined

    def respond(self, policy: Ints, near: Play | None = None) -> Play:
        """Return a policy with nature's best response. The values are infinite where it may never arrive."""
        g, taken = self.g, chosen(self.g, policy)
        proper = taken & prob1e_choices(g, taken | ~g.before_goal[g.sources])
        play = self._responded(np.where(having(g, proper), policy, np.int32(-1)), near)
        play.values[:, g.before_goal & ~having(g, proper)] = np.inf
        return play._replace(policy=policy)

    def solve(self, mask: Bools, hint: Ints | None = None, near: Play | None = None) -> Play:
        """Return the policy of a Prob1E mask with the least total, starting from a `hint` and nature's picks `near` it.

        The solver has one total. Nature's probabilities are its best picks for all choices of the mask.
        """
        g = self.g
        policy = direct_policy(g, mask) if hint is None else proper_policy(g, mask, chosen(g, hint))
        is_after_goal = ~g.before_goal[g.sources]
        if self._has_cuts and (mask & is_after_goal).any():
            near = self._after_goal(mask & is_after_goal, policy)
            policy = np.where(g.before_goal, policy, near.policy)
            mask = mask & (~is_after_goal | chosen(g, policy))
            return self.improve(mask, self._responded(policy, near, keeps_picks=True), np.ones(1))
        return self.improve(mask, self._responded(policy, near), np.ones(1))

    def improve(self, mask: Bools, play: Play, weights: Floats, rounds: int = _IMPROVEMENTS) -> Play:
        """Return the play after switching, round by round, to the choices with the least weighted sum of the totals.

        With several totals that need not converge, since each has its own nature.
        """
        g = self.g
        for _ in self.deadline.during(range(rounds)):
            swept = Play(play.policy.copy(), play.values.copy(), play.probabilities.copy())
            switches, picks = _sweep(g, mask, (self.rewards, weights), swept, self._scratch, _SWEEPS)
            if not (switches or picks):
                return play
            taken = chosen(g, swept.policy)
            policy = np.where(g.before_goal, attractor(g, mask, taken)[0], swept.policy)
            is_proper = bool((policy == swept.policy).all())
            play = self._responded(policy, swept, keeps_picks=is_proper)
            if not is_proper and len(weights) == 1:  # rounding noise closed a cycle
                return play
        return play

    def fixed(self, probabilities: Floats) -> Graph:
        """Return the MDP in which nature has picked these probabilities."""
        return picked(self._plain, probabilities)

    def totals_in(self, fixed: Graph, policy: Ints, rewards: Floats, guess: Floats) -> Floats:
        """Return a policy's expected total of the entries' rewards from each node, in an MDP that `fixed` gave."""
        costs, near = row_sums(fixed, fixed.probabilities * rewards), np.clip(guess, 0, HUGE) * (policy >= 0)
        paid = evaluate(
            fixed, policy, np.maximum(costs, 0), PolicyValues(policy, near, np.zeros_like(near))
        ).costs
        if costs.min(initial=0) == 0:
            return paid
        gained = evaluate(fixed, policy, np.maximum(-costs, 0)).costs
        return paid - np.where(np.isinf(paid), 0, gained)

    def _responded(self, policy: Ints, near: Play | None, *, keeps_picks: bool = False) -> Play:
        """Return nature's best response to a policy that arrives from each node in which it has a choice.

        A nature that helps has to start from picks with which the policy arrives. `keeps_picks` vouches for `near`'s.
        """
        shape = len(self.rewards), len(policy)
        play = Play(policy, np.zeros(shape), np.tile(self.g.probabilities, (shape[0], 1)))
        if near is not None:
            play.values[:] = near.values
            if keeps_picks or not (self.helps and self._has_cuts):
                play.probabilities[:] = near.probabilities
        taken = chosen(self.g, policy)
        for k in range(len(self.rewards)):
            row = Play(policy, play.values[k : k + 1], play.probabilities[k : k + 1])
            totals = self.rewards[k : k + 1], np.ones(1)
            for _ in self.deadline.during(range(_RESPONSES)):
                fixed = self.fixed(row.probabilities[0])
                values = self.totals_in(fixed, policy, self.rewards[k], row.values[0])
                row.values[0] = values
                if (
                    not np.isfinite(values).all()
                    or not _sweep(self.g, taken, totals, row, self._scratch, _SWEEPS)[1]
                ):
                    break
            row.values[0] = values
        return play

    def _after_goal(self, mask: Bools, start: Ints) -> Play:
        """Return the best play after the goal, where a run may stay for good and nature may be able to make it.

        No single switch shows that staying is better. So here the policy responds to nature, and not nature to it.
        """
        g, rewards, probabilities = self.g, self.rewards[0], self.g.probabilities
        if self.helps:
            return self._staying(mask, start)
        for _ in self.deadline.during(range(_RESPONSES)):
            fixed = without_goal(self.fixed(probabilities))
            costs = row_sums(fixed, fixed.probabilities * rewards)
            every = mask | g.before_goal[g.sources]
            solver = PolicyIteration(fixed._replace(violation_probability=costs), every, costs, self.deadline)
            nothing = PolicyValues(start, np.zeros(len(start)), np.zeros(len(start)))
            start, values, _ = solver.solve_part(0.0, start, nothing, ~g.before_goal)
            before, probabilities = (
                probabilities,
                worsened(g, probabilities, rewards + values[g.targets], LEAST_CHANGE),
            )
            if not (probabilities != before)[of_entries(g, mask)].any():
                break
        return Play(start, values[None], probabilities[None])

    def _staying(self, mask: Bools, start: Ints) -> Play:
        """Return the best play after the goal if nature helps. A run ends wherever the two can stay for good."""
        g = self.g
        staying = having(g, end_component_choices(g._replace(may_cut=True), mask))
        ending = replace(self, g=without_goal(g))
        moving = mask & ~staying[g.sources]
        policy = np.where(having(g, moving), start, np.int32(-1))
        return ending.improve(moving, ending._responded(policy, None), np.ones(1))

    @cached_property
    def _has_cuts(self) -> bool:
        return bool((self.g.ranges[:, 0] == 0).any())

    @cached_property
    def _plain(self) -> Graph:
        """The graph with no risk of its own, on which `evaluate` just sums costs."""
        nowhere = np.zeros_like(self.g.safety_open)
        return self.g._replace(safety_open=nowhere, violated=nowhere, charges=np.zeros(0))

    @cached_property
    def _scratch(self) -> _Scratch:
        g = self.g
        is_open = row_sums(g, g.ranges[:, 1] - g.ranges[:, 0]) > 0
        own, best = np.empty((2, len(self.rewards)))
        return _Scratch(
            by_entry(g),
            np.empty(len(g.targets)),
            own,
            best,
            is_open=is_open,
            side=-1.0 if self.helps else 1.0,
        )


def policy_risks(g: Graph, policy: Ints) -> Floats:
    """Return a policy's risk from every node, which for a cost constraint is the expected total of the charges.

    If the graph has ranges, that is at the worst probabilities.
    """
    if len(g.ranges):
        solver = StrategyIteration(g if len(g.charges) else without_goal(g), harms(g)[None])
        values = solver.respond(np.where(g.safety_open | g.before_goal, policy, np.int32(-1))).values[0]
        return np.where(g.safety_open, np.minimum(values, HUGE), g.violated)
    solved = evaluate(g, policy, g.violation_probability, active=g.safety_open)
    return np.minimum(solved.costs, HUGE) if len(g.charges) else solved.risks


def harms(g: Graph) -> Floats:
    """Return what each entry adds to the risk: its choice's charge, or 1 if it violates the property."""
    if len(g.charges):
        return of_entries(g, g.charges)
    return (of_entries(g, g.safety_open[g.sources]) & g.violated[g.targets]).astype(np.float64)


@sweeping
@kernel
def _sweep(
    g: Graph, mask: Bools, totals: tuple[Floats, Floats], play: Play, scratch: _Scratch, sweeps: int
) -> tuple[int, int]:
    """Improve a play in place by Gauss-Seidel sweeps. Return how often the policy and nature have switched.

    `totals` has the rewards and the weights. In each node, the policy takes the choice of the least weighted sum.
    """
    (rewards, weights), (policy, values, _) = totals, play
    own, best = scratch.own, scratch.best
    switches = picks = 0
    for k in range(len(g.starts) - 1):
        for _ in range(sweeps if g.starts[k + 1] - g.starts[k] > 1 else 1):
            before = switches + picks
            for i in range(g.starts[k], g.starts[k + 1]):
                node = g.order[i]
                current, least = policy[node], np.inf
                if current < 0:
                    continue
                for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                    if not mask[c]:
                        continue
                    score = size = 0.0
                    for row in range(len(weights)):
                        own[row], own_size, has_switched = _backup(g, c, rewards, play, row, scratch)
                        score, size = score + weights[row] * own[row], size + weights[row] * own_size
                        picks += has_switched
                    score -= LEAST_CHANGE * size if c == current else 0.0
                    if score < least or (score == least and c == current):
                        policy[node], least = c, score
                        for row in range(len(weights)):
                            best[row] = own[row]
                switches += policy[node] != current
                for row in range(len(weights) if least < np.inf else 0):
                    values[row, node] = best[row]
            if switches + picks == before:
                break
    return switches, picks


@inner_kernel
def _backup(
    g: Graph, c: int, rewards: Floats, play: Play, row: int, scratch: _Scratch
) -> tuple[float, float, bool]:
    """Let nature switch its pick for a choice and one total, if that gains.

    Return the choice's value, the size of the terms in it, and whether nature has switched.
    """
    first, last, value, size = g.entry_offsets[c], g.entry_offsets[c + 1], 0.0, 0.0
    for e in range(first, last):
        ahead = play.values[row, g.targets[e]]
        scratch.harms[e] = scratch.side * (rewards[row, e] + ahead)
        value += play.probabilities[row, e] * (rewards[row, e] + ahead)
        size += play.probabilities[row, e] * (abs(rewards[row, e]) + abs(ahead))
    if not scratch.is_open[c]:
        return value, size, False
    make_worst(scratch.entries, c, scratch.harms)
    harm = 0.0
    for e in range(first, last):
        harm += scratch.entries.probabilities[e] * scratch.harms[e]
    if not harm > scratch.side * value + LEAST_CHANGE * size:
        return value, size, False
    for e in range(first, last):
        play.probabilities[row, e] = scratch.entries.probabilities[e]
    return scratch.side * harm, size, True
