"""Optimism when nature has a say: the plan is the best scheduler against nature, and a scout explores beside it.

The lower bound comes from another policy than the plan, which need not be safe. The *scout* follows that policy as far
as the shield allows, so that episodes also show the costs and the probabilities on which the lower bound rests.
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
from prism_safe.learning.run import Run
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.numerics.reachability import proper_policy
from prism_safe.numerics.tolerances import TINY
from prism_safe.numerics.visits import visits
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.limits import default_subproblems
from prism_safe.planning.robust.search import RobustSearch
from prism_safe.planning.stopping import Settled
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.synthesis.synthesiser import Engine, Synthesiser

_COSTS_FIRST = (
    0.25  # while unseen costs make up this share of the gap, deployments look for costs and not for counts
)
_LEAST_SHARE = 0.1  # of the episodes that count steps, for the plan and for the scout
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
        self._branching_helps = False  # whether it has last led the scout to another policy than the root's
        self._flat_rounds = 0  # the deployments since then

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
        if run.iterations:
            self._end_if_settled()
        run.check_limits()
        gap = max(run.upper - plan.upper, 0) if math.isfinite(run.upper) else 0.0
        tolerable = TOLERABLE * wanted_gap(run) * plan.upper
        is_sampling = run.evidence is not None and gap <= _COSTS_FIRST * (run.upper - run.lower)
        scout = self._scout_for(plan)
        shield, share = (
            self._shield_for(plan, scout),
            self._scouts_share(plan, scout) if is_sampling else None,
        )
        if (
            share
            and (share > _MOSTLY or len(run.iterations) % 2)
            and self._out_of_reach(plan, shield, scout).any()
        ):
            plan, shield, scout = self._with_room_for_scout() or (plan, shield, scout)
        g = plan.task.graph
        preferred = np.where(np.append(shield.allowed, False)[scout], scout, plan.solution.policy)
        return Deployment(
            shield, plan, tolerable, gap, proper_policy(g, shield.allowed, chosen(g, preferred)), share
        )

    def shield_around(self, plan: CertifiedScheduler) -> PermissiveScheduler:
        return self._shield_for(plan, self._scout_for(plan))

    def _with_room_for_scout(self) -> tuple[CertifiedScheduler, PermissiveScheduler, Ints] | None:
        """Return the safest scheduler, a shield around it and a scout, since the plan leaves little of the bounds.

        If the scout's way is too risky even then, it makes a detour to choices that show the same probabilities.
        """
        if (safest := self._search.safest()) is None:
            return None
        shield = self._shield_for(safest, scout := self._scout_for(safest))
        if (wanted := self._out_of_reach(safest, shield, scout)).any():
            shield = self._shield_for(safest, scout := detour(safest, wanted))
        return safest, shield, scout

    def _out_of_reach(self, plan: CertifiedScheduler, shield: PermissiveScheduler, scout: Ints) -> Bools:
        """Return the choices that are tied to the scout's main uncertain one, if the shield keeps the scout from it."""
        evidence, product, g = self._run.evidence, plan.product, plan.task.graph
        assert evidence is not None
        taken, weights = self._uncertain(plan, scout)
        main = taken[weights.argmax()] if weights.any() else None
        if main is None or trimmed(g, chosen(g, scout) & shield.allowed)[main]:
            return np.zeros_like(shield.allowed)
        is_tied = evidence.choice_classes == evidence.choice_classes[product.choice[main]]
        return product.lift(is_tied) & product.paying[g.sources]

    def _shield_for(self, plan: CertifiedScheduler, scout: Ints) -> PermissiveScheduler:
        """Return a shield that allows a plan, and as much of a scout's way as fits."""
        route = self._route(plan, scout)
        if (last := self._run.shield) and last.allows(plan) and last.allowed[route].all():
            return last
        others = ranked_choices(self._run.estimate, plan, self._search.multipliers)
        wanted = np.concatenate([route, others[~np.isin(others, route)]])
        return self._synthesiser.around(plan.task, plan, plan.solution.policy, wanted)

    @property
    def _is_search_due(self) -> bool:
        """Whether a long search is worth its time, because episodes have ceased to narrow the gap."""
        run = self._run
        if (
            run.evidence is not None
        ):  # the ranges go on narrowing, so it is tried ever more rarely unless it helps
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

    def _scouts_share(self, plan: CertifiedScheduler, scout: Ints) -> float:
        """Return the share of the episodes that the scout gets: more, the wider the ranges are that it meets."""
        own, scouts = (self._uncertain(plan, policy)[1].sum() for policy in (plan.solution.policy, scout))
        return float(np.clip(scouts / (own + scouts + TINY), _LEAST_SHARE, 1 - _LEAST_SHARE))

    def _uncertain(self, plan: CertifiedScheduler, policy: Ints) -> tuple[Ints, Floats]:
        """Return a policy's choices in the plan's product, each with its frequency times the square of its width."""
        assert self._run.evidence is not None
        product, widths = plan.product, np.append(self._run.evidence.widths(), 0.0)
        own = np.where(product.paying, policy, np.int32(-1))
        taken = own[own >= 0]
        return taken, visits(product.graph, own)[own >= 0] * widths[product.choice[taken]] ** 2

    def _scout_for(self, plan: CertifiedScheduler) -> Ints:
        """Return the policy behind the lower bound, in the numbers of the plan's product, which may have mixes."""
        policy, own = self._search.optimistic, plan.task.graph.choice_offsets
        scout, nodes = plan.solution.policy.copy(), np.flatnonzero(policy >= 0)
        scout[nodes] = policy[nodes] - self._run.task.graph.choice_offsets[nodes] + own[nodes]
        return scout

    @staticmethod
    def _route(plan: CertifiedScheduler, scout: Ints) -> Ints:
        """Return the usable choices that the scout takes during an episode, the most frequent first."""
        task = plan.task
        frequencies = visits(task.graph, np.where(task.product.paying, scout, np.int32(-1)))
        nodes = np.flatnonzero((frequencies > 0) & task.product.paying & (scout >= 0))
        route = scout[nodes[np.argsort(-frequencies[nodes], kind="stable")]].astype(np.int64)
        return route[task.usable[route]]
