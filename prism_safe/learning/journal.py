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


@dataclass(frozen=True)
class Entry:
    """A deployment, and the costs that it saw first."""

    iteration: Iteration
    steps: int
    choices: list[int]  # rows of the built model
    costs: list[float]
    finished: bool  # not cut short by a limit or an interrupt
    source: str | None  # of the costs: "simulator" or "environment"; format 1 does not say

    def followed_by(self, more: Entry) -> Entry:
        """With further episodes of the same deployment."""
        row, other, known = self.iteration, more.iteration, set(self.choices)
        new = [i for i, choice in enumerate(more.choices) if choice not in known]
        return replace(
            more,
            iteration=replace(
                row,
                episodes=row.episodes + other.episodes,
                violations=row.violations + other.violations,
                seconds=row.seconds + other.seconds,
            ),
            steps=self.steps + more.steps,
            choices=self.choices + [more.choices[i] for i in new],
            costs=self.costs + [more.costs[i] for i in new],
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
