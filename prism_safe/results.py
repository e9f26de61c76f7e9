"""What `learn`, `solve` and `conflict_sets` return."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from prism_safe.learning.journal import Iteration
from prism_safe.mdp.model import Valuation
from prism_safe.schedulers import Scheduler, Shield

Status = Literal["optimal", "satisfied", "infeasible", "stopped"]


@dataclass(frozen=True)
class Result:
    """The outcome of `learn` or `solve`. `lower <= optimum <= upper` holds whatever the status."""

    status: Status
    lower: float
    upper: float
    risk: float | None  # that of `scheduler`
    scheduler: Scheduler | None = field(repr=False)
    reason: str | None = None  # why the status is "infeasible" or "stopped"
    # The rest is filled in by `learn` only.
    shield: Shield | None = field(default=None, repr=False)  # the last one deployed
    iterations: tuple[Iteration, ...] = field(default=(), repr=False)
    true_cost: float | None = None  # that of `scheduler`, where the model has the true costs

    @property
    def episodes(self) -> int:
        """The number of episodes in all deployments."""
        return sum(iteration.episodes for iteration in self.iterations)

    @property
    def violations(self) -> int:
        """How many of those violated the safety property before they reached the goal."""
        return sum(iteration.violations for iteration in self.iterations)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `result` is what was found by then: a `Result`, or from `shield` a `Shield`."""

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
