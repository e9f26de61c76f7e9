"""What a learning run leaves: its `Result`, and the counts of its steps as a file."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from prism_safe.api.anchoring import upper_inside
from prism_safe.api.endings import Ending, concluded, ending_of, is_blurred, result_of
from prism_safe.api.results import Result, about
from prism_safe.api.schedulers import Shield
from prism_safe.evidence.evidence import Evidence
from prism_safe.evidence.logs import write_log
from prism_safe.learning.costs.confidence import RandomCosts
from prism_safe.learning.loop import Method
from prism_safe.learning.probabilities import ProbabilityKnowledge
from prism_safe.learning.run import Run
from prism_safe.model.problem import Problem
from prism_safe.report.ranges import most_taken
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path, check_outputs
from prism_safe.support.limits import NEVER, grace
from prism_safe.support.wording import option


class Asked(NamedTuple):
    """What the conclusion of a run needs of the user's options."""

    problem: Problem  # with the ranges as they were stated
    confidence: float | None
    evidence: Evidence | None
    export_data: File | None


def check_export(path: File | None, probabilities: ProbabilityKnowledge, checkpoint: File | None) -> None:
    """Refuse an export of the counts if there will be none, or if it cannot be written or would overwrite an input."""
    if path is None:
        return
    if probabilities.terms is None:
        raise Error(
            f"{option('export_data')} writes the steps that narrow the ranges; "
            f"add {option('learn_probabilities', True)}"
        )
    if as_path(path).suffix.lower() != ".csv":
        raise Error(f"{path}: the counts are written as CSV; give a name that ends in .csv")
    logs = [probabilities.data] if isinstance(probabilities.data, str | os.PathLike) else []
    check_outputs([path] if checkpoint is None else [path, checkpoint], [str(log) for log in logs])


def conclude(run: Run, how: Method, ending: Ending, asked: Asked) -> Result:
    """Return the result of a run that has ended, or raise what ended it with that result attached."""
    deadline, costs = run.task.deadline, run.estimate.pessimistic()
    exported = ending_of(lambda: _export(asked), NEVER)
    reported = ending_of(run.report, deadline)  # the user's `progress` may raise here too
    shielded = ending_of(lambda: run.cover_best(None if ending.error else how.shield_around), deadline)
    found = run.task, run.criterion, run.lower, run.best, ending
    result, explained = concluded(
        lambda: result_of(*found, multipliers=how.multipliers, costs=costs), deadline
    )
    result = replace(_with_learned(result, run), confidence=asked.confidence)
    if result.status == "infeasible" and run.best is None and run.evidence:
        result = replace(result, reason=f"Learning cannot begin safely. {result.reason}")
    if ending.refutes_model:  # whatever the bounds say of that model
        result = replace(result, status="stopped", reason=ending.reason)
    elif result.status == "optimal" and run.best and is_blurred(result, run.best, costs, run.criterion.gap):
        reason = f"{option('cost_lower')} and {option('cost_upper')} are too far apart for floating point"
        result = replace(result, status="stopped", reason=reason)
    first_failure = next((one for one in (ending, exported, reported, shielded) if one.error), explained)
    return first_failure.deliver(
        about(run.task.product.problem, result, most_taken(asked.problem, asked.evidence))
    )


def _export(asked: Asked) -> None:
    if asked.evidence and asked.export_data is not None:
        write_log(asked.export_data, asked.evidence.problem.model, asked.evidence.batches)


def _with_learned(result: Result, run: Run) -> Result:
    """Return the result with the fields filled in that only `learn` has."""
    best, estimate, reduction = run.best, run.estimate, run.task.product.reduction
    shield = None
    if best and run.shield_of_best:
        with grace():
            shield = Shield(
                run.shield_of_best, reduction.attained(upper_inside(best, estimate.pessimistic()))
            )
    result = replace(result, shield=shield, iterations=tuple(run.iterations))
    with suppress(MemoryError):
        if best:
            result = replace(result, true_cost=run.environment.true_cost(best.product, best.solution.policy))
        if best and isinstance(estimate, RandomCosts):
            result = replace(result, estimate=reduction.as_written(best.at(estimate.means()).solution.cost))
    return result
