"""Sound lower bounds on the cost of safe schedulers, from a price of risk."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prism_safe.errors import StormFailure
from prism_safe.mdp.arrays import Floats
from prism_safe.mdp.enclosure import lower_values
from prism_safe.mdp.iteration import Optimiser
from prism_safe.mdp.rules import Rules
from prism_safe.planning.relaxation import Relaxation
from prism_safe.storm import worker
from prism_safe.storm.task import Task


@contextmanager
def storm_bound(
    rules: Rules, optimiser: Optimiser, relaxed: Relaxation, gap: float
) -> Iterator[Callable[[], float]]:
    """Has Storm work out `Rmin(cost + price * risk) - price * λ` while the block runs.

    The block gets a function that waits for the bound. That is 0 if Storm reaches none.
    """
    g = optimiser.g
    rewards, values = _priced(optimiser, relaxed)
    if relaxed.value <= 0 or values[g.initial] == 0:
        yield lambda: 0.0
        return
    ended = ~g.pays & (values == 0)  # here a run can go on for ever at no cost and no risk
    formula = 'R{"cost"}min=? [ F "goal" ]'
    task = Task(formula, g.groups, g.rows, g.targets, g.probabilities, {"goal": ended}, {"cost": rewards})
    precision = max(1e-12, min(1e-6, gap / 20 * relaxed.value / values[g.initial]))

    def bound() -> float:
        try:
            least = result()
        except StormFailure:
            least = None
        # Storm's bounds allow for stopping early, but not for rounding.
        return (
            0.0
            if least is None
            else _less_budget(rules, relaxed, min(least, values[g.initial]) * (1 - 1e-11))
        )

    arguments = task, optimiser.mask & ~ended[g.sources], precision
    with worker.started(
        "prism_safe.storm.bounds:least_reward", *arguments, deadline=rules.deadline
    ) as result:
        yield bound


def own_bound(rules: Rules, optimiser: Optimiser, relaxed: Relaxation) -> float:
    """The same bound from a checked vector, cheap enough for each node of branch and bound."""
    g = optimiser.g
    least = lower_values(g, optimiser.mask, *_priced(optimiser, relaxed))[g.initial]
    return _less_budget(rules, relaxed, least * (1 - 1e-14))


def _priced(optimiser: Optimiser, relaxed: Relaxation) -> tuple[Floats, Floats]:
    """Each choice's cost plus the price of its immediate risk, and the optimum's values for those."""
    g, optimum = optimiser.g, relaxed.optimum
    return optimiser.costs + relaxed.price * g.hits, optimum.costs + relaxed.price * optimum.risks * g.risky


def _less_budget(rules: Rules, relaxed: Relaxation, least: float) -> float:
    budget = float(rules.bound.value - int(rules.graph.violated[rules.graph.initial]))
    return max(0.0, float(least - relaxed.price * (budget + abs(budget) * 1e-15)) * (1 - 1e-15))
