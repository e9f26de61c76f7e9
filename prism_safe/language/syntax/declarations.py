"""The syntax tree of a model file."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeVar

from prism_safe.language.syntax.expressions import Expression, Name, Part
from prism_safe.language.syntax.source import Place

Item = TypeVar("Item", bound=Part)


@dataclass(frozen=True)
class ModelType(Part):
    """The keyword that says whether the model is an MDP, a DTMC or a turn-based game."""

    name: str  # "mdp", "dtmc" or "smg"


@dataclass(frozen=True)
class Owned(Part):
    """An action that a player owns, or a module whose commands without an action it owns."""

    name: str
    is_action: bool


@dataclass(frozen=True)
class Player(Part):
    """A `player ... endplayer` block."""

    name: str
    owned: tuple[Owned, ...]


@dataclass(frozen=True)
class Constant(Part):
    """A `const` declaration. Its value is None if the file leaves it open."""

    name: str
    type: str
    value: Expression | None


@dataclass(frozen=True)
class Formula(Part):
    """A `formula` declaration, which names an expression."""

    name: str
    value: Expression


@dataclass(frozen=True)
class Label(Part):
    """A `label` declaration, which names a set of states."""

    name: str
    value: Expression | None  # None if the model lists the states in which it holds


@dataclass(frozen=True)
class VariableDeclaration(Part):
    """A variable as written. A Boolean and an unbounded integer have no `bounds`."""

    name: str
    type: str
    bounds: tuple[Expression, Expression] | None
    initial: Expression | None


@dataclass(frozen=True)
class Observable(Part):
    """A declaration of what a POMDP would observe."""

    name: str
    value: Expression | None  # None for an `observables` block, which only lists names


@dataclass(frozen=True, slots=True)
class Assignment(Part):
    """One `(x'=value)` of an update."""

    variable: str
    value: Expression


@dataclass(frozen=True, slots=True)
class Update(Part):
    """One outcome of a command: a probability and the assignments that are made with it.

    An update may share its assignments with an earlier one, in whose text they stand `shift` characters earlier.
    """

    probability: Expression
    assignments: tuple[Assignment, ...]
    shift: int = field(default=0, compare=False, repr=False)
    upper: Expression | None = None  # the upper end of an interval, whose lower end is `probability`

    def own(self, at: Place) -> Place:
        """Move a place in the shared assignments to this update's own text. A place in a formula stays as it is."""
        shared = self.assignments[0].at.offset <= at.offset < self.at.offset
        return Place(at.source, at.offset + self.shift) if shared else at


@dataclass(frozen=True)
class Command(Part):
    """A guarded command, `[action] guard -> updates;`. The action is "" if it has none."""

    action: str
    guard: Expression
    updates: tuple[Update, ...]


@dataclass(frozen=True)
class Module(Part):
    """A module that is written out, with its variables and commands."""

    name: str
    variables: tuple[VariableDeclaration, ...]
    commands: tuple[Command, ...]


@dataclass(frozen=True)
class Renaming(Part):
    """The replacement of one name, in a module's copy or in a system block."""

    old: str
    new: str


@dataclass(frozen=True)
class ModuleCopy(Part):
    """A module that is defined by renaming another, `module name = base [old=new, ...] endmodule`."""

    name: str
    base: Name
    renamings: tuple[Renaming, ...]


@dataclass(frozen=True)
class Reward(Part):
    """One line of a reward structure."""

    action: str | None  # None for a state reward
    guard: Expression
    value: Expression


@dataclass(frozen=True)
class RewardStructure(Part):
    """A `rewards ... endrewards` block. The name is "" if it has none."""

    name: str
    items: tuple[Reward, ...]


@dataclass(frozen=True)
class InitialStates(Part):
    """An `init ... endinit` block."""

    condition: Expression


@dataclass(frozen=True)
class Parallel(Part):
    """The parallel composition of two processes in a system block."""

    left: Process
    right: Process
    actions: tuple[Name, ...] | None  # the actions that synchronise; None means all that both sides have


@dataclass(frozen=True)
class Relabelled(Part):
    """A process of a system block with some actions renamed or hidden."""

    process: Process
    renamings: tuple[Renaming, ...]  # hiding renames to ""


Process = Name | Parallel | Relabelled


@dataclass(frozen=True)
class System(Part):
    """A `system ... endsystem` block, which says how the modules are composed."""

    process: Process


@dataclass(frozen=True)
class File(Part):
    """The declarations of a model or property file, in their order."""

    items: tuple[Part, ...]

    def all(self, kind: type[Item]) -> list[Item]:
        """Return the items of one kind, in their order."""
        return [item for item in self.items if isinstance(item, kind)]

    def single(self, kind: type[Item], what: str) -> Item | None:
        """Return the only item of a kind, or None. A second one is an error, whose message calls it `what`."""
        items = self.all(kind)
        if len(items) > 1:
            raise items[1].at.error(f"a second {what}, after that in line {items[0].at.line}; keep only one")
        return items[0] if items else None
