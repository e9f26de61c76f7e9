"""The syntax tree of properties."""

from __future__ import annotations

from dataclasses import dataclass, field

from prism_safe.language.syntax.expressions import Expression, Part


@dataclass(frozen=True)
class Bound(Part):
    """A comparison with a constant: the `<=0.1` of `P<=0.1`, or the `<5` of `F<5`."""

    relation: str
    value: Expression
    structure: Expression | None = None  # the "c" of `F{"c"}<5`


@dataclass(frozen=True)
class Unreadable(Expression):
    """A stand-in for a faulty text. Its error is raised only if something needs the value."""

    message: str


@dataclass(frozen=True)
class Temporal(Expression):
    """A path formula: X, F, G, U, W, R or the || of a conditional probability.

    The reward objectives C, I, S and LRA are of this class too, and have no operands.
    """

    operator: str
    steps: tuple[Bound, ...]
    operands: tuple[Expression, ...]
    rewards: tuple[Bound, ...] = ()

    @property
    def children(self) -> tuple[Expression, ...]:
        return self.operands


@dataclass(frozen=True)
class Coalition(Part):
    """The `<<robot, 2>>` before an operator. A member is a player's name, its number from 1, or * for all."""

    members: tuple[str, ...]


@dataclass(frozen=True)
class Query(Expression):
    """A P, R, T, S, LRA, A or E operator with its path formula. Without a threshold it asks for a value."""

    operator: str
    structure: Expression | None  # the name or position in R{...}
    direction: str | None  # "min" or "max"
    threshold: Bound | None
    path: Expression
    text: str = field(default="", compare=False)
    nature: str | None = None  # the second word of Pmaxmin, which is the direction within intervals
    coalition: Coalition | None = None

    @property
    def children(self) -> tuple[Expression, ...]:
        return (self.path,)


@dataclass(frozen=True)
class Multi(Expression):
    """A multi-objective property, `multi(...)`."""

    objectives: tuple[Expression, ...]

    @property
    def children(self) -> tuple[Expression, ...]:
        return self.objectives


@dataclass(frozen=True)
class Quantile(Expression):
    """The least or greatest value of the bound `variable` for which `operand` holds."""

    direction: str | None
    variable: str
    operand: Expression

    @property
    def children(self) -> tuple[Expression, ...]:
        return (self.operand,)


@dataclass(frozen=True)
class Filter(Expression):
    """The values of `operand` in `states`, reduced to one by `operator`."""

    operator: str
    operand: Expression
    states: Expression

    @property
    def children(self) -> tuple[Expression, ...]:
        return (self.operand, self.states)


@dataclass(frozen=True)
class Property(Part):
    """One property of a file, with its title if it has one, and its text on one line."""

    name: str | None
    value: Expression
    text: str = field(default="", compare=False)
