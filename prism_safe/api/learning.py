"""The function behind the command `learn`: from a problem to its product, through the loop, to a `Result`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

from prism_safe.api import forms, options
from prism_safe.api.endings import ending_of, nothing_found
from prism_safe.api.learned import Asked, check_export, conclude
from prism_safe.api.options import Names
from prism_safe.api.results import Result
from prism_safe.evidence.evidence import Evidence
from prism_safe.evidence.narrowing import Data
from prism_safe.learning.checkpoints.checkpoint import Checkpoint
from prism_safe.learning.checkpoints.journal import Iteration, Journal
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.costs.knowledge import CostKnowledge
from prism_safe.learning.episodes.environments import Environment
from prism_safe.learning.episodes.external import External
from prism_safe.learning.episodes.simulator import Simulator
from prism_safe.learning.loop import Method, learn_safely
from prism_safe.learning.optimistic.method import Optimistic
from prism_safe.learning.optimistic.nature import AgainstNature
from prism_safe.learning.paper import DEFAULT_SECONDS, AsPrinted
from prism_safe.learning.probabilities import ProbabilityKnowledge, simulated_probabilities
from prism_safe.learning.run import Run, Settings
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import DEFAULT_GAP, NOISY_GAP
from prism_safe.planning.signed_costs import for_costs
from prism_safe.product.scheduler_class import SchedulerClass
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.files import File
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import option
from prism_safe.synthesis.synthesiser import Engine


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
    tolerance: float | None = None,
    data: Data | None = None,
    learn_probabilities: bool = False,
    probability_depends_on: Names | None = None,
    safety_confidence: float | None = None,
    export_data: str | os.PathLike[str] | None = None,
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
        problem: The problem that `load` returned.
        seed: The same seed gives the same result on the simulator.
        gap: Stop when `upper - lower` is at most this share of the larger one in size.
            By default 0.001, and 0.05 with a confidence or if probabilities are learned.
        cost_lower: A lower bound on the objective's reward for one step: a number, or a reward structure's name.
            By default NAME_lower, else 0 or the least reward.
        cost_upper: An upper bound on that reward, in the same form. By default NAME_upper, else the largest reward.
        cost_depends_on: Variables. Choices with the same action and the same values of these cost the same.
            `x'` is the successor's x.
        confidence: Costs are random, and all bounds of the run hold together with this probability.
        noise: The simulator draws each cost from within this share of itself. It implies a confidence of 0.95.
        tolerance: Each probability may be off by this share of itself.
        data: A log of steps that narrows the ranges: a CSV file, a list of dictionaries or a data frame.
        learn_probabilities: The episodes narrow the ranges.
        probability_depends_on: Variables. Choices with the same action and values of these have the same probabilities.
        safety_confidence: The probability that the narrowed ranges hold, and with them safety. By default 0.95.
        export_data: A CSV file for the counts of all steps, with which `verify` can check what was learned.
        method: "optimistic", or "paper" for the loop as the paper prints it.
        synthesis: The engine that makes the shields: "auto", "smt", "maxsmt", "milp" or "numeric".
        max_iterations: The limit on deployments.
        max_episodes: The limit on episodes.
        checkpoint: A file to save to, and to resume from if it exists.
        environment: A Gymnasium environment to run the episodes in, in place of a simulator of the model.
        state_of: Turns the environment's observation into values of the model's variables.
            A problem from `from_env` needs neither this nor `actions`.
        actions: The model's name for each of the environment's actions, or None for one that it lacks.
        progress: A function that is called with each deployment's row.
        randomized: Allow distributions over choices.
        memoryless: Choose by the state alone, whatever the phase.
        require: Choices that a shield must allow, each as "ACTION" or "ACTION:GUARD".
        forbid: Choices that a shield must not allow, in the same form.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        timeout: The time limit in seconds.

    Raises:
        Interrupted: On Ctrl-C. It carries the `result` so far, as does any other exception under way.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> result = prism_safe.learn(problem, cost_lower=1, cost_upper=5)
        >>> result.status, round(result.upper, 6)
        ('optimal', 2.8)
    """
    confidence = options.confidence_for(confidence, noise, is_simulated=environment is None)
    gap = (NOISY_GAP if confidence or learn_probabilities else DEFAULT_GAP) if gap is None else gap
    problem = options.optimised(problem, gap, failure_cost, tolerance)
    schedulers = options.scheduler_class(randomized, memoryless, require, forbid)
    terms = options.narrowing_for(
        data is not None or learn_probabilities, probability_depends_on, safety_confidence
    )
    probabilities = ProbabilityKnowledge(terms, data, bool(learn_probabilities))
    cost_confidence = confidence and probabilities.for_costs(confidence)
    costs = CostKnowledge(cost_lower, cost_upper, options.variable_names(cost_depends_on), cost_confidence)
    settings = _settings(seed, max_iterations, max_episodes, progress)
    new_method = _method(problem, method, options.engine_named(synthesis), schedulers)
    deadline = Deadline(DEFAULT_SECONDS if timeout is None and method == "paper" else timeout)
    check_export(export_data, probabilities, checkpoint)
    try:
        evidence = probabilities.evidence(problem, confidence, deadline)
        task = options.task_for(evidence.problem if evidence else problem, schedulers, deadline)
        forms.notice_ending_hazards(task)
        estimate = costs.estimate(task.product, is_simulated=environment is None)
        task = for_costs(task, estimate.optimistic(), are_bounds=True)
    except LimitReached as limit:
        return nothing_found(problem, str(limit))
    world = _external(problem, estimate, environment, state_of, actions)
    if world is None:
        truth = simulated_probabilities(problem.model, evidence, seed) if evidence else None
        world = Simulator(problem, estimate, noise or 0.0, truth)
    counted = evidence if probabilities.are_learned else None
    with closing(_journal(checkpoint, task, estimate, counted)) as journal:
        criterion = options.criterion_for(task, gap)
        run = Run(task, criterion, estimate, world, journal, settings, evidence=counted)
        how = new_method(run)
        ending = ending_of(lambda: learn_safely(run, how), task.deadline)
    return conclude(run, how, ending, Asked(problem, confidence, evidence, export_data))


def _settings(
    seed: int, max_iterations: int, max_episodes: int, progress: Callable[[Iteration], None] | None
) -> Settings:
    """Check the arguments that steer the loop, and return them as its settings."""
    if progress is not None and not callable(progress):
        raise Error(f"progress has to be a function that takes an iteration, not {progress!r}")
    return Settings(
        options.whole_number("seed", seed),
        options.whole_number("max_iterations", max_iterations),
        options.whole_number("max_episodes", max_episodes),
        progress or (lambda iteration: None),
    )


def _method(
    problem: Problem, name: str, engine: Engine, schedulers: SchedulerClass
) -> Callable[[Run], Method]:
    """Return what starts the named method on a run, unless it does not go with the problem or the options."""
    if problem.objective and problem.objective.event:
        raise Error(f"{problem.objective.text} has no costs, so there is nothing to learn; use solve")
    if options.one_of("method", name, ("optimistic", "paper")) == "optimistic":
        forms.check_engine(problem, engine)
        return lambda run: AgainstNature(run, engine) if problem.has_nature else Optimistic(run, engine)
    if schedulers.randomized or engine.name not in ("auto", "smt"):
        raise Error(
            f"{option('method', 'paper')} runs z3 on deterministic schedulers; "
            f"leave out {option('randomized')} and {option('synthesis')}"
        )
    forms.require_one_risk(problem, option("method", "paper"), "leave it out")
    forms.refuse_nature(problem, option("method", "paper"), "leave it out")
    return AsPrinted


def _journal(
    path: File | None, task: SynthesisTask, estimate: CostEstimate, counted: Evidence | None
) -> Journal:
    """Return the journal of a run, which is kept in a checkpoint if there is a `path`."""
    return Journal() if path is None else Checkpoint(path, task, estimate, counts_steps=counted is not None)


def _external(
    problem: Problem,
    estimate: CostEstimate,
    given: Any,
    state_of: Callable[[Any], Any] | None,
    actions: Sequence[str | None] | None,
) -> Environment | None:
    """Return the user's environment as one that the loop can run episodes in, if one is `given`."""
    if given is not None:
        from prism_safe.gym.environment import PrismEnv
        from prism_safe.gym.translation import GymSystem

        system = GymSystem(problem, given, state_of, actions)
        if not isinstance(given.unwrapped, PrismEnv):  # which gives the mean cost, so that is fixed
            estimate.check_fixed()
        return External(problem, system, estimate)
    if state_of is not None or actions is not None:
        raise Error("state_of and actions describe an environment; give one as environment=...")
    return None
