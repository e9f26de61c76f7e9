"""The syntax tree of a model file."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeVar

from prism_safe.language.syntax.expressions import Expression, Name, Part
from prism_safe.language.syntax.source import Place

Item = TypeVar("Item", bound=Part)


@dataclass(frozen=True)
class ModelType(Part):
    name: str  # "mdp" or "dtmc"


@dataclass(frozen=True)
class Constant(Part):
    name: str
    type: str
    value: Expression | None


@dataclass(frozen=True)
class Formula(Part):
    name: str
    value: Expression


@dataclass(frozen=True)
class Label(Part):
    name: str
    value: Expression | None  # None if the model lists the states in which it holds


@dataclass(frozen=True)
class VariableDeclaration(Part):
    name: str
    type: str
    bounds: tuple[Expression, Expression] | None
    initial: Expression | None


@dataclass(frozen=True)
class Observable(Part):
    name: str
    value: Expression | None  # None for an `observables` block, which only lists names


@dataclass(frozen=True, slots=True)
class Assignment(Part):
    variable: str
    value: Expression


@dataclass(frozen=True, slots=True)
class Update(Part):
    """It may share its assignments with an earlier update, which has them `shift` characters before."""

    probability: Expression
    assignments: tuple[Assignment, ...]
    shift: int = field(default=0, compare=False, repr=False)
    upper: Expression | None = None  # the upper end of an interval, whose lower end is `probability`

    def own(self, at: Place) -> Place:
        """A place in the assignments as this update has it. One in a formula that they use stays."""
        shared = self.assignments[0].at.offset <= at.offset < self.at.offset
        return Place(at.source, at.offset + self.shift) if shared else at


@dataclass(frozen=True)
class Command(Part):
    action: str
    guard: Expression
    updates: tuple[Update, ...]


@dataclass(frozen=True)
class Module(Part):
    name: str
    variables: tuple[VariableDeclaration, ...]
    commands: tuple[Command, ...]


@dataclass(frozen=True)
class Renaming(Part):
    old: str
    new: str


@dataclass(frozen=True)
class ModuleCopy(Part):
    name: str
    base: Name
    renamings: tuple[Renaming, ...]


@dataclass(frozen=True)
class Reward(Part):
    action: str | None  # None for a state reward
    guard: Expression
    value: Expression


@dataclass(frozen=True)
class RewardStructure(Part):
    name: str
    items: tuple[Reward, ...]


@dataclass(frozen=True)
class InitialStates(Part):
    condition: Expression


@dataclass(frozen=True)
class Parallel(Part):
    left: Process
    right: Process
    actions: tuple[Name, ...] | None  # the actions that synchronise; None means all that both sides have


@dataclass(frozen=True)
class Relabelled(Part):
    process: Process
    renamings: tuple[Renaming, ...]  # hiding renames to ""


Process = Name | Parallel | Relabelled


@dataclass(frozen=True)
class System(Part):
    process: Process


@dataclass(frozen=True)
class File(Part):
    """The declarations of a model or property file, in their order."""

    items: tuple[Part, ...]

    def all(self, kind: type[Item]) -> list[Item]:
        return [item for item in self.items if isinstance(item, kind)]

    def single(self, kind: type[Item], what: str) -> Item | None:
        """The one item of a kind that a file may have at most once."""
        items = self.all(kind)
        if len(items) > 1:
            raise items[1].at.error(f"a second {what}, after that in line {items[0].at.line}; keep only one")
        return items[0] if items else None
