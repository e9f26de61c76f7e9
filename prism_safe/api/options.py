"""Checks of the arguments that `learn`, `solve` and `shield` share, and the task that they amount to."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence

from prism_safe.model.problem import Narrowing, Problem
from prism_safe.numerics import kernel_cache
from prism_safe.numerics.tolerances import DEFAULT_CONFIDENCE
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.scheduler_class import SchedulerClass
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.support.wording import option
from prism_safe.synthesis.engines import ENGINES
from prism_safe.synthesis.synthesiser import Engine

Names = str | Iterable[str]


def scheduler_class(randomized: bool, memoryless: bool, require: Names, forbid: Names) -> SchedulerClass:
    """Return the four options that say which schedulers count, as one value."""
    return SchedulerClass(bool(randomized), bool(memoryless), tuple(_texts(require)), tuple(_texts(forbid)))


def task_for(
    problem: Problem, schedulers: SchedulerClass | None = None, deadline: Deadline = NEVER
) -> SynthesisTask:
    """Build the product, and return the task. By default it is for all deterministic schedulers."""
    kernel_cache.Precompiler.entry = "prism_safe.learning.precompilation:compile_ahead"
    return (schedulers or SchedulerClass()).task(problem, deadline)


def engine_named(name: str) -> Engine:
    """Return the engine that the option `synthesis` names."""
    return ENGINES[one_of("synthesis", name, list(ENGINES))]


def checked(problem: Problem) -> Problem:
    """Return the argument if it is a `Problem`, and else raise an `Error`."""
    if not isinstance(problem, Problem):
        raise Error(f"expected a problem, not {problem!r}; make one with prism_safe.load(...)")
    return problem


def optimised(problem: Problem, gap: float, failure_cost: float | None, tolerance: float | None) -> Problem:
    """Check the problem and the gap for `solve` or `learn`, and return it with its failure cost and tolerance."""
    if not (isinstance(gap, numbers.Real) and 0 <= gap < 1):
        raise Error(
            f"{option('gap')} has to be at least 0 and below 1, not {gap!r}; 0.001 is a tenth of a percent"
        )
    checked(problem)
    if problem.objective is None:
        reward = next(iter(problem.model.reward_names), None)
        example = "Tmin=?" if reward is None else f'R{{"{reward}"}}min=?'
        raise Error(
            f"{problem.model.name}: there is a constraint but no objective; "
            f'add one such as {example} [ F "goal" ], or ask for a shield alone'
        )
    problem = problem.with_failure_cost(failure_cost).with_tolerance(tolerance)
    if reason := unpriced(problem):
        raise Error(reason)
    return problem


def unpriced(problem: Problem) -> str | None:
    """Return why the objective's worst case is not known, if the model has ranges but only the mean of some rewards."""
    model, objective = problem.model, problem.objective
    if objective and model.mdp.ranges and objective.reward in model.averaged_rewards:
        return (
            f'{model.name}: outcomes that lead to one state differ in "{objective.reward}", or only their mean is '
            "known, which moves with the probabilities; let the reward depend on the state and the action alone"
        )
    return None


def narrowing_for(has_steps: bool, depends_on: Names | None, confidence: float | None) -> Narrowing | None:
    """Return the terms on which observed steps narrow the ranges. Without steps, refuse the options that set them."""
    if confidence is not None and not (isinstance(confidence, numbers.Real) and 0 < confidence < 1):
        raise Error(f"{option('safety_confidence')} has to lie between 0 and 1, not {confidence!r}; try 0.95")
    if has_steps:
        names = variable_names(depends_on)
        return Narrowing(
            DEFAULT_CONFIDENCE if confidence is None else confidence, None if names is None else tuple(names)
        )
    for name, value in ("probability_depends_on", depends_on), ("safety_confidence", confidence):
        if value is not None:
            raise Error(
                f"{option(name)} says how observed steps narrow the ranges; add {option('data')}, "
                f"or for learn {option('learn_probabilities', True)}"
            )
    return None


def criterion_for(task: SynthesisTask, gap: float) -> StoppingCriterion:
    """Return the criterion that ends a search at this relative gap, or once the objective's bound is decided."""
    reduction = task.product.reduction
    return StoppingCriterion(
        float(gap), reduction.kappa, offset=float(reduction.offset), resolution=reduction.resolution
    )


def confidence_for(confidence: float | None, noise: float | None, *, is_simulated: bool) -> float | None:
    """Check both options, and return the confidence of the run's bounds, or None if the costs are not random."""
    if noise is not None and not (isinstance(noise, numbers.Real) and 0 <= noise < math.inf):
        raise Error(f"{option('noise')} has to be a share of the cost, at least 0, not {noise!r}; try 0.3")
    if noise is not None and not is_simulated:
        raise Error(
            f"{option('noise')} is for the simulator; for an environment, give {option('confidence', 0.95)}"
        )
    if confidence is None:
        return None if noise is None else DEFAULT_CONFIDENCE
    if not (isinstance(confidence, numbers.Real) and 0 < confidence < 1):
        raise Error(f"{option('confidence')} has to lie between 0 and 1, not {confidence!r}; try 0.95")
    return float(confidence)


def whole_number(name: str, value: int) -> int:
    """Return the value of the option `name` as an int, or raise an `Error` unless it is whole and at least 0."""
    if not (isinstance(value, numbers.Integral) and value >= 0):
        raise Error(f"{option(name)} has to be a whole number, 0 or more, not {value!r}")
    return int(value)


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    """Return the value of the option `name`, or raise an `Error` unless it is among the choices."""
    if value not in choices:
        raise Error(f"{option(name)} has to be one of {', '.join(choices)}, not {value!r}")
    return value


def variable_names(names: Names | None) -> list[str] | None:
    """Return the names in one text or several, each of which may list names with commas."""
    if names is None:
        return None
    return [name.strip() for text in _texts(names) for name in text.split(",") if name.strip()]


def _texts(texts: Names) -> list[str]:
    if isinstance(texts, numbers.Integral) and not isinstance(texts, bool):  # an action of a table
        return [str(texts)]
    if not isinstance(texts, Iterable):
        raise Error(f"expected a text or a list of texts, not {texts!r}")
    return [texts] if isinstance(texts, str) else [str(text) for text in texts]
