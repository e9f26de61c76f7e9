"""The functions behind the commands `learn` and `solve`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from prism_safe.api import forms, options
from prism_safe.api.endings import concluded, ending_of, is_blurred, nothing_found, result_of
from prism_safe.api.options import Names
from prism_safe.api.results import Result, about
from prism_safe.api.schedulers import Shield
from prism_safe.learning import paper
from prism_safe.learning.checkpoints.checkpoint import Checkpoint
from prism_safe.learning.checkpoints.journal import Iteration, Journal
from prism_safe.learning.costs.bounds import cost_bounds, model_costs
from prism_safe.learning.costs.confidence import RandomCosts
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.episodes.external import External
from prism_safe.learning.episodes.simulator import Simulator
from prism_safe.learning.loop import learn_safely
from prism_safe.learning.optimistic.method import Optimistic
from prism_safe.learning.run import Run
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import DEFAULT_GAP, NOISY_GAP
from prism_safe.planning.search import Search, default_subproblems
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.wording import option
from prism_safe.synthesis.synthesiser import ENGINES


def learn(
    problem: Problem,
    *,
    seed: int = 0,
    gap: float | None = None,
    randomized: bool = False,
    memoryless: bool = False,
    cost_lower: float | str | None = None,
    cost_upper: float | str | None = None,
    cost_depends_on: Names | None = None,
    confidence: float | None = None,
    noise: float | None = None,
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
            By default 0.001, and with a confidence 0.05.
        cost_lower: On the objective's reward for one step: a number, or a reward structure's name. By default
            NAME_lower, else 0 or the least reward.
        cost_upper: Likewise. By default NAME_upper, else the largest reward.
        cost_depends_on: Variables. Choices with the same action and the same values of these cost the same.
            `x'` is the successor's x.
        confidence: Costs are random, and all bounds of the run hold together with this probability.
        noise: The simulator draws each cost from within this share of itself. It implies a confidence of 0.95.
        method: "optimistic", or "paper" for the loop as the paper prints it.
        synthesis: "auto", "smt", "maxsmt", "milp" or "numeric".
        max_iterations: The most deployments.
        max_episodes: The most episodes.
        checkpoint: A file to save to, and to resume from if it exists.
        environment: A Gymnasium environment to run the episodes in, in place of a simulator of the model.
        state_of: Turns the environment's observation into values of the model's variables.
            A problem from `from_env` needs neither this nor `actions`.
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
    confidence = options.confidence_for(confidence, noise, is_simulated=environment is None)
    gap = (DEFAULT_GAP if confidence is None else NOISY_GAP) if gap is None else gap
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
        known = problem.model, bounds, options.variable_names(cost_depends_on), paid
        # Nothing says that an environment's costs ignore the successor.
        by_outcome = environment is not None or problem.model.outcome_rewards is not None
        estimate = (
            CostEstimate(*known, by_outcome=by_outcome)
            if confidence is None
            else RandomCosts(*known, confidence)
        )
        task = forms.for_costs(task, estimate.optimistic(), are_bounds=True)
    except LimitReached as limit:
        return nothing_found(problem, str(limit))
    criterion = options.criterion_for(task, gap)
    world = _external(problem, estimate, environment, state_of, actions) or Simulator(
        problem, estimate, noise or 0.0
    )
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
    shielded = ending_of(lambda: run.cover_best(None if ending.error else how.shield_around), task.deadline)
    true_cost = at_means = None
    with suppress(MemoryError):
        true_cost = world.true_cost(run.best.task.product, run.best.solution.policy) if run.best else None
        if isinstance(estimate, RandomCosts) and run.best:
            at_means = task.product.reduction.as_written(run.best.at(estimate.means()).solution.cost)
    found = task, criterion, run.lower, run.best, ending.reason
    multipliers = how.multipliers if isinstance(how, Optimistic) else None
    result, explained = concluded(
        lambda: result_of(*found, multipliers=multipliers, costs=estimate.pessimistic()), task.deadline
    )
    result = replace(
        result,
        shield=Shield(run.shield_of_best, task.product.reduction.attained(run.upper))
        if run.shield_of_best
        else None,
        iterations=tuple(run.iterations),
        true_cost=true_cost,
        estimate=at_means,
        confidence=confidence,
    )
    if ending.refutes_model:  # whatever the bounds say of that model
        result = replace(result, status="stopped", reason=ending.reason)
    elif (
        result.status == "optimal" and run.best and is_blurred(result, run.best, estimate.pessimistic(), gap)
    ):
        reason = f"{option('cost_lower')} and {option('cost_upper')} are too far apart for floating point"
        result = replace(result, status="stopped", reason=reason)
    return next((one for one in (ending, reported, shielded) if one.error), explained).deliver(
        about(problem, result)
    )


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
        "max_iterations", default_subproblems(task) if max_iterations is None else max_iterations
    )
    search = Search(task, costs)
    ending = ending_of(lambda: search.run(criterion, nodes), task.deadline)
    reason = ending.reason or search.obstacle
    found = task, criterion, search.lower, search.best, reason
    result, explained = concluded(
        lambda: result_of(*found, multipliers=search.multipliers, costs=costs), task.deadline
    )
    return (ending if ending.error else explained).deliver(about(problem, result))


def _external(
    problem: Problem,
    estimate: CostEstimate,
    given: Any,
    state_of: Callable[[Any], Any] | None,
    actions: Sequence[str | None] | None,
) -> External | None:
    if given is not None:
        from prism_safe.gym.environment import PrismEnv
        from prism_safe.gym.translation import as_system

        system = as_system(problem, given, state_of, actions)
        if not isinstance(given.unwrapped, PrismEnv):  # which gives the mean
            estimate.check_fixed()
        return External(problem, system, estimate)
    if state_of is not None or actions is not None:
        raise Error("state_of and actions describe an environment; give one as environment=...")
    return None
