"""The record of the deployments. Planning is repeatable, so this is all that a run needs in order to resume."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

from prism_safe.certificates.permissive import ShieldFacts
from prism_safe.evidence.batch import Batch


@dataclass(frozen=True)
class Iteration:
    """One deployment: its shield, its own episodes, violations and seconds, and the bounds after it."""

    lower: float
    upper: float
    episodes: int
    violations: int
    seconds: float
    shield: ShieldFacts
    width: float | None = None  # if the probabilities are learned, the mean width of their ranges after it


@dataclass
class Observed:
    """The costs that a deployment saw first; or for random costs, their sums with their `counts` and `squares`."""

    # Choices of the model, or its transitions if `by_outcome`.
    choices: list[int] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    by_outcome: bool = False
    counts: list[int] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)

    def followed_by(self, more: Observed) -> Observed:
        """Return these observations with later ones added. A fixed cost is listed only once."""
        # An older record, whose costs are for whole choices, stays as it is.
        if self.by_outcome != more.by_outcome:
            return self
        known = set() if self.counts else set(self.choices)
        new = [i for i, choice in enumerate(more.choices) if choice not in known]
        return replace(
            self,
            choices=self.choices + [more.choices[i] for i in new],
            costs=self.costs + [more.costs[i] for i in new],
            counts=self.counts + more.counts,
            squares=self.squares + more.squares,
        )


@dataclass(frozen=True)
class Entry:
    """A deployment, and what it showed of the costs."""

    iteration: Iteration
    steps: int
    observed: Observed
    finished: bool  # not cut short by a limit or an interrupt
    source: str | None  # where the costs came from, as the `Environment` names it; format 1 does not say
    taken: Batch | None = None  # its steps by transition, if the probabilities are learned

    def followed_by(self, more: Entry) -> Entry:
        """Return this entry with further episodes of the same deployment added."""
        row, other = self.iteration, more.iteration
        both = replace(
            row,
            episodes=row.episodes + other.episodes,
            violations=row.violations + other.violations,
            seconds=row.seconds + other.seconds,
        )
        observed = self.observed.followed_by(more.observed)
        return replace(
            more, iteration=both, steps=self.steps + more.steps, observed=observed, taken=self.taken
        )

    def with_steps(self, counts: Counter[int]) -> Entry:
        """Return this entry with further steps counted, by transition."""
        own = (
            Counter(dict(zip(*(part.tolist() for part in self.taken), strict=True)))
            if self.taken
            else Counter()
        )
        return replace(self, taken=Batch.of(own + counts))


@dataclass
class Journal:
    """The entries of a run's deployments, in memory. The subclass `Checkpoint` also keeps them in a file."""

    entries: list[Entry] = field(default_factory=list)
    name: str = "the checkpoint"

    @property
    def episodes(self) -> int:
        return sum(entry.iteration.episodes for entry in self.entries)

    def write(self, number: int, entry: Entry) -> None:
        """Store the entry of a deployment, in place of any earlier version of it."""
        self.entries[number : number + 1] = [entry]

    def close(self) -> None:
        """Release the journal's file, if it has one."""
