"""How a run ended, and the `Result` that says so."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from prism_safe.api.results import Interrupted, Result, Status
from prism_safe.api.schedulers import Scheduler, Shield
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import OUT_OF_MEMORY, Error, LimitReached
from prism_safe.support.limits import Deadline, grace, orderly_interrupts
from prism_safe.synthesis.infeasibility import explain

Found = TypeVar("Found", Result, Shield)


@dataclass(frozen=True)
class Ending:
    """What ended some work early, if anything did. A limit has a reason and no error."""

    reason: str | None = None
    error: BaseException | None = None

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
        return Ending(str(limit))
    except MemoryError:  # not kept, because its traceback holds the memory that the result needs
        return Ending(OUT_OF_MEMORY)
    except KeyboardInterrupt as interrupt:
        return Ending("interrupted", interrupt)
    except BaseException as error:
        return Ending(str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}", error)
    return Ending()


def nothing_found(reason: str | None) -> Result:
    return Result("stopped", 0.0, math.inf, None, None, reason)


def result_of(
    task: SynthesisTask,
    criterion: StoppingCriterion,
    lower: float,
    best: CertifiedScheduler | None,
    ending: str | None,
) -> Result:
    """The status follows from the bounds alone. `ending` is the reason if they decide nothing."""
    upper = math.inf if best is None else best.upper
    status: Status = "stopped"
    if math.isinf(lower):
        status, ending = "infeasible", why_infeasible(task)
    elif criterion.met(upper):
        status, ending = "satisfied", None
    elif criterion.refuted(lower) and task.product.problem.objective:
        status = "infeasible"
        ending = (
            f"No safe scheduler meets {task.product.problem.objective.text}: "
            f"the least possible cost lies between {lower:.7g} and {upper:.7g}."
        )
    elif lower >= criterion.cutoff(upper) and criterion.bound is None:
        status, ending = "optimal", None
    elif lower >= criterion.cutoff(upper):
        ending = "the cost bound is within rounding of the least possible cost; move it a little"
    if best is None:
        return Result(status, lower, upper, None, None, ending)
    return Result(status, lower, upper, best.risk, Scheduler(best), ending)


def why_infeasible(task: SynthesisTask) -> str:
    """The verdict is proven, so it stands even if a limit leaves no time for its reason."""
    with suppress(LimitReached, MemoryError), orderly_interrupts(task.deadline), grace():
        return explain(task)
    return f"No scheduler meets all that is asked together with {task.product.problem.safety.text}."
