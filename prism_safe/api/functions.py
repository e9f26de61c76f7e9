"""The functions behind the commands `learn`, `solve` and `shield`."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from prism_safe.api import forms, options
from prism_safe.api.endings import ending_of, nothing_found, result_of, why_infeasible
from prism_safe.api.options import Names
from prism_safe.api.results import Choice, ConflictSets, Result
from prism_safe.api.schedulers import Shield
from prism_safe.certificates.certificate import Refusal
from prism_safe.learning import paper
from prism_safe.learning.checkpoint import Checkpoint
from prism_safe.learning.cost_estimate import CostEstimate, cost_bounds, model_costs
from prism_safe.learning.environments import Environment, External, Simulator
from prism_safe.learning.journal import Iteration, Journal
from prism_safe.learning.loop import learn_safely
from prism_safe.learning.optimistic import Optimistic
from prism_safe.learning.run import Run
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import DEFAULT_GAP
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.infeasibility import any_scheduler
from prism_safe.planning.search import Search, default_nodes
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error, Infeasible, LimitReached
from prism_safe.support.limits import orderly_interrupts
from prism_safe.support.wording import notice, option
from prism_safe.synthesis.conflicts import minimal_conflict_sets
from prism_safe.synthesis.mixes import with_mixed_choices
from prism_safe.synthesis.synthesiser import ENGINES, SEARCH_SECONDS, Synthesiser

_SHIELD_WORK = 2e9  # for growth, in transitions visited
_CONFLICT_SECONDS = 60.0


def learn(
    problem: Problem,
    *,
    seed: int = 0,
    gap: float = DEFAULT_GAP,
    randomized: bool = False,
    memoryless: bool = False,
    cost_lower: float | str | None = None,
    cost_upper: float | str | None = None,
    cost_depends_on: Names | None = None,
    method: str = "optimistic",
    synthesis: str = "auto",
    require: Names = (),
    forbid: Names = (),
    failure_cost: float | None = None,
    max_iterations: int = 1000,
    max_episodes: int = 20_000_000,
    timeout: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    environment: Any = None,
    state_of: Callable[[Any], Any] | None = None,
    actions: Sequence[str | None] | None = None,
    progress: Callable[[Iteration], None] | None = None,
) -> Result:
    """Learn the best safe scheduler while the costs are unknown, keeping the constraints in each episode.

    Args:
        problem: From `load`.
        seed: The same seed gives the same result on the simulator.
        gap: Stop when `upper - lower` is at most this share of the larger one in size.
        cost_lower: On the objective's reward for one step: a number, or a reward structure's name. By default
            NAME_lower, else 0 or the least reward.
        cost_upper: Likewise. By default NAME_upper, else the largest reward.
        cost_depends_on: Variables. Choices with the same action and the same values of these cost the same.
        method: "optimistic", or "paper" for the loop as the paper prints it.
        synthesis: "auto", "smt", "maxsmt", "milp" or "numeric".
        max_iterations: The most deployments.
        max_episodes: The most episodes.
        checkpoint: A file to save to, and to resume from if it exists.
        environment: A Gymnasium environment to run the episodes in, in place of a simulator of the model.
        state_of: Turns the environment's observation into values of the model's variables.
        actions: The model's name for each of the environment's actions, or None for one that it lacks.
        progress: Is called with each deployment's row.
        randomized: Allow distributions over choices.
        memoryless: Choose by the state alone, whatever the phase.
        require: Choices that a shield must allow, each as "ACTION" or "ACTION:GUARD".
        forbid: Choices that it must not allow.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        timeout: The most seconds.

    Raises:
        Interrupted: On Ctrl-C. It carries the `result` so far, as does any other exception under way.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> result = prism_safe.learn(problem, cost_lower=1, cost_upper=5)
        >>> result.status, round(result.upper, 6)
        ('optimal', 2.8)
    """
    problem = options.optimised(problem, gap, failure_cost)
    if problem.objective and problem.objective.event:
        raise Error(f"{problem.objective.text} has no costs, so there is nothing to learn; use solve")
    seed = options.whole_number("seed", seed)
    max_iterations = options.whole_number("max_iterations", max_iterations)
    max_episodes = options.whole_number("max_episodes", max_episodes)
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
        task = options.task_for(
            problem,
            randomized=randomized,
            memoryless=memoryless,
            require=require,
            forbid=forbid,
            timeout=timeout,
        )
        if method == "paper":
            forms.require_one_risk(problem, option("method", "paper"), "leave it out")
        forms.check_engine(task, synthesis)
        forms.notice_ending_hazards(task)
        paid = task.product.paid()
        bounds = cost_bounds(problem, cost_lower, cost_upper, paid)
        estimate = CostEstimate(problem.model, bounds, options.variable_names(cost_depends_on), paid)
        task = forms.for_costs(task, estimate.optimistic(), are_bounds=True)
    except LimitReached as limit:
        return nothing_found(problem, str(limit))
    criterion = options.criterion_for(task, gap)
    world = _environment(problem, estimate, environment, state_of, actions)
    with closing(Journal() if checkpoint is None else Checkpoint(checkpoint, task, estimate)) as journal:
        run = Run(
            task=task,
            criterion=criterion,
            estimate=estimate,
            environment=world,
            journal=journal,
            seed=seed,
            max_iterations=max_iterations,
            max_episodes=max_episodes,
            progress=progress or (lambda iteration: None),
        )
        how = paper.AsPrinted(run) if method == "paper" else Optimistic(run, synthesis)
        ending = ending_of(lambda: learn_safely(run, how), task.deadline)
    reported = ending_of(run.report, task.deadline)  # the user's `progress` may raise here too
    true_cost = None
    with suppress(MemoryError):
        true_cost = world.true_cost(run.best.task.product, run.best.solution.policy) if run.best else None
    result = replace(
        result_of(
            task,
            criterion,
            run.lower,
            run.best,
            ending.reason,
            multipliers=how.multipliers if isinstance(how, Optimistic) else None,
            costs=estimate.pessimistic(),
        ),
        shield=Shield(run.shield) if run.shield else None,
        iterations=tuple(run.iterations),
        true_cost=true_cost,
    )
    return (ending if ending.error else reported).deliver(result)


def solve(
    problem: Problem,
    *,
    gap: float = DEFAULT_GAP,
    randomized: bool = False,
    memoryless: bool = False,
    require: Names = (),
    forbid: Names = (),
    failure_cost: float | None = None,
    max_iterations: int | None = None,
    timeout: float | None = None,
) -> Result:
    """The best safe scheduler when the costs are known.

    Args:
        problem: From `load`.
        gap: Stop when `upper - lower` is at most this share of the larger one in size.
        max_iterations: The most nodes of branch and bound. The default depends on the model's size.
        randomized: Allow distributions over choices.
        memoryless: Choose by the state alone, whatever the phase.
        require: Choices that a shield must allow, each as "ACTION" or "ACTION:GUARD".
        forbid: Choices that it must not allow.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        timeout: The most seconds.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> round(prism_safe.solve(problem, randomized=True).upper, 6)
        2.2
    """
    problem = options.optimised(problem, gap, failure_cost)
    try:
        task = options.task_for(
            problem,
            randomized=randomized,
            memoryless=memoryless,
            require=require,
            forbid=forbid,
            timeout=timeout,
        )
        forms.notice_ending_hazards(task)
        task = forms.for_costs(task, costs := model_costs(problem), are_bounds=False)
    except LimitReached as limit:
        return nothing_found(problem, str(limit))
    criterion = options.criterion_for(task, gap)
    nodes = options.whole_number(
        "max_iterations", default_nodes(task) if max_iterations is None else max_iterations
    )
    search = Search(task, costs)
    ending = ending_of(lambda: search.run(criterion, nodes), task.deadline)
    return ending.deliver(
        result_of(
            task,
            criterion,
            search.lower,
            search.best,
            ending.reason or search.obstacle,
            multipliers=search.multipliers,
            costs=costs,
        )
    )


def shield(
    problem: Problem,
    *,
    randomized: bool = False,
    memoryless: bool = False,
    synthesis: str = "auto",
    require: Names = (),
    forbid: Names = (),
    failure_cost: float | None = None,
    timeout: float | None = None,
) -> Shield:
    """A shield for the constraints. With an objective, it also keeps the goal in reach.

    Args:
        problem: From `load`.
        synthesis: "auto", "smt" or "numeric"; or "maxsmt" or "milp", which look for the most permissive shield.
        randomized: Allow distributions over choices.
        memoryless: Choose by the state alone, whatever the phase.
        require: Choices that a shield must allow, each as "ACTION" or "ACTION:GUARD".
        forbid: Choices that it must not allow.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        timeout: The most seconds.

    Raises:
        Infeasible: If there is none.
        LimitReached: If a limit comes before the first one is found.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> prism_safe.shield(problem, require="a")
        <Shield that allows 3 of 4 choices in 2 states, with a risk of 0.24 at most>
    """
    options.one_of("synthesis", synthesis, ENGINES)
    problem = options.checked(problem).with_failure_cost(failure_cost)
    task = options.task_for(
        problem, randomized=randomized, memoryless=memoryless, require=require, forbid=forbid, timeout=timeout
    )
    forms.check_engine(task, synthesis)
    forms.notice_ending_hazards(task)
    synthesiser = Synthesiser(synthesis, _SHIELD_WORK, SEARCH_SECONDS if timeout is None else timeout)
    ending = ending_of(lambda: _synthesise(task, synthesiser), task.deadline)
    if synthesiser.found is None:
        raise ending.error or LimitReached(ending.reason)
    if ending.reason and not ending.error:
        notice("this is the largest shield so far: %s", ending.reason)
    return ending.deliver(Shield(synthesiser.found))


def conflict_sets(
    problem: Problem, *, limit: int = 100, timeout: float | None = _CONFLICT_SECONDS
) -> ConflictSets:
    """Minimal sets of choices such that every scheduler that takes them all is unsafe.

    Args:
        problem: From `load`. The sets depend on its safety property alone.
        limit: The most sets. The list's `complete` is False if this or the time ended the search.
        timeout: The most seconds.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> [[choice.action for choice in conflict] for conflict in prism_safe.conflict_sets(problem)]
        [['a', 'c']]
    """
    limit = options.whole_number("limit", limit)
    problem, sets = options.checked(problem).with_objective(None), []

    def described(c: int) -> Choice:
        product, index = task.product, int(task.product.choice[c])
        return Choice(product.valuation(product.mdp.sources[c]), problem.model.action(index), index)

    forms.require_one_risk(problem, "the list of conflict sets", "give one safety bound")
    try:
        task = options.task_for(problem, timeout=timeout)
        if task.graph.before_goal.any():
            raise Error(
                "conflict sets are for a bound on meeting a hazard, not for reach-avoid; give one safety bound"
            )
        with orderly_interrupts(task.deadline):
            for conflict in itertools.islice(minimal_conflict_sets(task), limit + 1):
                sets.append(tuple(map(described, conflict)))
    except (LimitReached, MemoryError):
        return ConflictSets(sets, complete=False)
    return ConflictSets(sets[:limit], complete=len(sets) <= limit)


def _environment(
    problem: Problem,
    estimate: CostEstimate,
    given: Any,
    state_of: Callable[[Any], Any] | None,
    actions: Sequence[str | None] | None,
) -> Environment:
    if given is not None:
        from prism_safe.gym.translation import as_system

        return External(as_system(problem, given, state_of, actions), estimate)
    if state_of is not None or actions is not None:
        raise Error("state_of and actions describe an environment; give one as environment=...")
    return Simulator(model_costs(problem), estimate)


def _synthesise(task: SynthesisTask, synthesiser: Synthesiser) -> None:
    """Where the safest choices for one constraint are not those for all, the shield is grown around a plan."""
    needs_plan, found = task.is_joint or bool(task.product.gives_up.any()), None
    with suppress(*[LimitReached] * needs_plan):
        found = synthesiser.synthesise(task, np.zeros_like(task.required))
    if found is None and needs_plan:
        plan = any_scheduler(replace(task, randomized=False))
        if isinstance(plan, Refusal) and task.randomized:
            plan = any_scheduler(task)
        if plan is Refusal.UNDECIDED:
            raise LimitReached("within the limits, no shield was found and none was ruled out")
        if isinstance(plan, CertifiedScheduler):
            found = synthesiser.synthesise(plan.task, plan.allowed, plan.solution.policy)
    elif found is None and task.randomized and task.memoryless:
        _refuse_mixed_memoryless(task)
    if found is None:
        raise Infeasible(why_infeasible(task))
    if task.randomized and found.product is task.product:
        without_giving_up = replace(task, permitted=task.permitted & (found.allowed | ~task.product.gives_up))
        synthesiser.confirmed(*with_mixed_choices(without_giving_up, found))


def _refuse_mixed_memoryless(task: SynthesisTask) -> None:
    """No deterministic memoryless shield exists. That rules out mixes only if none with memory exists either."""
    relaxed = replace(task, memoryless=False)
    if Synthesiser("numeric", 0).first(relaxed, np.zeros_like(task.required)) is None:
        raise Infeasible(why_infeasible(relaxed))
    raise LimitReached(
        "no deterministic memoryless shield exists, and the search for a randomised one is not convex"
    )
