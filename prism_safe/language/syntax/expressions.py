"""The syntax tree of expressions. Two trees are equal if they differ only in their places."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from prism_safe.language.syntax.source import NOWHERE, Place

MAX_DEPTH = 200  # levels of operators in one expression
MAX_SIZE = 1_000_000  # terms in one expression, with its formulas expanded
MAX_INTEGER = 2**53  # up to here doubles, which Storm computes with, hold every integer
_MAX_SPLICED = 100  # an operation with this many operands is not spliced again, which keeps the work linear

FUNCTIONS = ("min", "max", "floor", "ceil", "round", "pow", "mod", "log")


@dataclass(frozen=True, slots=True)
class Part:
    """Any part of a syntax tree, with its place in the text."""

    at: Place = field(default=NOWHERE, kw_only=True, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Expression(Part):
    """The base of all expressions. `type` is "bool", "int" or "double" once a scope has resolved the expression."""

    type: str = field(default="", kw_only=True)
    depth: int = field(default=1, init=False, compare=False, repr=False)
    size: int = field(default=1, init=False, compare=False, repr=False)

    @property
    def children(self) -> tuple[Expression, ...]:
        return ()

    def __post_init__(self) -> None:
        # No tree beyond the limits ever exists, so code that walks one may recurse.
        depth = size = 0
        for child in self.children:
            size += child.size
            if child.depth > depth:
                depth = child.depth
        object.__setattr__(self, "depth", depth + 1)
        object.__setattr__(self, "size", size + 1)
        if self.depth > MAX_DEPTH:
            cause = f"operators are nested more than {MAX_DEPTH} deep here"
            raise self.at.error(f"{cause}; simplify the expression")
        if self.size > MAX_SIZE:
            cause = f"with its formulas expanded, this expression has more than {MAX_SIZE:,} terms"
            raise self.at.error(f"{cause}; simplify it")

    def walk(self) -> Iterator[Expression]:
        """Yield this expression and all that are inside it, from left to right."""
        stack = [self]
        while stack:
            yield (part := stack.pop())
            stack.extend(reversed(part.children))


@dataclass(frozen=True, slots=True)
class Literal(Expression):
    """A number or a truth value.

    `value` is what PRISM computes with. A finite double also keeps, as `exact`, the rational that the text means.
    """

    value: bool | int | float
    exact: Fraction | None = None
    # Whether this double is made of integers by divisions without a remainder, and so can stand for an integer.
    is_whole: bool = field(default=False, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        """Skip the check of depth and size, which a leaf cannot fail."""


@dataclass(frozen=True, slots=True)
class Name(Expression):
    """A constant, formula or variable. In a resolved expression, only variables are left."""

    name: str


@dataclass(frozen=True, slots=True)
class LabelReference(Expression):
    """A label in quotes. In a resolved expression, only "init" and "deadlock" are left."""

    name: str


@dataclass(frozen=True, slots=True)
class Operation(Expression):
    """An operator or function.

    `+`, `*`, `&` and `|` take any number of operands, from left to right. `-` is negation: `a - b` is
    `a + (-b)`. `?` has pairs of a condition and a value, and then the value for when no condition holds.
    """

    operator: str
    operands: tuple[Expression, ...]

    @property
    def children(self) -> tuple[Expression, ...]:
        return self.operands


def spliced(operator: str, operands: Sequence[Expression]) -> tuple[Expression, ...]:
    """Return the operands, with inner uses of the same operator flattened wherever that keeps the value.

    Generated models nest thousands of steps as in ((a | b) | c) | d, which is not to count as depth.
    """
    anywhere = operator in ("&", "|", "min", "max")
    if not anywhere and operator not in ("+", "*", "?"):
        return tuple(operands)
    only = {"+": 0, "*": 0, "?": len(operands) - 1}.get(operator)  # doubles round, so sums keep their order
    flat: list[Expression] = []
    for index, inner in enumerate(operands):
        movable = (anywhere or index == only) and len(inner.children) < _MAX_SPLICED
        same = isinstance(inner, Operation) and inner.operator == operator
        flat.extend(inner.children if movable and same else [inner])
    return tuple(flat)


def literal(value: bool | int | float | Fraction, at: Place = NOWHERE) -> Literal:
    """Return the `Literal` for a value. A float stands for its shortest decimal, so 0.1 is 1/10."""
    if isinstance(value, int):
        return Literal(value, type="bool" if isinstance(value, bool) else "int", at=at)
    exact = Fraction(repr(value)) if isinstance(value, float) else value
    return Literal(exact.numerator / exact.denominator, exact, type="double", at=at)


def numeral(text: str, at: Place) -> Literal:
    """Return the `Literal` that the text of a number stands for."""
    if text.isdigit():
        return Literal(int(text), type="int", at=at)
    mantissa, _, exponent = text.lower().partition("e")
    whole, _, decimals = mantissa.partition(".")
    digits, places = int(whole + decimals), len(decimals) - int(exponent or 0)
    exact = Fraction(digits, 10**places) if places > 0 else Fraction(digits * 10**-places)
    return Literal(float(text), exact, type="double", at=at)
