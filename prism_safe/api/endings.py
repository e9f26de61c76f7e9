"""How a run ended, and the `Result` that says so."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from prism_safe.api.results import Interrupted, Result, Status, about
from prism_safe.api.schedulers import Scheduler, Shield
from prism_safe.certificates.exact import exact_total
from prism_safe.learning.episodes.environments import ModelIsOff
from prism_safe.model.problem import Problem, Threshold
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.tolerances import NOISE, SEVEN_DIGITS
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.infeasibility import explain
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats
from prism_safe.support.errors import OUT_OF_MEMORY, Error, LimitReached
from prism_safe.support.limits import Deadline, grace, orderly_interrupts

Found = TypeVar("Found", Result, Shield)


@dataclass(frozen=True)
class Ending:
    """What ended some work early, if anything did. A limit has a reason and no error."""

    reason: str | None = None
    error: BaseException | None = None
    refutes_model: bool = False

    def deliver(self, found: Found) -> Found:
        """Return what was found, or raise the error with that as its `result`."""
        if isinstance(self.error, KeyboardInterrupt):
            raise Interrupted(found)
        if self.error is None:
            return found
        # An exception of the user's own code keeps its type, so that their handlers go on working.
        with suppress(AttributeError):
            self.error.result = getattr(self.error, "result", None) or found  # type: ignore[attr-defined]
        raise self.error


def ending_of(work: Callable[[], object], deadline: Deadline) -> Ending:
    """Do the work, whatever comes of it."""
    try:
        with orderly_interrupts(deadline):
            work()
    except LimitReached as limit:
        return Ending(str(limit), refutes_model=isinstance(limit, ModelIsOff))
    except MemoryError:  # not kept, because its traceback holds the memory that the result needs
        return Ending(OUT_OF_MEMORY)
    except KeyboardInterrupt as interrupt:
        return Ending("interrupted", interrupt)
    except BaseException as error:
        return Ending(str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}", error)
    return Ending()


def nothing_found(problem: Problem, reason: str | None) -> Result:
    objective, lower = problem.objective, -math.inf
    with suppress(Error):  # the model may have only bounds on the costs
        lower = 0.0 if objective and not objective.maximise and problem.costs().min() >= 0 else lower
    constraints = problem.constraint_values(None)
    return about(problem, Result("stopped", lower, math.inf, None, None, reason, constraints=constraints))


def result_of(
    task: SynthesisTask,
    criterion: StoppingCriterion,
    lower: float,
    best: CertifiedScheduler | None,
    ending: str | None,
    *,
    multipliers: Floats | None,
    costs: Floats,
) -> Result:
    """The status follows from the bounds alone. `ending` is the reason if they decide nothing.

    `costs` are the model's, and those for which `best` has its upper bound.
    """
    upper = math.inf if best is None else best.upper
    status: Status = "stopped"
    problem, (least, most) = task.product.problem, task.product.reduction.invert(lower, upper)
    objective = problem.objective
    assert objective is not None
    best_possible = f"the {'greatest' if objective.maximise else 'least'} possible {objective.noun}"
    if math.isinf(lower):
        status, ending = "infeasible", why_infeasible(task)
    elif criterion.met(upper):
        status, ending = "satisfied", None
    elif best and objective.bound and _ties(best, objective.bound, costs):
        status, ending, kappa = "satisfied", None, objective.sign * float(objective.bound.value) + 0.0
        least, most = (kappa, max(most, kappa)) if objective.maximise else (min(least, kappa), kappa)
    elif criterion.refuted(lower):
        status = "infeasible"
        ending = f"No safe scheduler meets {objective.text}: {best_possible} lies between {least:.7g} and {most:.7g}."
    elif lower >= criterion.cutoff(upper) and criterion.bound is None:
        status, ending = "optimal", None
    elif lower >= criterion.cutoff(upper):
        ending = f"the {objective.noun} bound is within rounding of {best_possible}; move it a little"
    if best is None:
        return Result(status, least, most, None, None, ending, constraints=problem.constraint_values(None))
    constraints = problem.constraint_values(
        best.values, None if multipliers is None else multipliers.tolist()
    )
    return Result(
        status, least, most, problem.first_risk(best.values), Scheduler(best), ending, constraints=constraints
    )


def is_blurred(result: Result, best: CertifiedScheduler, costs: Floats, gap: float) -> bool:
    """Whether the gap was closed only to the resolution of a potential, and that is coarse beside the real costs."""
    product, width = best.task.product, result.upper - result.lower
    if product.potential is None or width <= gap * max(abs(result.lower), abs(result.upper)):
        return False
    size = evaluate(best.task.graph, best.solution.policy, product.payments(np.abs(costs))).cost
    return 0 < max(gap, SEVEN_DIGITS) * size < width


def _ties(best: CertifiedScheduler, kappa: Threshold, costs: Floats) -> bool:
    """Whether a scheduler meets κ so narrowly that the rounding in a reduction hides it."""
    product = best.task.product
    reduced = product.reduction.kappa
    if (
        reduced is None
        or product.reduction.shifts is None
        or best.solution.cost * (1 - NOISE) > reduced.value
    ):
        return False
    with suppress(LimitReached, MemoryError), orderly_interrupts(best.task.deadline):
        total = exact_total(product, best.solution.policy, costs, best.task.deadline)
        return total is not None and kappa.admits(total)
    return False


def concluded(conclude: Callable[[], Result], deadline: Deadline) -> tuple[Result, Ending]:
    """Make a result so that Ctrl-C only cuts its explanation short. The ending has that interrupt."""
    made: list[Result] = []
    ending = ending_of(lambda: made.append(conclude()), deadline)
    if not made:
        raise ending.error or LimitReached(ending.reason)
    return made[0], ending


def why_infeasible(task: SynthesisTask, *, has_budget: bool = False) -> str:
    """The verdict is proven, so it stands even if a limit leaves no time for its reason."""
    with suppress(LimitReached, MemoryError), orderly_interrupts(task.deadline), grace():
        return explain(task, has_budget=has_budget)
    texts = ", ".join(one.text for one in task.product.problem.constraints) or "its goal"
    return f"No scheduler meets all that is asked together with {texts}."
