"""The default method: plan with optimism, grow a shield around the plan, learn inside it, and plan again.

This is optimism in the face of uncertainty. The plan is the best safe scheduler with unseen costs at their lower
bounds, so whatever bounds its cost from below also bounds the optimum. Its episodes either confirm it or show new
costs.
"""

from __future__ import annotations

import math

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.episodes.deployment import Deployment
from prism_safe.learning.optimistic.choice_ranking import ranked_choices
from prism_safe.learning.optimistic.survey import survey
from prism_safe.learning.run import Run
from prism_safe.numerics.tolerances import TINY
from prism_safe.planning.branch_and_bound import BranchAndBound
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.limits import default_subproblems
from prism_safe.planning.search import Search
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.support.arrays import Floats
from prism_safe.synthesis.synthesiser import Engine, Synthesiser

GROWTH_WORK = 7e6  # the work of growing each shield, in transitions visited
TOLERABLE = 0.5  # the uncertainty that a deployment may leave in the plan, as a share of the wanted gap
NEGLIGIBLE = 0.1  # an uncertainty that is not worth a deployment, as a share of the wanted gap
# How many times a deployment may come before a long search, whose subproblems any uncertainty can multiply.
_POSTPONEMENTS = 4
_LOITERING = 0.1  # a survey is due if loitering may save this share of the best cost


class Optimistic:
    """The default `Method`, which builds each shield around the best safe scheduler at the optimistic costs."""

    def __init__(self, run: Run, engine: Engine) -> None:
        self._run, self._synthesiser = run, Synthesiser(engine, GROWTH_WORK)
        self._stalled = False  # whether the search, and not the costs, holds the gap open
        self._search = Search(run.task, run.estimate.optimistic())
        self._tolerable, self._postponements = TOLERABLE, _POSTPONEMENTS
        self._survey: CertifiedScheduler | None = None
        self._surveyed = math.inf  # the number of choices that the last survey was to see

    @property
    def multipliers(self) -> Floats:
        return self._search.multipliers

    def raise_lower_bound(self) -> None:
        self._search = Search(self._run.task, self._run.estimate.optimistic(), self._search)
        self._stalled = self._plan()

    def next_deployment(self) -> Deployment:
        run, plan = self._run, self._search.best
        if (only := self._survey) is not None:  # a learner would leave its trips, if a shield let it
            run.check_limits()
            return Deployment(self._synthesiser.confirmed(only.task, only), only, 0.0)
        if plan is None or (self._stalled and run.iterations):
            raise self._search.ending()
        run.check_limits()
        gap = max(run.upper - plan.upper, 0) if math.isfinite(run.upper) else 0.0
        tolerable = self._tolerable * wanted_gap(run) * plan.upper
        return Deployment(self.shield_around(plan), plan, tolerable, gap)

    def shield_around(self, plan: CertifiedScheduler) -> PermissiveScheduler:
        if (last := self._run.shield) and last.allows(plan):
            return last
        wanted = ranked_choices(self._run.estimate, plan, self._search.multipliers)
        return self._synthesiser.around(plan.task, plan, plan.solution.policy, wanted)

    def _plan(self) -> bool:
        """Search as far as the known costs make worthwhile. Return whether it is the search that holds the gap open."""
        run, search = self._run, self._search
        self._tolerable, self._survey = TOLERABLE, None
        subproblems = default_subproblems(run.task)
        few = subproblems // 200
        advance(run, search, 1.0, subproblems, rough=True)  # as far as a first plan
        if self._is_held_by_loitering() and self._find_survey():
            return False
        while search.best is not None and not run.decided and run.upper > 0:
            # The gap is the uncertainty of the plan's costs, plus what the search has not proven yet.
            wanted, uncertainty = wanted_gap(run), 1 - search.upper / run.upper
            if uncertainty >= 0.75 * wanted:  # learning has to go on, whatever the search finds
                advance(run, search, max(uncertainty / 4, wanted / 2), search.solved + few, rough=True)
                return False
            if uncertainty > NEGLIGIBLE * wanted and search.solved > few and self._postponements:
                self._tolerable, self._postponements = NEGLIGIBLE / 2, self._postponements - 1
                return False
            before = search.solved
            advance(run, search, wanted - max(uncertainty, 0), min(subproblems, 2 * before))
            if search.solved == before:
                unproven = 1 - search.lower / max(search.upper, TINY)
                return uncertainty <= NEGLIGIBLE * wanted or unproven > wanted
        return False

    def _is_held_by_loitering(self) -> bool:
        """Return whether the gap is wide, and most of it lies between the quick plan and a scheduler that loiters."""
        run, search = self._run, self._search
        below_plan, above_plan = search.upper - run.lower, run.upper - search.upper
        is_wide = below_plan > max(_LOITERING * run.upper, 2 * above_plan)
        return search.may_loiter and not run.decided and is_wide

    def _find_survey(self) -> bool:
        """Look for a survey of the choices that may be free, and return whether there is one."""
        estimate, task = self._run.estimate, self._run.task
        least, most = task.product.costs(estimate.optimistic()), task.product.costs(estimate.pessimistic())
        wanted = (least == 0) & (most > 0)
        if not estimate.is_random and (count := int(wanted.sum())) < self._surveyed:
            self._survey, self._surveyed = survey(task, wanted, estimate.optimistic()), count
        return self._survey is not None


def wanted_gap(run: Run) -> float:
    """Return the relative gap that would end the run."""
    return 1 - run.criterion.cutoff(run.upper) / run.upper if 0 < run.upper < math.inf else run.criterion.gap


def advance(run: Run, search: BranchAndBound, gap: float, subproblems: int, *, rough: bool = False) -> None:
    """Continue a search until it closes `gap` or has solved `subproblems`, and pass its bounds on to the run."""
    best = search.best if search.solved else None
    try:
        # The gap is a share of what a scheduler may really cost. The plan's own cost may still be next to nothing.
        resolution = gap * run.upper if math.isfinite(run.upper) else 0.0
        criterion = StoppingCriterion(gap, resolution=resolution)
        search.run(criterion, subproblems, precision=wanted_gap(run), rough=rough)
    finally:
        run.raise_lower(search.lower)
    if search.best is not best:
        run.consider(search.best)
