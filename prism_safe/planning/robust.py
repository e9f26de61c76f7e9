"""A cheap scheduler that is safe for all probabilities within their ranges. It is not proven to be the cheapest.

The search runs at the model's own probabilities, with each bound tightened by as much as the ranges raise that risk.
The tightening is adjusted in rounds, by bisection where that estimate has already proved too tight or too loose.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.model.problem import Problem, Threshold
from prism_safe.numerics.tolerances import DEFAULT_GAP, TINY
from prism_safe.planning.certified import CertifiedScheduler, admit
from prism_safe.planning.limits import default_subproblems
from prism_safe.planning.search import Search
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats

_ROUNDS = 8  # the most searches
_NEAR = 0.01  # bounds that would rise by less than this share are not tried


def robust_schedulers(
    task: SynthesisTask, model_costs: Floats, criterion: StoppingCriterion
) -> Iterator[CertifiedScheduler]:
    """Yield schedulers that are certified for all probabilities within the ranges, at most one in each round."""
    problem = task.product.problem
    shares = too_loose = np.ones(len(task.views))  # the share of each bound that the search may use
    too_tight = np.zeros_like(shares)
    for number in range(_ROUNDS):
        search = Search(task.restated(_tightened(problem, shares)), model_costs)
        search.run(criterion, max(1, default_subproblems(task) // _ROUNDS**2))
        if (best := search.best) is None:
            if number == 0:
                return
            too_tight, shares = shares, (shares + too_loose) / 2
            continue
        robust = best.task.restated(problem)
        found = admit(robust, best.solution, robust.product.costs(model_costs))
        worst = robust.risks(best.solution.policy)[:, 0]
        nominal_shares = best.risks[:, 0] / (worst + TINY)
        reserve = DEFAULT_GAP * 2**number
        wanted = np.where(worst > 0, nominal_shares * (1 - reserve), 1.0)
        if isinstance(found, CertifiedScheduler):
            yield found
            too_tight = shares
            if (np.minimum(wanted, too_loose) <= shares * (1 + _NEAR)).all():
                return
        else:
            too_loose = shares
        is_between = (too_tight < wanted) & (wanted <= too_loose)
        shares = np.where(is_between, wanted, (too_tight + too_loose) / 2)


def _tightened(problem: Problem, shares: Floats) -> Problem:
    """Return the problem without its ranges, and with each constraint's bound cut to a share of itself."""
    constraints = (
        replace(one, bound=Threshold(one.bound.value * Fraction(share), one.bound.strict))
        for one, share in zip(problem.constraints, shares.tolist(), strict=True)
    )
    return problem.without_ranges().with_constraints(tuple(constraints))
