"""The loop as the paper prints it: z3 proposes shields blindly, and each scheduler tried is excluded."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from prism_safe.errors import LimitReached
from prism_safe.learning.run import Run
from prism_safe.mdp.arrival import starts_well
from prism_safe.mdp.certificate import Refusal
from prism_safe.mdp.completion import Game
from prism_safe.mdp.iteration import Optimiser
from prism_safe.planning.bounds import own_bound, storm_bound
from prism_safe.planning.candidate import Candidate
from prism_safe.planning.relaxation import Relaxation
from prism_safe.planning.search import Search, default_nodes
from prism_safe.planning.target import Target
from prism_safe.synthesis.answer import any_shield, one_at_a_time
from prism_safe.synthesis.shield import Synthesised, certified
from prism_safe.synthesis.smt import Unguided
from prism_safe.synthesis.structure import Structure

DEFAULT_SECONDS = 600.0  # the loop may take exponentially many rounds, so it always has a time limit


def learn_as_printed(run: Run) -> None:
    rules, g = run.rules, run.rules.graph
    if not starts_well(g, rules.usable):
        run.raise_lower(math.inf)
        return None
    _raise_lower(run)
    solver, game = Unguided(Structure(rules)), Game(rules)
    tried = math.inf  # no scheduler in a shield so far costs less
    while not run.decided:
        run.check_limits()
        first = any_shield(solver, game, np.zeros_like(rules.usable), rules.deadline)
        if first == Refusal(certain=True):
            return _exhausted(run, tried)
        if isinstance(first, Refusal):
            rules.deadline.check()
            raise LimitReached("z3 could not decide whether a shield is left")
        grown, maximal = one_at_a_time(solver, game, first, rules.deadline)
        rules.deadline.check()
        # Exclusion clauses can be all that keeps a choice out.
        shield = Synthesised(certified(rules, grown), maximal and math.isinf(tried), "smt")
        best, bound = _learn_inside(run, shield)
        tried = min(tried, bound)
        decisive = best.scheduler.allowed & (rules.memoryless | g.pays[g.sources])
        solver.add([solver.structure.exclusion(decisive)])
    return None


def _learn_inside(run: Run, shield: Synthesised) -> tuple[Candidate, float]:
    """Deploy a shield for as long as it may beat the best so far. Returns its optimum and a bound on that."""
    rules = replace(run.rules, permitted=shield.scheduler.allowed)
    while True:
        search = Search(rules, run.knowledge.optimistic())
        search.run(Target(run.target.precision(run.upper) / 4), default_nodes(rules))
        if search.best is None:
            raise LimitReached(search.obstacle)
        run.consider(search.best)
        if run.decided or (run.iterations and search.upper * (1 - 1e-10) >= run.upper):
            return search.best, search.lower
        if run.iterations and search.lower >= run.target.cutoff(run.upper):
            return search.best, search.lower
        run.check_limits()
        run.explore(shield, search.best, run.target.precision(run.upper) * search.upper / 2)
        _raise_lower(run)
        run.report()


def _raise_lower(run: Run) -> None:
    """The least expected cost with unseen costs at their lower bounds, safe or not."""
    rules = run.rules
    optimiser = Optimiser(
        rules.graph, rules.usable, rules.product.costs(run.knowledge.optimistic()), rules.deadline
    )
    optimum = optimiser.solve(0.0)
    free, gap = Relaxation(0.0, optimum, optimum.cost), run.target.precision(optimum.cost)
    with storm_bound(rules, optimiser, free, gap) as bound:
        run.raise_lower(max(own_bound(rules, optimiser, free), bound()))


def _exhausted(run: Run, tried: float) -> None:
    # A required choice can put an excluded scheduler into every shield of one that was never tried.
    if math.isinf(tried) or not run.rules.required.any():
        run.raise_lower(tried)
    if not run.decided:
        raise LimitReached("no shield is left, but that proves no better lower bound here")
