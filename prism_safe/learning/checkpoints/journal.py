"""The record of the deployments. Planning is repeatable, so this is all that a run needs in order to resume."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from prism_safe.certificates.permissive import ShieldFacts


@dataclass(frozen=True)
class Iteration:
    """One deployment: its shield, its own episodes, violations and seconds, and the bounds after it."""

    lower: float
    upper: float
    episodes: int
    violations: int
    seconds: float
    shield: ShieldFacts


@dataclass
class Observed:
    """The costs that a deployment saw first; or for random costs, their sums with their `counts` and `squares`."""

    # Rows of the built model, or its transitions if `by_outcome`.
    choices: list[int] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    by_outcome: bool = False
    counts: list[int] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)

    def followed_by(self, more: Observed) -> Observed:
        if (
            self.by_outcome != more.by_outcome
        ):  # an older record, whose costs are for whole choices, stays as it is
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
    source: str | None  # of the costs, as the `Environment` names it; format 1 does not say

    def followed_by(self, more: Entry) -> Entry:
        """With further episodes of the same deployment."""
        row, other = self.iteration, more.iteration
        return replace(
            more,
            iteration=replace(
                row,
                episodes=row.episodes + other.episodes,
                violations=row.violations + other.violations,
                seconds=row.seconds + other.seconds,
            ),
            steps=self.steps + more.steps,
            observed=self.observed.followed_by(more.observed),
        )


@dataclass
class Journal:
    """This one is kept in memory only. A checkpoint is one that is also kept in a file."""

    entries: list[Entry] = field(default_factory=list)
    name: str = "the checkpoint"

    @property
    def episodes(self) -> int:
        return sum(entry.iteration.episodes for entry in self.entries)

    def write(self, number: int, entry: Entry) -> None:
        self.entries[number : number + 1] = [entry]

    def close(self) -> None:
        pass
