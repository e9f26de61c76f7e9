"""How a run ended, and the `Result` that says so."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from prism_safe.errors import LimitReached
from prism_safe.limits import Deadline, orderly_interrupts
from prism_safe.mdp.restrictions import Restriction
from prism_safe.mdp.rules import Rules
from prism_safe.planning.candidate import Candidate
from prism_safe.planning.target import Target
from prism_safe.results import Interrupted, Result, Status
from prism_safe.schedulers import Scheduler
from prism_safe.synthesis.infeasibility import explain

INTERRUPTED = "interrupted"


def ending_of(work: Callable[[], object]) -> str | None:
    """Do the work. Returns what ended it early, if anything did."""
    try:
        with orderly_interrupts():
            work()
    except LimitReached as limit:
        return str(limit)
    except KeyboardInterrupt:
        return INTERRUPTED
    return None


def unless_interrupted(result: Result, ending: str | None) -> Result:
    if ending == INTERRUPTED:
        raise Interrupted(result)
    return result


def result_of(
    rules: Rules,
    restrictions: Sequence[Restriction],
    target: Target,
    lower: float,
    best: Candidate | None,
    ending: str | None,
) -> Result:
    """The status follows from the bounds alone. `ending` is the reason if they decide nothing."""
    upper = math.inf if best is None else best.upper
    status: Status = "stopped"
    if math.isinf(lower):
        status, ending = "infeasible", explain(replace(rules, deadline=Deadline()), restrictions)
    elif target.met(upper):
        status, ending = "satisfied", None
    elif target.refuted(lower) and rules.product.problem.performance:
        status = "infeasible"
        ending = (
            f"No safe scheduler meets {rules.product.problem.performance.text}: "
            f"the least possible cost lies between {lower:.7g} and {upper:.7g}."
        )
    elif lower >= target.cutoff(upper) and target.bound is None:
        status, ending = "optimal", None
    elif lower >= target.cutoff(upper):
        ending = "the cost bound is within rounding of the least possible cost; move it a little"
    if best is None:
        return Result(status, lower, upper, None, None, ending)
    return Result(status, lower, upper, best.risk, Scheduler(best.scheduler), ending)
