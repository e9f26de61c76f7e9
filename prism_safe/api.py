"""The functions behind the commands `learn`, `solve` and `shield`."""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from prism_safe import options
from prism_safe.endings import ending_of, nothing_found, result_of, why_infeasible
from prism_safe.errors import Error, Infeasible, LimitReached
from prism_safe.learning import paper
from prism_safe.learning.environments import Environment, External, Simulator
from prism_safe.learning.journal import Iteration, Journal
from prism_safe.learning.knowledge import Knowledge, cost_bounds, model_costs
from prism_safe.learning.optimistic import learn_optimistically
from prism_safe.learning.run import Run
from prism_safe.limits import orderly_interrupts
from prism_safe.mdp.problem import Problem
from prism_safe.mdp.restrictions import Restriction
from prism_safe.mdp.rules import Rules
from prism_safe.options import Names
from prism_safe.planning.search import Search, default_nodes
from prism_safe.results import Choice, ConflictSets, Result
from prism_safe.schedulers import Shield
from prism_safe.spelling import option
from prism_safe.synthesis.conflicts import minimal_conflict_sets
from prism_safe.synthesis.distributions import with_distributions
from prism_safe.synthesis.synthesiser import ENGINES, SEARCH_SECONDS, Synthesiser

_SHIELD_WORK = 2e9  # for growth, in transitions visited
_CONFLICT_SECONDS = 60.0


def learn(
    problem: Problem,
    *,
    seed: int = 0,
    gap: float = 0.001,
    randomized: bool = False,
    memoryless: bool = False,
    cost_lower: float | str | None = None,
    cost_upper: float | str | None = None,
    cost_depends_on: Names | None = None,
    method: str = "optimistic",
    synthesis: str = "auto",
    require: Names = (),
    forbid: Names = (),
    max_iterations: int = 1000,
    max_episodes: int = 20_000_000,
    timeout: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    environment: Any = None,
    state_of: Callable[[Any], Any] | None = None,
    actions: Sequence[str | None] | None = None,
    progress: Callable[[Iteration], None] | None = None,
) -> Result:
    """Learn the cheapest safe scheduler while the costs are unknown, keeping the safety bound in each episode.

    The arguments are the options of the command `learn`. Episodes run on a simulator of the model, or in the
    Gymnasium `environment`: `state_of` then turns its observations into variable values, and `actions` names its
    actions in order. `progress` is called after each deployment. Ctrl-C raises `Interrupted`.
    """
    target = options.target_for(problem, gap)
    options.one_of("synthesis", synthesis, ENGINES)
    if progress is not None and not callable(progress):
        raise Error(f"progress has to be a function that takes an iteration, not {progress!r}")
    if options.one_of("method", method, ("optimistic", "paper")) == "paper":
        if randomized or synthesis not in ("auto", "smt"):
            raise Error(
                f"{option('method', 'paper')} runs z3 on deterministic schedulers; "
                f"leave out {option('randomized')} and {option('synthesis')}"
            )
        timeout = paper.DEFAULT_SECONDS if timeout is None else timeout
    try:
        rules, restrictions = options.rules_for(problem, randomized, memoryless, require, forbid, timeout)
    except LimitReached as limit:
        return nothing_found(str(limit))
    paid = rules.product.paid()
    bounds = cost_bounds(problem, cost_lower, cost_upper, paid)
    knowledge = Knowledge(problem.model, bounds, options.variable_names(cost_depends_on), paid)
    world = _environment(problem, knowledge, environment, state_of, actions)
    seed = options.whole_number("seed", seed, 0)
    max_iterations = options.whole_number("max_iterations", max_iterations, 0)
    max_episodes = options.whole_number("max_episodes", max_episodes, 0)
    journal = Journal()
    if checkpoint is not None:
        from prism_safe.formats.checkpoint import Checkpoint

        journal = Checkpoint(checkpoint, rules, knowledge)
    with closing(journal):
        run = Run(
            rules,
            target,
            knowledge,
            world,
            journal,
            seed,
            max_iterations,
            max_episodes,
            progress=progress or (lambda iteration: None),
        )
        ending = ending_of(
            lambda: (
                paper.learn_as_printed(run) if method == "paper" else learn_optimistically(run, synthesis)
            ),
            rules.deadline,
        )
    reported = ending_of(run.report, rules.deadline)  # the user's `progress` may raise here too
    true_cost = None
    with suppress(MemoryError):
        true_cost = world.true_cost(run.best.rules.product, run.best.solution.policy) if run.best else None
    result = replace(
        result_of(rules, restrictions, target, run.lower, run.best, ending.reason),
        shield=Shield(run.shield) if run.shield else None,
        iterations=tuple(run.iterations),
        true_cost=true_cost,
    )
    return (ending if ending.error else reported).deliver(result)


def solve(
    problem: Problem,
    *,
    gap: float = 0.001,
    randomized: bool = False,
    memoryless: bool = False,
    require: Names = (),
    forbid: Names = (),
    max_iterations: int | None = None,
    timeout: float | None = None,
) -> Result:
    """The cheapest safe scheduler when the costs are known.

    `max_iterations` limits the nodes of branch and bound; the default depends on the model's size.
    """
    target = options.target_for(problem, gap)
    try:
        rules, restrictions = options.rules_for(problem, randomized, memoryless, require, forbid, timeout)
    except LimitReached as limit:
        return nothing_found(str(limit))
    nodes = (
        default_nodes(rules)
        if max_iterations is None
        else options.whole_number("max_iterations", max_iterations, 0)
    )
    search = Search(rules, model_costs(problem))
    ending = ending_of(lambda: search.run(target, nodes), rules.deadline)
    return ending.deliver(
        result_of(rules, restrictions, target, search.lower, search.best, ending.reason or search.obstacle)
    )


def shield(
    problem: Problem,
    *,
    randomized: bool = False,
    memoryless: bool = False,
    synthesis: str = "auto",
    require: Names = (),
    forbid: Names = (),
    timeout: float | None = None,
) -> Shield:
    """A shield for the safety property. With a performance property, it also keeps the goal in reach.

    Raises `Infeasible` if there is none, and `LimitReached` if a limit comes before the first one is found.
    """
    options.one_of("synthesis", synthesis, ENGINES)
    rules, restrictions = options.rules_for(problem, randomized, memoryless, require, forbid, timeout)
    synthesiser = Synthesiser(synthesis, _SHIELD_WORK, SEARCH_SECONDS if timeout is None else timeout)

    def synthesise() -> None:
        found = synthesiser.synthesise(rules, np.zeros_like(rules.required))
        if found is None and not (randomized and memoryless):
            raise Infeasible(why_infeasible(rules, restrictions))
        if found is None:
            _refuse_mixed_memoryless(rules, restrictions)
        elif randomized:
            synthesiser.confirmed(*with_distributions(rules, found))

    ending = ending_of(synthesise, rules.deadline)
    if synthesiser.found is None:
        raise ending.error or LimitReached(ending.reason)
    if ending.reason and not ending.error:
        logging.getLogger("prism_safe").warning("this is the largest shield so far: %s", ending.reason)
    return ending.deliver(Shield(synthesiser.found))


def conflict_sets(
    problem: Problem, *, limit: int = 100, timeout: float | None = _CONFLICT_SECONDS
) -> ConflictSets:
    """Up to `limit` minimal sets of choices such that every scheduler that takes them all is unsafe.

    They depend on the safety property alone.
    """
    limit = options.whole_number("limit", limit, 0)
    problem, sets = replace(options.checked(problem), performance=None), []

    def described(c: int) -> Choice:
        product, index = rules.product, int(rules.product.choice[c])
        return Choice(product.valuation(product.mdp.sources[c]), problem.model.action(index), index)

    try:
        rules, _ = options.rules_for(problem, False, False, (), (), timeout)
        with orderly_interrupts(rules.deadline):
            for conflict in itertools.islice(minimal_conflict_sets(rules), limit + 1):
                sets.append(tuple(map(described, conflict)))
    except (LimitReached, MemoryError):
        return ConflictSets(sets, complete=False)
    return ConflictSets(sets[:limit], complete=len(sets) <= limit)


def _environment(
    problem: Problem,
    knowledge: Knowledge,
    given: Any,
    state_of: Callable[[Any], Any] | None,
    actions: Sequence[str | None] | None,
) -> Environment:
    if given is not None:
        from prism_safe.gym.system import as_system

        return External(as_system(problem, given, state_of, actions), knowledge)
    if state_of is not None or actions is not None:
        raise Error("state_of and actions describe an environment; give one as environment=...")
    return Simulator(model_costs(problem), knowledge)


def _refuse_mixed_memoryless(rules: Rules, restrictions: Sequence[Restriction]) -> None:
    """No deterministic memoryless shield exists. That rules out mixes only if none with memory exists either."""
    relaxed = replace(rules, memoryless=False)
    if Synthesiser("numeric", 0).first(relaxed, np.zeros_like(rules.required)) is None:
        raise Infeasible(why_infeasible(relaxed, restrictions))
    raise LimitReached(
        "no deterministic memoryless shield exists, and the search for a randomised one is not convex"
    )
