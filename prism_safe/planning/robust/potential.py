"""A potential that makes costs of both signs non-negative, whatever nature picks.

It is a lower bound on the least cost if nature helps. The potential for the model's own probabilities often serves once
it is lowered a little, as it does under a horizon or with a reward only at the goal. Else strategy iteration proposes
one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from prism_safe.certificates.enclosure import EveryPick, lower_values
from prism_safe.numerics.graph import Graph, of_entries, row_sums, trimmed
from prism_safe.numerics.reachability import end_component_choices, with_help
from prism_safe.numerics.strategy_iteration import StrategyIteration
from prism_safe.numerics.tolerances import POTENTIAL_SLACK
from prism_safe.planning.potential import TOO_FAR_APART, with_potential
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats
from prism_safe.support.errors import Error


def with_robust_potential(
    task: SynthesisTask, model_costs: Floats, unbounded: Callable[[list[int]], Error]
) -> SynthesisTask:
    """Return the task with a potential for these costs, any higher ones and all picks, if a negative cost needs one.

    If a cycle may gain, this raises the error that `unbounded` makes of the model's choices on that cycle.
    """
    product, costs = task.product, task.product.entry_costs(model_costs, -1)
    is_one_mdp = product.problem.narrowing is not None and task.graph.may_cut
    g, usable = with_help(task.graph, task.permitted if is_one_mdp else task.usable)
    mask = trimmed(g, usable) & g.before_goal[g.sources]
    if costs.min(initial=0, where=of_entries(g, mask)) == 0:
        return task
    own = with_potential(task, model_costs, unbounded).product
    size = max(own.size, float(np.abs(costs[of_entries(g, mask) & (costs != 0)]).min()))
    for values in _proposals(task, own.potential, (g, usable), costs):
        values = values - values[~g.before_goal][0]
        values = (
            values + 4 * np.abs(values).max() + 2 * np.abs(costs).max()
        )  # the check is for values above 0
        checked = lower_values(g, mask, row_sums(g, g.probabilities * costs), values, EveryPick(g, costs))
        if checked.min() > 0:
            return replace(task, product=product.with_potential(checked, size))
    cycles = end_component_choices(g._replace(may_cut=task.graph.may_cut), mask) & (product.choice >= 0)
    least = np.minimum.reduceat(costs, g.entry_offsets[:-1])
    if (least[cycles] < 0).any():
        raise unbounded(product.choice[cycles][np.argsort(least[cycles], kind="stable")].tolist())
    raise Error(TOO_FAR_APART)


def _proposals(
    task: SynthesisTask, own: Floats | None, helped: tuple[Graph, Bools], costs: Floats
) -> Iterator[Floats]:
    """Yield any potential for the model's `own` probabilities, and then the least costs if nature helps."""
    if own is not None:
        yield own
    g, usable = helped
    lowered = costs - POTENTIAL_SLACK * np.abs(costs)
    values = StrategyIteration(g, lowered[None], task.deadline, helps=True).solve(usable).values[0]
    if np.isfinite(values).all():
        yield values
