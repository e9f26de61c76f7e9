"""From a problem and the user's log to the problem with narrowed ranges."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from prism_safe.evidence.evidence import Evidence
from prism_safe.evidence.logs import read_log
from prism_safe.model.problem import Narrowing, Problem
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline, orderly_interrupts
from prism_safe.support.wording import option

Data = Any  # a path, an iterable of dictionaries or a data frame


def gathered(
    problem: Problem, terms: Narrowing, data: Data | None, deadline: Deadline, confidence: float | None = None
) -> Evidence:
    """Return the evidence of a log, or of no steps yet. Its ranges may be asked to hold with a higher `confidence`."""
    if problem.model.opposed is not None:
        raise Error(
            f"{option('data')} and {option('learn_probabilities', True)} are for a system that is one unknown MDP, "
            f"and {problem.model.name} is a game; leave them out"
        )
    with orderly_interrupts(deadline):
        evidence = Evidence(
            replace(problem, narrowing=terms), terms.depends_on, confidence or terms.confidence
        )
        for batch in () if data is None else read_log(data, problem.model, deadline):
            evidence.add(batch)
    return evidence


def narrowed(problem: Problem, terms: Narrowing | None, data: Data | None, deadline: Deadline) -> Problem:
    """Return the problem with its ranges narrowed by a log, or as it is if there are no `terms`."""
    return problem if terms is None else gathered(problem, terms, data, deadline).problem
