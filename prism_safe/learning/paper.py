"""The method as the paper prints it: z3 proposes shields blindly, and each scheduler tried is excluded."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.episodes.deployment import Deployment
from prism_safe.learning.run import Run
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.reachability import initial_has_choice
from prism_safe.numerics.tolerances import LEAST_IMPROVEMENT
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.lagrangian.bounds import own_bound, storm_bound
from prism_safe.planning.lagrangian.relaxation import Relaxation
from prism_safe.planning.limits import default_subproblems
from prism_safe.planning.search import Search
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.support.errors import LimitReached
from prism_safe.synthesis.synthesiser import Synthesiser
from prism_safe.synthesis.z3_search.encoding import confirm
from prism_safe.synthesis.z3_search.engine import Smt
from prism_safe.synthesis.z3_search.search import ShieldSearch

DEFAULT_SECONDS = 600.0  # the loop may take exponentially many rounds, so it always has a time limit


class AsPrinted:
    """The `Method` of `--method paper`, whose shields ignore the costs and whose lower bound ignores safety."""

    multipliers = None

    def __init__(self, run: Run) -> None:
        self._run, self._deployments = run, _deployments(run)

    def raise_lower_bound(self) -> None:
        """Do step 3 as printed: take the least expected cost with unseen costs at their lower bounds, safe or not."""
        run, task = self._run, self._run.task
        if not initial_has_choice(task.graph, task.usable):
            run.raise_lower(math.inf)
            return
        costs = task.product.costs(run.estimate.optimistic())
        optimiser = PolicyIteration(task.graph, task.usable, costs, task.deadline)
        optimum = optimiser.solve(0.0)
        unconstrained = Relaxation(np.zeros(1), optimum, optimum.cost)
        with storm_bound(task, optimiser, unconstrained, run.criterion.precision(optimum.cost)) as bound:
            run.raise_lower(max(own_bound(task, optimiser, unconstrained), bound()))

    def next_deployment(self) -> Deployment | None:
        return next(self._deployments, None)

    def shield_around(self, plan: CertifiedScheduler) -> PermissiveScheduler:
        return Synthesiser(Smt(), math.inf).around(plan.task, plan, plan.solution.policy)


def _deployments(run: Run) -> Iterator[Deployment]:
    """Yield the deployments of one shield after another, and exclude each shield's optimum from later shields."""
    task, g = run.task, run.task.graph
    search = ShieldSearch(task, seed=run.settings.seed)
    tried = math.inf  # no scheduler in a shield so far costs less
    while not run.decided:
        run.check_limits()
        found = search.find(np.zeros_like(task.usable), work=math.inf)
        if found is Refusal.UNSAFE:
            return _exhausted(run, tried)
        if isinstance(found, Refusal):
            raise LimitReached("z3 could not decide whether a shield is left")
        # Exclusion clauses can be all that keeps a choice out.
        is_maximal = search.is_maximal and math.isinf(tried)
        shield = found.certified(task.product, locally_maximal=is_maximal, engine="smt")
        confirm(shield, task.deadline)
        best, bound = yield from _inside(run, shield)
        tried = min(tried, bound)
        search.exclude(best.allowed & (task.memoryless | g.before_goal[g.sources]))
    return None


def _inside(
    run: Run, shield: PermissiveScheduler
) -> Generator[Deployment, None, tuple[CertifiedScheduler, float]]:
    """Yield deployments of a shield while it may beat the best so far. Return its optimum and a lower bound on that."""
    task = replace(run.task, permitted=shield.allowed)
    while True:
        search = Search(task, run.estimate.optimistic())
        search.run(StoppingCriterion(run.criterion.precision(run.upper) / 4), default_subproblems(task))
        if search.best is None:
            raise LimitReached(search.obstacle)
        run.consider(search.best)
        is_no_better = search.upper * (1 - LEAST_IMPROVEMENT) >= run.upper
        is_within_gap = search.lower >= run.criterion.cutoff(run.upper)
        if run.decided or (run.iterations and (is_no_better or is_within_gap)):
            return search.best, search.lower
        run.check_limits()
        yield Deployment(shield, search.best, tolerable=run.criterion.precision(run.upper) * search.upper / 2)


def _exhausted(run: Run, tried: float) -> None:
    """End a run that has no shield left. `tried` is a lower bound on the cost of the schedulers in those so far."""
    # A required choice can put an excluded scheduler into every shield of one that was never tried.
    if math.isinf(tried) or not run.task.required.any():
        run.raise_lower(tried)
    if not run.decided:
        raise LimitReached("no shield is left, but that proves no better lower bound here")
