"""Where episodes run: on our simulator, which alone knows the true costs, or in the user's system."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from prism_safe.learning.checkpoints.journal import Journal, Observed
from prism_safe.learning.episodes.qlearning import Learner
from prism_safe.product.product import Product
from prism_safe.support.arrays import Ints
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline


@dataclass
class Tally:
    """What the episodes of one deployment brought. It is kept up to date, so an interrupt loses nothing."""

    episodes: int = 0
    violations: int = 0
    steps: int = 0
    observed: Observed = field(default_factory=Observed)
    save: Callable[[], None] = lambda: None  # puts all this in the journal


class ForeignCosts(Error):
    """A checkpoint's costs are not those of the system at hand."""


class ModelIsOff(LimitReached):
    """The episodes contradict the model's probabilities."""


class Environment(Protocol):
    source: str  # of the costs, as a checkpoint names it
    repeatable: bool  # its episodes cost nothing, and are the same for the same seed
    step_work: float  # about how long a step takes, in transitions that planning visits meanwhile

    def expect(self, journal: Journal) -> None:
        """The run resumes from this. `ForeignCosts` is raised now, or when a step contradicts it."""

    def run(
        self, q: Learner, product: Product, episodes: int, steps: int, tally: Tally, deadline: Deadline
    ) -> None:
        """So many more episodes, unless the tally gets to so many steps."""

    def true_cost(self, product: Product, policy: Ints) -> float | None: ...
