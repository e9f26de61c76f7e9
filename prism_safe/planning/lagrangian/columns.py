"""The Lagrangian relaxation for any number of constraints, by column generation.

A column is a policy with its cost and risks. A small linear program, the master, finds the best mix of the columns
so far. Its prices are the next multipliers, and policy iteration on `cost + Σ μ·risk` gives the next column.
With one risk the master is the crossing of two lines, which `relaxation.relax` finds directly.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.certificates.enclosure import lower_values
from prism_safe.certificates.policies import looks_safe, safer_policy
from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.numerics.policy_iteration import PolicyIteration, safest
from prism_safe.numerics.reachability import harmless_choices
from prism_safe.numerics.tolerances import COLUMN_RESERVES, DUAL_NOISE, MASTER_TOLERANCE, TINY
from prism_safe.numerics.visits import visits
from prism_safe.planning.lagrangian.bounds import less_bounds, reward_rounding
from prism_safe.planning.lagrangian.linear import LinearSolver
from prism_safe.planning.lagrangian.master import Master
from prism_safe.planning.lagrangian.relaxation import Column, Pivot, Relaxation, weighted_costs
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints

_STEPS = 400  # the most rounds of pricing in one relaxation
_POOL_BYTES = 400_000_000  # the memory for the columns that are kept between subproblems
_MOST_COLUMNS = 60  # that are kept, unless the number of constraints needs more
# The master's prices swing widely, so the best multipliers so far have this weight in the next ones.
_SMOOTHING = 0.5
_RAISES = 6  # how often multipliers rise fourfold, before cost is left out to find any feasible mix


class ColumnGeneration:
    """Column generation for one task and its costs.

    It keeps recent columns, since most of them also serve in the next subproblem of branch and bound.
    """

    def __init__(self, task: SynthesisTask, costs: Floats, previous: ColumnGeneration | None = None) -> None:
        self._task, self._costs, self._g = task, costs, task.product.joint
        size = max(len(task.views) + 2, min(_MOST_COLUMNS, _POOL_BYTES // (20 * len(self._g.before_goal))))
        inherited = previous._pool if previous else ()
        self._pool: deque[Column] = deque((column.at(costs) for column in inherited), size)
        self.master: Master = Master(task, previous.master.solver if previous else LinearSolver())

    def relax(
        self, optimiser: PolicyIteration, multipliers: Floats, hint: Ints | None, cutoff: float, gap: float
    ) -> Relaxation:
        """Return the relaxation within the optimiser's mask, searching from some multipliers and the policy `hint`.

        The search ends when the value is within the relative `gap` of the best mix's cost, or has reached `cutoff`.
        """
        columns = [column for column in self._pool if optimiser.mask[column.choices].all()]
        found, raises, smoothing = None, 0, _SMOOTHING
        for _ in range(_STEPS):
            optimum = self.price(optimiser, multipliers, hint if found is None else found.optimum)
            is_new = self._add(columns, optimum.policy)
            value = float(optimum.cost - multipliers @ self._task.room)
            if found is None or value > found.value:
                found = Relaxation(multipliers, optimum, value)
            if found.value >= cutoff:
                return found
            mix = self.master.cheapest(columns)
            if mix.excess > MASTER_TOLERANCE:
                raises += 1
                if raises > _RAISES or not np.any(optimiser.costs):
                    policy = self._safer(optimiser, mix.multipliers, optimum.policy)
                    if isinstance(policy, Refusal):
                        return replace(found, infeasible=policy is Refusal.UNSAFE)
                    if not self._add(columns, policy):
                        return replace(found, infeasible=self._misses_one(optimiser.mask))
                scale = columns[0].cost or float(optimiser.costs.max(initial=0))
                multipliers = found.multipliers + mix.multipliers * scale * 4.0 ** min(raises, _RAISES) / 256
                continue
            peak = sum(weight * column.cost for weight, column in zip(mix.weights, columns, strict=True))
            if peak - found.value <= gap * peak + DUAL_NOISE * found.multipliers @ np.abs(self._task.room):
                break
            if not is_new and not smoothing:
                break
            smoothing = _SMOOTHING if is_new else 0.0
            multipliers = smoothing * found.multipliers + (1 - smoothing) * mix.multipliers
        assert found is not None
        if self._stays_tight(columns, optimiser) and self._misses_one(optimiser.mask):
            return replace(found, infeasible=True)
        if (mix := self.master.cheapest(columns)).excess > MASTER_TOLERANCE:
            return found
        heaviest = columns[int(mix.weights.argmax())].policy
        safe = evaluate(self._task.graph, heaviest, optimiser.costs)
        return replace(found, safe=safe, columns=tuple(columns), weights=mix.weights)

    def price(
        self, optimiser: PolicyIteration, multipliers: Floats, start: PolicyValues | Ints | None
    ) -> PolicyValues:
        """Return the policy of least `cost + Σ μ·risk`. That sum stands in its `costs`."""
        costs = weighted_costs(self._task, optimiser.costs, multipliers)
        pricing = replace(optimiser, g=self._g, costs=costs)
        return pricing.resume(start) if isinstance(start, PolicyValues) else pricing.solve(0.0, start)

    def _add(self, columns: list[Column], policy: Ints) -> bool:
        """Add a policy's column to `columns` and the pool. Return False instead if one has the same totals."""
        column = self.column(policy)
        if any(np.array_equal(column.risks, other.risks) and column.cost == other.cost for other in columns):
            return False
        columns.append(column)
        self._pool.append(column)
        return True

    def column(self, policy: Ints) -> Column:
        """Return the column of a policy."""
        g, taken = self._g, trimmed(self._g, chosen(self._g, policy))
        choices, ending = np.flatnonzero(taken), policy.copy()
        ending[g.sources[harmless_choices(g, taken)]] = -1
        frequencies = (visits(g, ending) * (ending >= 0))[g.sources[choices]]
        risks = np.array([v.graph.violation_probability[choices] @ frequencies for v in self._task.views])
        return Column(policy, choices, frequencies, risks).at(self._costs)

    def _safer(self, optimiser: PolicyIteration, direction: Floats, hint: Ints) -> Ints | Refusal:
        """Return the policy of least `Σ direction·risk`, or `UNSAFE` if that is provably above `Σ direction·bound`."""
        free = replace(optimiser, costs=np.zeros_like(optimiser.costs))
        optimum = self.price(free, direction, hint)
        if optimum.cost > direction @ self._task.room:
            rewards = weighted_costs(self._task, free.costs, direction)
            least = lower_values(self._g, free.mask, rewards, optimum.costs)[self._g.initial]
            if less_bounds(self._task, direction, least * (1 - reward_rounding(self._task))) > 0:
                return Refusal.UNSAFE
        return optimum.policy

    def _stays_tight(self, columns: list[Column], optimiser: PolicyIteration) -> bool:
        """Add columns until some mix is clearly within all bounds, as a certificate needs. Return True if none is."""
        while (central := self.master.least_excess(columns)).excess > -COLUMN_RESERVES[0]:
            policy = self._safer(optimiser, central.multipliers, columns[-1].policy)
            if isinstance(policy, Refusal) or len(columns) > _STEPS or not self._add(columns, policy):
                return True
        return False

    def _misses_one(self, mask: Bools) -> bool:
        """Return whether some constraint provably cannot be met even by itself. Ties are decided exactly."""
        for view in self._task.views:
            least = safest(view.graph, mask, None, view.deadline)
            if not looks_safe(view, least) and safer_policy(view, mask, least) is Refusal.UNSAFE:
                return True
        return False

    def pivot(self, relaxed: Relaxation) -> Pivot | None:
        """Return a pivot at the node where the master's columns differ most, or None if they make no mix."""
        g, flows = self._g, flows_of(relaxed.columns, relaxed.weights, len(self._g.sources))
        if relaxed.safe is None:
            return None
        own = np.append(flows, 0)[relaxed.safe.policy]
        shares = np.where(chosen(g, relaxed.safe.policy), 0, np.minimum(flows, own[g.sources]))
        if shares.max(initial=0) <= TINY:
            return None
        other, choice = relaxed.safe.policy.copy(), int(shares.argmax())
        other[g.sources[choice]] = choice
        return Pivot(relaxed.safe, other, int(g.sources[choice]))


def flows_of(columns: Sequence[Column], weights: Floats, choices: int) -> Floats:
    """Return how often a mix of columns takes each choice, in expectation."""
    flows = np.zeros(choices)
    for column, weight in zip(columns, weights, strict=True):
        flows[column.choices] += weight * column.frequencies
    return flows
