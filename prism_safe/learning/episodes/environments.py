"""Where episodes run: on our simulator, which alone knows the true costs, or in the user's system."""

from __future__ import annotations

from collections import Counter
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
    counts: Counter[int] | None = (
        None  # the steps by the model's transition, if the probabilities are learned
    )
    save: Callable[[], None] = lambda: None  # writes the tally to the journal


class ForeignCosts(Error):
    """The error that a checkpoint's costs are not those of the system at hand."""


class ModelIsOff(LimitReached):
    """The end of a run whose episodes contradict the model's probabilities."""


class Environment(Protocol):
    """Where a learner's episodes run: the simulator, or the user's own system."""

    source: str  # where the costs come from, as a checkpoint names it
    repeatable: bool  # its episodes cost nothing, and are the same for the same seed
    step_work: float  # about how long a step takes, in transitions that planning visits meanwhile

    def expect(self, journal: Journal) -> None:
        """Take note of the journal that the run resumes from.

        If its costs are another system's, `ForeignCosts` is raised now, or later when a step contradicts them.
        """

    def run(
        self, q: Learner, product: Product, episodes: int, steps: int, tally: Tally, deadline: Deadline
    ) -> None:
        """Run so many more episodes and add them to the tally. Stop early once the tally has reached `steps`."""

    def true_cost(self, product: Product, policy: Ints) -> float | None:
        """Return a policy's value at the true costs, in the user's terms, or None if those are not known.

        If nature picks anew at each step, that is the value at its worst picks.
        """
