"""Optimism when nature has a say: the plan is the best scheduler against nature, and a scout explores beside it.

The lower bound comes from another policy than the plan, which need not be safe. The *scout* follows that policy as far
as the shield allows, so that episodes also show the costs and the probabilities on which the lower bound rests.
The plan leaves little of the bounds for that. So some shields are made around the safest scheduler instead, and if the
scout's route is too risky even then, it makes a detour to choices that show the same.

The bounds need not meet, so the run also ends when more episodes have stopped bringing them closer.
"""

from __future__ import annotations

import math

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.episodes.deployment import Deployment
from prism_safe.learning.optimistic.choice_ranking import ranked_choices
from prism_safe.learning.optimistic.detour import detour
from prism_safe.learning.optimistic.method import GROWTH_WORK, NEGLIGIBLE, TOLERABLE, advance, wanted_gap
from prism_safe.learning.optimistic.scout import Scout
from prism_safe.learning.run import Run
from prism_safe.numerics.tolerances import TINY
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.limits import default_subproblems
from prism_safe.planning.robust.search import RobustSearch
from prism_safe.planning.stopping import Settled
from prism_safe.support.arrays import Bools, Floats
from prism_safe.synthesis.synthesiser import Engine, Synthesiser

_COSTS_FIRST = (
    0.25  # while unseen costs make up this share of the gap, deployments look for costs and not for counts
)
_MOSTLY = 0.7  # if the scout gets more than this share, each shield makes room for it, and else every other
_PROGRESS = 0.95  # the gap has to fall to this share of itself to count as progress
_FLAT_ROUNDS = 3  # deployments without progress, after which new costs no longer put off the search
_IN_VAIN = 16  # a run is settled if its episodes have grown by this factor without progress
_LEAST_IN_VAIN = 2000  # and by this many at least
_NARROW = 0.1  # counts have done their work once the ranges that episodes meet are down to this share of their width


class AgainstNature:
    """The `Method` for a model with ranges or other players, whose ranges may narrow as it learns."""

    def __init__(self, run: Run, engine: Engine) -> None:
        self._run, self._synthesiser = run, Synthesiser(engine, GROWTH_WORK)
        self._search = RobustSearch(run.task, run.estimate.optimistic())
        self._gap, self._episodes = math.inf, 0  # as they were at the latest progress
        self._flat_rounds = 0  # the deployments since then
        self._branching_helps = False  # whether it has last led the scout to another policy than the root's
        self._gave_room = (
            False  # whether the latest shield was made for the scout, around the safest scheduler
        )
        self._room_helps = True  # whether each such shield has shown something new

    @property
    def multipliers(self) -> Floats:
        return self._search.multipliers

    def raise_lower_bound(self) -> None:
        run, search = self._run, self._search
        if run.has_news:
            search = self._search = RobustSearch(run.task, run.estimate.optimistic(), search)
        subproblems = default_subproblems(run.task)
        advance(run, search, 1.0, subproblems)  # as far as a first plan
        if search.best is None:
            raise search.ending()
        if run.upper - run.lower < _PROGRESS * self._gap:
            self._gap, self._episodes, self._flat_rounds = run.upper - run.lower, run.episodes, 0
        else:
            self._flat_rounds += 1
        if self._is_search_due:
            while not run.decided and self._uncertainty < 0.75 * wanted_gap(run):
                before = search.solved
                advance(
                    run, search, wanted_gap(run) - max(self._uncertainty, 0), min(subproblems, 2 * before)
                )
                if search.solved == before:
                    break
            self._branching_helps = search.solved > 2 and search.has_attained_bound

    def next_deployment(self) -> Deployment:
        run, plan = self._run, self._search.best
        assert plan is not None
        gap = max(run.upper - plan.upper, 0) if math.isfinite(run.upper) else 0.0
        tolerable, scout = TOLERABLE * wanted_gap(run) * plan.upper, self._scout_beside(plan)
        share = (
            scout.share(run.evidence)
            if run.evidence and gap <= _COSTS_FIRST * (run.upper - run.lower)
            else None
        )
        self._room_helps &= run.has_news or not self._gave_room
        shield = self._shield_for(scout)
        is_scouts_turn = (
            len(run.iterations) % 2 or (run.iterations and not run.has_news) or (share or 0) > _MOSTLY
        )
        self._gave_room = bool(
            is_scouts_turn and (self._room_helps or share) and self._missed(scout, shield).any()
        )
        if run.iterations and (run.evidence or not self._gave_room):
            self._end_if_settled()
        run.check_limits()
        if self._gave_room and (safest := self._search.safest()):
            shield = self._shield_for(scout := self._scout_beside(safest))
            if (wanted := self._missed(scout, shield)).any():
                shield = self._shield_for(scout := Scout(safest, detour(safest, wanted)))
        return Deployment(shield, scout.plan, tolerable, gap, scout.inside(shield.allowed), share)

    def shield_around(self, plan: CertifiedScheduler) -> PermissiveScheduler:
        return self._shield_for(self._scout_beside(plan))

    def _scout_beside(self, plan: CertifiedScheduler) -> Scout:
        return Scout.beside(plan, self._run.task.graph, self._search.optimistic)

    def _missed(self, scout: Scout, shield: PermissiveScheduler) -> Bools:
        return scout.kept_from(shield.allowed, self._run.estimate, self._run.evidence)

    def _shield_for(self, scout: Scout) -> PermissiveScheduler:
        """Return a shield that allows a scout's plan, and as much of its own route as fits."""
        plan, route = scout.plan, scout.route
        if (last := self._run.shield) and last.allows(plan) and last.allowed[route].all():
            return last
        others = ranked_choices(self._run.estimate, plan, self._search.multipliers)
        wanted = np.concatenate([route, others[~np.isin(others, route)]])
        return self._synthesiser.around(plan.task, plan, plan.solution.policy, wanted)

    @property
    def _is_search_due(self) -> bool:
        """Whether a long search is worth its time, because episodes have ceased to narrow the gap."""
        run = self._run
        if run.evidence:  # the ranges go on narrowing, so it is tried ever more rarely unless it helps
            return self._branching_helps or self._flat_rounds.bit_count() == 1
        return not run.has_news or self._flat_rounds >= _FLAT_ROUNDS

    @property
    def _uncertainty(self) -> float:
        """The share of the upper bound that is due to costs which are not known yet."""
        return 1 - self._search.upper / self._run.upper if self._run.upper > 0 else 0.0

    def _end_if_settled(self) -> None:
        """Raise the exception that ends the run if further episodes can gain nothing."""
        run, search, wanted = self._run, self._search, wanted_gap(self._run)
        is_in_vain = run.episodes >= max(_IN_VAIN * self._episodes, self._episodes + _LEAST_IN_VAIN)
        if run.evidence is not None:
            if is_in_vain and run.width_left <= _NARROW:
                raise Settled(
                    "further episodes no longer bring them closer, though the ranges that they meet are narrow"
                )
            return
        has_seen_all = run.estimate.is_random or not run.has_news
        unproven = 1 - search.lower / max(search.upper, TINY)
        is_held_by_search = self._uncertainty <= NEGLIGIBLE * wanted or unproven > wanted
        if self._is_search_due and self._uncertainty < 0.75 * wanted and is_held_by_search:
            raise search.ending()
        if has_seen_all and is_in_vain and run.task.graph.may_cut:
            who = "nature" if run.task.product.problem.model.opposed is None else "the adversary"
            raise Settled(
                f"{who} shows nothing new, and the costs that it has kept from view count at their bounds"
            )
