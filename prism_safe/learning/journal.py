"""The record of the deployments. Planning is repeatable, so this is all that a run needs in order to resume."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from prism_safe.synthesis.shield import ShieldFacts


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
    choices: Sequence[int]  # rows of the built model
    costs: Sequence[float]
    finished: bool  # not cut short by a limit or an interrupt


@dataclass
class Journal:
    """`save` is called with all entries whenever they change."""

    entries: list[Entry] = field(default_factory=list)
    save: Callable[[Sequence[Entry]], None] = lambda entries: None
    name: str = "the checkpoint"

    def write(self, number: int, entry: Entry) -> None:
        self.entries[number : number + 1] = [entry]
        self.save(self.entries)
