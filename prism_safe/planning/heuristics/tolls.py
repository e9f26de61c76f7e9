"""A toll on each step, for problems in which a run can go round in circles for free.

The best scheduler may then loiter for astronomically long to gain next to nothing. No user wants that one, and no
certificate in finite precision covers it. With a toll, the best scheduler is quick, and it costs at most the toll
times its steps more. So the toll is lowered until that is within the gap, and no further.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import components, reached
from prism_safe.numerics.tolerances import FREE_COST
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats

_MOST_TOLLS = 10  # in one search. A toll that is tried without a scheduler counts as three
_MOST_STEPS = 1e8  # expected steps of a run. A certificate for more would need too much slack
_SHARE = 0.25  # the share of the gap that the toll may take
_FALL = 10  # each toll is lower than the last by this factor at least


class Tolls:
    """The falling tolls of one search. There are none unless the task has a cycle of nearly free choices."""

    def __init__(self, task: SynthesisTask, costs: Floats) -> None:
        g, self._largest = task.graph, float(costs.max(initial=0))
        free = task.usable & g.before_goal[g.sources] & (costs <= FREE_COST * self._largest)
        has_cycle = free.any() and len(components(g, free)[1]) <= len(g.before_goal)
        self._left, self._toll = _MOST_TOLLS * has_cycle, np.inf
        self.optimum = np.inf  # the randomised optimum with the latest toll, in floating point

    def next_toll(
        self, criterion: StoppingCriterion, lower: float, best: CertifiedScheduler | None
    ) -> float | None:
        """Return the next toll, or None if the last one is not what keeps the bounds apart."""
        if self._left <= 0:
            return None
        if best is None:
            self._left -= 3
            self._toll = min(self._toll / _FALL**2, self._largest or 1.0)
            return self._toll
        allowance, steps = best.upper * criterion.precision(best.upper), max(steps_of(best), 1)
        # Before the first toll, a slow scheduler is only one that was the best for other costs.
        is_too_long = steps > _MOST_STEPS and self._toll < np.inf
        if self.optimum - lower <= allowance / 2 or is_too_long or not allowance:
            return None
        self._left -= 1
        self._toll = min(self._toll / _FALL, _SHARE * allowance / steps)
        return self._toll

    def suffices(self, criterion: StoppingCriterion, best: CertifiedScheduler | None) -> bool:
        """Return whether a toll has been tried that adds no more to the best scheduler's cost than the gap allows."""
        if best is None or self.optimum == np.inf:
            return False
        return self._toll * steps_of(best) <= best.upper * criterion.precision(best.upper)

    def end(self) -> None:
        """Give no further tolls."""
        self._left = 0


def steps_of(scheduler: CertifiedScheduler) -> float:
    """Return the expected number of steps until a scheduler arrives."""
    g = scheduler.product.graph
    steps = g.before_goal[g.sources].astype(np.float64)
    return evaluate(g, scheduler.solution.policy, steps, active=reached(g, scheduler.allowed)).cost
