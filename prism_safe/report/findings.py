"""What the report reads of a `Result` and of a `Shield`. Those classes call the report, so it cannot import them."""

from __future__ import annotations

from dataclasses import dataclass

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.checkpoints.journal import Iteration
from prism_safe.model.problem import ConstraintValue


@dataclass(frozen=True)
class ResultFields:
    """The fields of a `Result`, whose docstring explains them, with the scheduler as the core has it."""

    status: str
    lower: float
    upper: float
    risk: float | None
    scheduler: PermissiveScheduler | None
    reason: str | None
    iterations: tuple[Iteration, ...]
    true_cost: float | None
    constraints: tuple[ConstraintValue, ...]
    estimate: float | None
    confidence: float | None
    safety_confidence: float | None


class ShieldFields:
    """The attributes of a `Shield`, whose docstring explains them."""

    risk: float
    constraints: tuple[ConstraintValue, ...]
    reachable_states: int
    allowed_choices: int
    enabled_choices: int
    locally_maximal: bool
    synthesis: str
    most_permissive: bool | None
    best_inside: float | None
    tolerance: float
    safety_confidence: float | None
