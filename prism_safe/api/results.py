"""What `learn`, `solve` and `conflict_sets` return."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from prism_safe.api.schedulers import Scheduler, Shield, permissive_of, table_of
from prism_safe.learning.checkpoints.journal import Iteration
from prism_safe.model.model import Valuation
from prism_safe.model.problem import ConstraintValue, Problem
from prism_safe.report.findings import ResultFields
from prism_safe.report.summary import verdict
from prism_safe.support.errors import Error

if TYPE_CHECKING:
    from prism_safe.report.page import Page
    from prism_safe.report.ranges import Narrowed

Status = Literal["optimal", "satisfied", "safe", "infeasible", "stopped"]


@dataclass(frozen=True)
class Result:
    """The outcome of `learn` or `solve`. Some attributes are filled in by `learn` only.

    Attributes:
        status: "optimal" within the gap, "satisfied" if a bound on the objective is met, "infeasible" or "stopped".
            It is "safe" if the scheduler is safe and the bounds hold, but nature keeps them apart.
        lower: A lower bound on the optimum, whatever the status. When maximising, `scheduler` attains it.
        upper: An upper bound on the optimum, whatever the status. When minimising, `scheduler` attains it.
        risk: The risk of `scheduler`, for the first constraint on a probability.
        scheduler: The best safe scheduler that was found, or None.
        reason: Why the status is "safe", "infeasible" or "stopped".
        shield: A shield that allows `scheduler`: the last such one that was deployed, or else one grown around it.
        iterations: Each deployment's `lower`, `upper`, `episodes`, `violations`, `seconds` and `shield`.
            If probabilities are learned, `width` is the mean width of their ranges after it.
        true_cost: The objective's value for `scheduler`, if the episodes ran on the simulator.
        constraints: For each constraint, its `property`, the `value` of `scheduler`, and its `multiplier`.
        estimate: With random costs, the objective's value for `scheduler` at the sample means.
        confidence: With random costs, the probability that all bounds of the run hold.
        safety_confidence: If data have narrowed the ranges, the probability that safety and the bounds hold.

    Example:
        >>> result = prism_safe.solve(prism_safe.load("conflict.prism"))
        >>> result.lower <= 2.8 <= result.upper, result.risk
        (True, 0.24)
    """

    status: Status
    lower: float
    upper: float
    risk: float | None
    scheduler: Scheduler | None = field(repr=False)
    reason: str | None = None
    shield: Shield | None = field(default=None, repr=False)
    iterations: tuple[Iteration, ...] = field(default=(), repr=False)
    true_cost: float | None = None
    constraints: tuple[ConstraintValue, ...] = field(default=(), repr=False)
    estimate: float | None = field(default=None, repr=False)
    confidence: float | None = field(default=None, repr=False)
    safety_confidence: float | None = field(default=None, repr=False)

    @property
    def episodes(self) -> int:
        """The number of episodes in all deployments."""
        return sum(iteration.episodes for iteration in self.iterations)

    @property
    def violations(self) -> int:
        """The number of episodes that violated a constraint on a probability before they reached the goal."""
        return sum(iteration.violations for iteration in self.iterations)

    def report(self, path: str | os.PathLike[str], plot: str | None = None) -> None:
        """Write a web page with the scheduler's route, the shield, the bounds and the trade-off between risk and cost.

        Args:
            path: The file to write, whose name ends in `.html`.
            plot: The one or two variables of the maps, as in "x,y". By default those that look most like a position.

        Example:
            >>> prism_safe.solve(prism_safe.load("conflict.prism")).report("conflict.html")
        """
        if (problem := problem_of(self)) is None:
            raise Error("only a result that learn or solve returned has a report")
        self._page(problem).write(path, plot)

    def _repr_html_(self) -> str | None:
        problem = problem_of(self)
        return self._page(problem).for_notebook() if problem else None

    def _page(self, problem: Problem) -> Page:
        from prism_safe.report.page import Page  # which a run without a report need not load

        own, shield = fields_of(self), table_of(self.shield) if self.shield else None
        return Page(problem, verdict(own, problem), shield, own, vars(self).get("_narrowed", ()))


def fields_of(result: Result) -> ResultFields:
    """Return a result as the report reads it."""
    values = {name: getattr(result, name) for name in ResultFields.__dataclass_fields__}
    values["scheduler"] = result.scheduler and permissive_of(result.scheduler)
    return ResultFields(**values)


def problem_of(found: Result | Shield | None) -> Problem | None:
    """Return the problem that a result or a shield is for, with its tolerance and narrowed ranges, or None."""
    return None if found is None else vars(found).get("_problem")


def about(problem: Problem, result: Result, narrowed: Sequence[Narrowed] = ()) -> Result:
    """Return a result with the safety confidence of its problem, and with the problem attached for its report.

    The report also shows the `narrowed` ranges. Neither is a field, so that `asdict` and `==` leave them out.
    """
    result = replace(result, safety_confidence=problem.safety_confidence)
    vars(result).update(_problem=problem, _narrowed=narrowed)
    return result


class Interrupted(KeyboardInterrupt):
    """The exception for Ctrl-C, SIGTERM or SIGHUP, which carries what was found until then.

    Args:
        result: What was found by then: a `Result`, or from `shield` a `Shield`.

    Example:
        >>> try:
        ...     result = prism_safe.learn(prism_safe.load("conflict.prism"))
        ... except prism_safe.Interrupted as interrupted:
        ...     result = interrupted.result
    """

    def __init__(self, result: Result | Shield) -> None:
        super().__init__(result)
        self.result = result


@dataclass(frozen=True)
class Choice:
    """One choice of the model. `index` is its row in the built model."""

    state: Valuation
    action: str
    index: int


class ConflictSets(list[tuple[Choice, ...]]):
    """Minimal conflict sets. `complete` is False if a limit ended the search, so that there may be more."""

    def __init__(self, sets: Iterable[tuple[Choice, ...]], complete: bool) -> None:
        super().__init__(sets)
        self.complete = complete
