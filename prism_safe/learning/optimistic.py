"""The default loop: plan with optimism, grow a shield around the plan, learn inside it, and plan again."""

from __future__ import annotations

import math

from prism_safe.errors import LimitReached
from prism_safe.learning.promise import promising_choices
from prism_safe.learning.run import Run
from prism_safe.planning.candidate import Candidate
from prism_safe.planning.search import Search, default_nodes
from prism_safe.planning.target import Target
from prism_safe.synthesis.shield import Synthesised
from prism_safe.synthesis.synthesiser import Synthesiser

_GROWTH_WORK = 4e8  # for each shield, in transitions visited


def learn_optimistically(run: Run, engine: str) -> None:
    synthesiser, search = Synthesiser(engine, _GROWTH_WORK), None
    while True:
        search = Search(run.rules, run.knowledge.optimistic(), search)
        hopeless = _plan(run, search)
        run.report()
        if run.decided:
            return
        if search.best is None or (hopeless and run.iterations):
            raise LimitReached(search.obstacle)
        run.check_limits()
        plan = search.best
        shield = _shield_around(run, plan, search.price, synthesiser)
        run.explore(shield, plan, _wanted(run) * plan.upper / 2)


def _shield_around(run: Run, plan: Candidate, price: float, synthesiser: Synthesiser) -> Synthesised:
    last, seed = run.shield, plan.scheduler.allowed
    if last and last.scheduler.product is plan.rules.product and not (seed & ~last.scheduler.allowed).any():
        return last
    wanted = promising_choices(run.knowledge, plan, price)
    try:
        found = synthesiser.synthesise(plan.rules, seed, plan.solution.policy, wanted)
    except LimitReached:
        if not run.rules.deadline.remaining or run.rules.required.any():
            raise
        found = None
    # Where growth cannot even start, the plan alone is a shield.
    return found or synthesiser.confirmed(plan.rules, Synthesised(plan.scheduler, False, "numeric"))


def _wanted(run: Run) -> float:
    """The relative gap that would end the run."""
    return 1 - run.target.cutoff(run.upper) / run.upper if 0 < run.upper < math.inf else run.target.gap


def _plan(run: Run, search: Search) -> bool:
    """Search as far as what is known makes worthwhile. True if the search, not the costs, holds the gap open."""
    nodes = default_nodes(run.rules)
    _advance(run, search, 1.0, nodes)  # as far as a first plan
    while search.best is not None and not run.decided and run.upper > 0:
        # The gap is the doubt about the plan's costs, plus what the search has not proven yet.
        wanted, doubt = _wanted(run), 1 - search.upper / run.upper
        if doubt >= 0.75 * wanted:  # learning has to go on, whatever the search finds
            _advance(run, search, max(doubt / 4, wanted / 2), search.nodes + nodes // 200)
            return False
        before = search.nodes
        _advance(run, search, wanted - max(doubt, 0), min(nodes, 2 * before + 8))
        if search.nodes == before:
            return doubt <= wanted / 10 or 1 - search.lower / max(search.upper, 1e-300) > wanted
    return False


def _advance(run: Run, search: Search, gap: float, nodes: int) -> None:
    best = search.best if search.nodes else None
    try:
        search.run(Target(gap), nodes, precision=_wanted(run))
    finally:
        run.raise_lower(search.lower)
    if search.best is not best:
        run.consider(search.best)
