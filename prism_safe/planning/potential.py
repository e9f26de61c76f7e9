"""Costs of both signs, made non-negative by a potential (potential-based reward shaping).

A potential V turns a cost c into `c + Σ P·V(t) - V(s)`. If V is the same wherever runs end, that moves each total by
the same amount. If V is a lower bound on the least cost that keeps the Bellman inequalities, no new cost is below 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prism_safe.certificates.enclosure import lower_values
from prism_safe.numerics.bellman import backup
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import Graph, chosen, having, ordered_for, trimmed
from prism_safe.numerics.kernel import kernel, sweeping
from prism_safe.numerics.reachability import end_component_choices, proper_policy
from prism_safe.numerics.tolerances import CANCELLING_CYCLE, CERTIFICATE_MARGINS, NOISE, POTENTIAL_SLACK
from prism_safe.product.reduction import reduction_for
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline

_SWEEPS = 3  # over each cyclic component, between two evaluations
_MOST_TRIES = 1000  # a flat potential may count the largest gain this often. With more, it would lose digits
_FAIR_SHARE = 0.01  # of the gain that a flat potential promises; see `with_potential`
TOO_FAR_APART = (
    "the rewards and probabilities are too far apart in size for floating point; "
    "round the smallest to 0, or count a fixed number of steps with C<=k or a horizon"
)
Potential = tuple[Floats, Floats]  # each node's value, and about how large the totals are that cancel in it


class _NegativeCycle(Exception):
    """A cycle that gains. Its `choices` are the end component, among `cycles`, that has the cheapest choice."""

    def __init__(self, g: Graph, cycles: Bools, costs: Floats) -> None:
        first = np.argmin(np.where(cycles, costs, np.inf))
        self.choices = trimmed(g._replace(initial=int(g.sources[first])), cycles)


def with_potential(
    task: SynthesisTask, model_costs: Floats, unbounded: Callable[[list[int]], Error]
) -> SynthesisTask:
    """Return the task with a potential for these costs and any higher ones, if a negative cost needs one.

    If a cycle gains, this raises the error that `unbounded` makes of the model's choices on that cycle.
    """
    product = task.product
    costs = product.payments(model_costs) + product.reduction.surcharges
    if costs.min(initial=0) == 0:
        return task
    g = product.joint._replace(safety_open=np.zeros_like(task.graph.safety_open), may_cut=False)
    mask = trimmed(g, task.usable) & g.before_goal[g.sources]
    if costs.min(initial=0, where=mask) == 0:
        return task
    try:
        if (cycles := gaining_cycles(g, mask, costs)).any():
            raise _NegativeCycle(g, cycles, costs)
        lowered = costs - POTENTIAL_SLACK * np.abs(costs)
        flat = _checked(g, mask, costs, _flat(g, mask, lowered))
        # A flat potential ignores what it takes to get to a gain. It serves once a policy gets a fair share of that.
        enough = -flat[1][g.initial] * _FAIR_SHARE if flat else -np.inf
        try:
            least = _least(g, task.usable, mask, lowered, task.deadline, enough=enough)
            found = flat if least[0][g.initial] < enough else _checked(g, mask, costs, least) or flat
        except _NegativeCycle:  # perhaps only one whose costs cancel, which gains once they are lowered
            found = flat
        potential, sizes = found or _with_room(task, g, mask, costs)
    except _NegativeCycle as cycle:
        choices = np.flatnonzero(cycle.choices)
        by_cost = choices[np.argsort(costs[choices], kind="stable")]
        raise unbounded(product.choice[by_cost].tolist()) from None
    # A large cost that the best policy avoids says nothing about how closely the optimum can be known.
    size = max(sizes[g.initial], np.abs(costs[mask & (costs != 0)]).min())
    return replace(task, product=product.with_potential(potential, float(size)))


def gaining_cycles(g: Graph, mask: Bools, costs: Floats) -> Bools:
    """Return the choices of the end components in which nothing costs more than 0, if one of them gains; else none.

    With no cost on it, a cycle cannot cancel, however small its gain is beside the rest.
    """
    cycles = end_component_choices(g, mask & (costs <= 0))
    return cycles & (costs[cycles] < 0).any()


def _flat(g: Graph, mask: Bools, costs: Floats) -> Potential | None:
    """Return a potential that is the same throughout each component, if gains come only on leaving one.

    That is so with a reward at the goal. It solves no equations, so it does not mind how long a run can loiter.
    """
    values, sizes = np.zeros(len(g.before_goal)), np.zeros(len(g.before_goal))
    limit = _MOST_TRIES * np.abs(costs[mask]).max()
    return (values, sizes) if _flatten(ordered_for(g, mask), mask, costs, (values, sizes), limit) else None


@kernel
def _flatten(g: Graph, mask: Bools, costs: Floats, potential: Potential, limit: float) -> bool:
    """Give each component the value of trying its best way out until that succeeds.

    Return False if a choice gains and never leaves its component, or if its tries would gain more than `limit`.
    """
    (values, sizes), is_done = potential, np.zeros(len(g.before_goal))
    for k in range(len(g.starts) - 1):
        nodes, least, least_size = g.order[g.starts[k] : g.starts[k + 1]], np.inf, 0.0
        for node in nodes:
            for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                if mask[c]:
                    value, size, _ = backup(g, c, -1, values, sizes, costs[c])
                    leaves = backup(g, c, -1, is_done, is_done)[0]
                    if -costs[c] > (limit * leaves if len(nodes) > 1 or leaves == 0 else np.inf):
                        return False
                    if leaves > 0 and value / leaves < least:
                        least, least_size = value / leaves, (size + abs(costs[c])) / leaves
        for node in nodes:
            values[node], sizes[node], is_done[node] = least if least < np.inf else 0.0, least_size, 1.0
    return True


def _checked(g: Graph, mask: Bools, costs: Floats, proposal: Potential | None) -> Potential | None:
    """Return a potential near the proposal that is proven for every choice, if there is one."""
    if proposal is None:
        return None
    values, sizes = proposal
    values = values + 2 * np.abs(values).max() + np.abs(costs).max()  # the check is for values above 0
    checked = lower_values(g, mask, costs, values)
    return (checked, sizes) if checked.min() > 0 else None


def _with_room(task: SynthesisTask, g: Graph, mask: Bools, costs: Floats) -> Potential:
    """Return a potential that is proven except on cycles whose costs cancel.

    All other choices need the proof, since a gain too small to see in one step adds up.
    """
    # This only raises for a cycle that gains, which large costs outside the end components would hide.
    _least(g, task.usable, mask, costs * end_component_choices(g, mask), task.deadline)
    values, sizes = _least(g, task.usable, mask, costs, task.deadline)
    reduced, room = reduction_for(None, g, None, values).unclipped(costs), np.zeros(len(costs))
    for margin in CERTIFICATE_MARGINS:
        slack = POTENTIAL_SLACK * np.abs(costs) + room
        # A cycle with less to spare than this would be made to gain by the slack.
        spare = 2 * slack + NOISE * sizes[g.sources]
        passing = mask & ~end_component_choices(g, mask & (reduced <= spare))
        try:
            found = _least(g, task.usable, mask, costs - slack * passing, task.deadline)
        except _NegativeCycle:
            break
        if reduction_for(None, g, None, found[0]).unclipped(costs).min(initial=0, where=passing) == 0:
            return found
        sources = np.repeat(g.sources, np.diff(g.entry_offsets))
        moves = g.probabilities * (g.targets != sources)
        room = margin * np.add.reduceat(moves * (sizes[sources] + sizes[g.targets]), g.entry_offsets[:-1])
    raise Error(TOO_FAR_APART)


def _least(
    g: Graph, usable: Bools, mask: Bools, costs: Floats, deadline: Deadline, *, enough: float = -np.inf
) -> Potential:
    """Return the least costs and their sizes before cancellation, or those of the first policy below `enough`.

    It is policy iteration, in which a policy that no longer arrives has found a cycle that gains.
    """
    policy = proper_policy(g, usable, usable)
    active = having(g, mask)
    while True:
        deadline.check()
        paid = evaluate(g, policy, np.maximum(costs, 0), active=active).costs
        gained = evaluate(g, policy, np.maximum(-costs, 0), active=active).costs
        if np.isinf(paid).any():
            raise _NegativeCycle(g, end_component_choices(g, chosen(g, policy) & mask), costs)
        values = paid - gained
        if values[g.initial] < enough or not _improve(g, mask, costs, policy, (values.copy(), paid + gained)):
            return values, paid + gained


@sweeping
@kernel
def _improve(g: Graph, mask: Bools, costs: Floats, policy: Ints, known: tuple[Floats, Floats]) -> bool:
    """Switch choices in place where the gain is more than rounding, and return whether any was switched.

    `known` has the policy's values and their sizes before cancellation.
    """
    (values, sizes), switched = known, False
    for k in range(len(g.starts) - 1):
        for _ in range(_SWEEPS if g.starts[k + 1] - g.starts[k] > 1 else 1):
            for i in range(g.starts[k], g.starts[k + 1]):
                node = g.order[i]
                for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                    value, size, leaves = backup(g, c, node, values, sizes, costs[c])
                    if mask[c] and leaves > 0:
                        value, size = value / leaves, (size + abs(costs[c])) / leaves
                        if value < values[node] - CANCELLING_CYCLE * (size + sizes[node]):
                            switched |= c != policy[node]
                            policy[node], values[node], sizes[node] = c, value, max(sizes[node], size)
    return switched
