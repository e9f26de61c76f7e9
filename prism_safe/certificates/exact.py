"""Risks and costs as rationals, for the ties that no rounded number can decide.

The method is policy iteration. A policy is evaluated by state elimination, one strongly connected component at a time,
successors first. Nothing is rounded, so an answer is exact; where the work runs out, there is none.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import numpy as np

from prism_safe.model.problem import CostConstraint
from prism_safe.numerics.graph import chosen, components, of_entries, on_route, reached
from prism_safe.numerics.nature import worst_successors
from prism_safe.numerics.reachability import end_component_choices
from prism_safe.product.product import Product
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import Deadline

WORK = 600_000  # the default limit, in multiplications of small rationals; long ones count for more
BRIEF_WORK = 10_000  # the limit where there is little to gain, or a candidate with more room is next in line
_ZERO, _ONE = Fraction(0), Fraction(1)

Values = dict[int, Fraction]


class _TooMuchWork(Exception):
    pass


def exact_risks(
    product: Product,
    mask: Bools,
    start: Ints,
    *,
    worst: bool,
    deadline: Deadline,
    work: int = WORK,
    nodes: Bools | None = None,
) -> tuple[Values, Ints] | None:
    """Return the greatest (`worst`) or least risk in a mask from each node, with a policy that has it.

    The nodes are `nodes`, or by default those that the mask reaches. The result is None if `work` is too little. The
    iteration begins at the policy `start`, which for the least risk has to be one as `proper_policy` gives it.
    """
    g = product.graph
    nodes = reached(g, mask) if nodes is None else nodes
    if np.diff(g.entry_offsets)[mask & (nodes & g.safety_open)[g.sources]].sum() > work:
        return None
    fixed = {n: _ONE if g.violated[n] else _ZERO for n in np.flatnonzero(nodes & ~g.safety_open).tolist()}
    policy = np.where(nodes & g.safety_open, start, -1)
    solver, charge = _Solver(product, deadline, work), exact_charges(product)
    try:
        while True:
            values = solver.evaluate(policy, fixed, charge)
            if solver.worsen(policy, values):
                continue
            if not solver.improve(policy, mask, values, charge, 1 if worst else -1):
                break
    except _TooMuchWork:
        return None
    if g.may_cut and not worst:
        # Where nature can keep a run for ever, staying may be safer, although no single switch shows it.
        staying = end_component_choices(g, mask & (nodes & g.safety_open & ~g.before_goal)[g.sources])
        if any(values[node] for node in g.sources[staying].tolist()):
            return None
    return values, np.where(policy >= 0, policy, start)


def is_inductive_exactly(product: Product, mask: Bools, values: Values, deadline: Deadline) -> bool:
    """Return whether no choice of a mask raises the expected value, with its charge and at the worst probabilities."""
    mdp, charge = product.mdp, exact_charges(product)
    for c in deadline.during(np.flatnonzero(mask).tolist()):
        successors = worst_successors(mdp, c, values) if mdp.ranges else mdp.successors(c)
        if sum((p * values[target] for target, p in successors), charge(c)) > values[int(mdp.sources[c])]:
            return False
    return True


def exact_charges(product: Product) -> Callable[[int], Fraction]:
    """Return a function that gives what a choice in an open node adds to the risk by itself.

    That is 0 unless the view's constraint is a cost constraint.
    """
    constraint, choices = product.constraint, product.choice
    if not isinstance(constraint, CostConstraint):
        return lambda _: _ZERO
    return lambda c: _ZERO if choices[c] < 0 else constraint.amounts[constraint.amount_ids[choices[c]]]


def exact_cost(
    product: Product, policy: Ints, costs: Floats, deadline: Deadline, work: int
) -> Fraction | None:
    """Return the expected cost of a policy that arrives, or None if `work` is too little.

    Each cost is read as the simple fraction that has its double, if there is one. If the product has ranges, the costs
    are those of its entries, and the probabilities the worst.
    """
    g = product.graph
    nodes = on_route(g, policy)
    after_goal, solver = ~g.before_goal[g.sources], _Solver(product, deadline, work)
    if product.mdp.ranges:
        after_goal = of_entries(g, after_goal)
    costly = nodes & ((policy >= 0) if costs[after_goal].any() else g.before_goal)
    fixed = dict.fromkeys(np.flatnonzero(nodes & ~costly).tolist(), _ZERO)
    total = solver.worst_total if product.mdp.ranges else solver.total
    return total(np.where(costly, policy, -1), fixed, costs)


def exact_total(product: Product, policy: Ints, model_costs: Floats, deadline: Deadline) -> Fraction | None:
    """Return the expected total of a policy that arrives, or None if that takes too much work.

    The costs are the model's, of any sign and not reduced. The total includes the failure cost.
    """
    objective, nodes = product.problem.objective, on_route(product.graph, policy)
    ends = np.flatnonzero(nodes & ~product.paying)
    fixed = dict.fromkeys(ends.tolist(), _ZERO)
    if objective and objective.failed is not None:
        failed = ends[objective.failed[product.state[ends]]].tolist()
        fixed |= dict.fromkeys(failed, _as_written(objective.failure_cost))
    paying = np.where(nodes & product.paying, policy, -1)
    return _Solver(product, deadline, WORK).total(paying, fixed, product.payments(model_costs))


def _as_written(cost: float) -> Fraction:
    """Return the simple fraction, such as 1/10 or 2/3, that has this double; or else the double itself."""
    simple = Fraction(cost).limit_denominator(10**6)
    return simple if float(simple) == cost else Fraction(cost)


class _Solver:
    """The steps of policy iteration in rationals. They raise `_TooMuchWork` once they have spent `work` together."""

    def __init__(self, product: Product, deadline: Deadline, work: int) -> None:
        self._product, self._deadline, self._work = product, deadline, work
        self._picks: dict[int, list[tuple[int, Fraction]]] = {}  # the distributions picked within ranges

    def _spend(self, operations: int, result: Fraction) -> None:
        """Count some operations on rationals as long as `result` against the work that is left."""
        length = result.denominator.bit_length()
        self._work -= operations * (1 + length // 256 + (length // 1024) ** 2)  # cancelling is quadratic
        self._deadline.check()
        if self._work < 0:
            raise _TooMuchWork

    def worsen(self, policy: Ints, values: Values, paid: Callable[[int], Values] | None = None) -> bool:
        """Move the probabilities of a policy's choices to the worst in their ranges. Return whether any moved.

        `paid` gives what it costs to move to each successor of a choice.
        """
        mdp, moved = self._product.mdp, False
        for c in policy[policy >= 0].tolist() if mdp.ranges else ():
            ahead = {t: cost + values[t] for t, cost in paid(c).items()} if paid else values
            worst = worst_successors(mdp, c, ahead)
            if self._expected(worst, ahead) > self._expected(self._successors(c), ahead):
                self._picks[c], moved = worst, True
        return moved

    def _successors(self, choice: int) -> list[tuple[int, Fraction]]:
        return self._picks.get(choice) or self._product.mdp.successors(choice)

    def _expected(self, successors: list[tuple[int, Fraction]], values: Values) -> Fraction:
        value = sum((p * values[target] for target, p in successors), _ZERO)
        self._spend(len(successors), value)
        return value

    def improve(
        self, policy: Ints, mask: Bools, values: Values, charge: Callable[[int], Fraction], sign: int
    ) -> bool:
        """Switch each node to its best choice, in place, and return whether any switched. `sign` 1 maximises."""
        mdp, switched = self._product.mdp, False
        for node in np.flatnonzero(policy >= 0).tolist():
            best = values[node]
            for c in mdp.choices_of(node):
                if mask[c] and c != policy[node]:
                    if mdp.ranges:
                        self._picks[c] = worst_successors(mdp, c, values)
                    value = charge(c) + self._expected(self._successors(c), values)
                    if sign * (value - best) > 0:
                        best, policy[node], switched = value, c, True
        return switched

    def total(self, policy: Ints, fixed: Values, costs: Floats) -> Fraction | None:
        """Return a policy's expected cost from the initial node, or None if the work runs out."""
        try:
            return self.evaluate(policy, fixed, lambda c: _as_written(costs[c]))[self._product.graph.initial]
        except _TooMuchWork:
            return None

    def worst_total(self, policy: Ints, fixed: Values, costs: Floats) -> Fraction | None:
        """Return what `total` does, at the worst probabilities and for a cost on each entry."""
        g = self._product.graph

        def paid(c: int) -> Values:
            return {int(g.targets[e]): _as_written(costs[e]) for e in range(*g.entry_offsets[c : c + 2])}

        with suppress(_TooMuchWork):
            while True:
                values = self.evaluate(policy, fixed, lambda c: self._expected(self._successors(c), paid(c)))
                if not self.worsen(policy, values, paid):
                    return values[g.initial]
        return None

    def evaluate(self, policy: Ints, fixed: Values, reward: Callable[[int], Fraction]) -> Values:
        """Return a policy's expected reward from each node, given the `fixed` values where it has no choice."""
        g, values = self._product.graph, dict(fixed)
        order, starts = components(g, chosen(g, policy))
        for k in np.flatnonzero(policy[order[starts[:-1]]] >= 0).tolist():
            nodes = order[starts[k] : starts[k + 1]].tolist()
            self._eliminate({node: int(policy[node]) for node in nodes}, values, reward)
        return values

    def _eliminate(self, policy: dict[int, int], values: Values, reward: Callable[[int], Fraction]) -> None:
        """Solve one component, all of whose successors have their values, and add its nodes to `values`."""
        constants, rows = {}, {}
        predecessors: dict[int, set[int]] = defaultdict(set)
        for node, c in policy.items():
            successors = self._successors(c)
            rows[node] = {t: p for t, p in successors if t in policy}
            constants[node] = sum((p * values[t] for t, p in successors if t not in policy), reward(c))
            self._spend(len(successors), constants[node])
            for target in rows[node]:
                predecessors[target].add(node)
        solved = []
        for node in policy:
            row = rows.pop(node)
            leaves = 1 - row.pop(node, _ZERO)
            row = {t: p / leaves for t, p in row.items()}
            constants[node] = constants[node] / leaves if leaves else _ZERO
            solved.append((node, row))
            for source in sorted(predecessors[node] & rows.keys()):
                share = rows[source].pop(node)
                constants[source] += share * constants[node]
                self._spend(1 + len(row), max(share, constants[source], key=lambda one: one.denominator))
                for target, p in row.items():
                    rows[source][target] = rows[source].get(target, _ZERO) + share * p
                    predecessors[target].add(source)
        for node, row in reversed(solved):
            values[node] = sum((p * values[t] for t, p in row.items()), constants[node])
            self._spend(len(row), values[node])
