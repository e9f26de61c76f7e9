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
from prism_safe.evidence.evidence import Contradiction
from prism_safe.learning.episodes.environments import ModelIsOff
from prism_safe.model.problem import Problem, Threshold
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.tolerances import NOISE, SEVEN_DIGITS
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.infeasibility import explain
from prism_safe.planning.stopping import Settled, StoppingCriterion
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
    is_settled: bool = False  # nothing more can be gained against nature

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
    """Call `work`, and return how it ended. Limits, Ctrl-C and every exception are caught."""
    try:
        with orderly_interrupts(deadline):
            work()
    except LimitReached as limit:
        return Ending(
            str(limit), refutes_model=isinstance(limit, ModelIsOff), is_settled=isinstance(limit, Settled)
        )
    except MemoryError:  # not kept, because its traceback holds the memory that the result needs
        return Ending(OUT_OF_MEMORY)
    except KeyboardInterrupt as interrupt:
        return Ending("interrupted", interrupt)
    except BaseException as error:
        reason = str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
        return Ending(reason, error, refutes_model=isinstance(error, Contradiction))
    return Ending()


def nothing_found(problem: Problem, reason: str | None) -> Result:
    """Return the result of a run that was stopped before its search began."""
    lower = -math.inf
    with suppress(Error):  # the model may have only bounds on the costs
        if problem.objective and not problem.objective.maximise and problem.costs().min() >= 0:
            lower = 0.0
    constraints = problem.constraint_values(None)
    return about(problem, Result("stopped", lower, math.inf, None, None, reason, constraints=constraints))


def result_of(
    task: SynthesisTask,
    criterion: StoppingCriterion,
    lower: float,
    best: CertifiedScheduler | None,
    ending: Ending,
    *,
    multipliers: Floats | None,
    costs: Floats,
) -> Result:
    """Return the result for a lower bound on the reduced cost and the best scheduler. They decide its status.

    The reason of the search's `ending` is reported if the bounds decide nothing.

    `costs` are the model's, and those for which `best` has its upper bound.
    """
    upper, reason = math.inf if best is None else best.upper, ending.reason
    status: Status = "stopped"
    least, most = task.product.reduction.invert(lower, upper)
    problem, objective = task.product.problem, task.product.problem.objective
    assert objective is not None
    best_possible = f"the {'greatest' if objective.maximise else 'least'} possible {objective.noun}"
    if math.isinf(lower) or (ending.is_settled and best is None):
        status, reason = "infeasible", why_infeasible(task)
    elif criterion.met(upper):
        status, reason = "satisfied", None
    elif best and objective.bound and _ties(best, objective.bound, costs):
        status, reason = "satisfied", None
        kappa = objective.sign * float(objective.bound.value) + 0.0
        least, most = (kappa, max(most, kappa)) if objective.maximise else (min(least, kappa), kappa)
    elif criterion.refuted(lower):
        status = "infeasible"
        reason = f"No safe scheduler meets {objective.text}: {best_possible} lies between {least:.7g} and {most:.7g}."
    elif lower >= criterion.cutoff(upper) and criterion.bound is None:
        status, reason = "optimal", None
    elif lower >= criterion.cutoff(upper):
        reason = f"the {objective.noun} bound is within rounding of {best_possible}; move it a little"
    elif ending.is_settled and criterion.bound is None:
        status = "safe"
    if best is None:
        return Result(status, least, most, None, None, reason, constraints=problem.constraint_values(None))
    prices = None if multipliers is None else multipliers.tolist()
    constraints = problem.constraint_values(best.values, prices)
    risk = problem.first_risk(best.values)
    return Result(status, least, most, risk, Scheduler(best), reason, constraints=constraints)


def is_blurred(result: Result, best: CertifiedScheduler, costs: Floats, gap: float) -> bool:
    """Return whether the gap closed only to the resolution of a potential that is coarse beside the real costs."""
    product, width = best.task.product, result.upper - result.lower
    if product.potential is None or width <= gap * max(abs(result.lower), abs(result.upper)):
        return False
    size = evaluate(best.task.graph, best.solution.policy, product.payments(np.abs(costs))).cost
    return 0 < max(gap, SEVEN_DIGITS) * size < width


def _ties(best: CertifiedScheduler, kappa: Threshold, costs: Floats) -> bool:
    """Return whether a scheduler meets the objective's bound κ so narrowly that rounding in the reduction hides it."""
    product = best.task.product
    reduced = product.reduction.kappa
    if reduced is None or product.reduction.shifts is None or product.mdp.ranges:
        return False
    if best.solution.cost * (1 - NOISE) > reduced.value:
        return False
    with suppress(LimitReached, MemoryError), orderly_interrupts(best.task.deadline):
        total = exact_total(product, best.solution.policy, costs, best.task.deadline)
        return total is not None and kappa.admits(total)
    return False


def concluded(conclude: Callable[[], Result], deadline: Deadline) -> tuple[Result, Ending]:
    """Return the result of `conclude`, and how that call ended.

    Ctrl-C only cuts the result's explanation short, and the `Ending` then holds the interrupt.
    """
    made: list[Result] = []
    ending = ending_of(lambda: made.append(conclude()), deadline)
    if not made:
        raise ending.error or LimitReached(ending.reason)
    return made[0], ending


def why_infeasible(task: SynthesisTask, *, has_budget: bool = False) -> str:
    """Return why a task that is proven infeasible is so, or a general sentence if a limit leaves no time for that."""
    with suppress(LimitReached, MemoryError), orderly_interrupts(task.deadline), grace():
        return explain(task, has_budget=has_budget)
    texts = ", ".join(one.text for one in task.product.problem.constraints) or "its goal"
    return f"No scheduler meets all that is asked together with {texts}."
