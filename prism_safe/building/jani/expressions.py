"""From JANI's expressions to our own syntax trees, which a `Scope` can then type and resolve."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from prism_safe.building.jani.document import Entry
from prism_safe.language.syntax.expressions import (
    MAX_INTEGER,
    Expression,
    Literal,
    Name,
    Operation,
    literal,
    spliced,
)
from prism_safe.language.syntax.source import Place
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import suggestion

BINARY = {
    **{same: same for same in ("=", "<", ">", "+", "*", "/", "min", "max", "pow", "log")},
    **{"\N{LOGICAL OR}": "|", "∧": "&", "⇒": "=>", "≠": "!=", "≤": "<=", "≥": ">=", "%": "mod"},
}
_UNARY = {"¬": "!", "floor": "floor", "ceil": "ceil"}
_CONSTANTS = {"e": math.e, "π": math.pi}
_UNSUPPORTED = {
    **dict.fromkeys(("aa", "av", "ac"), "arrays are"),
    "der": "continuous variables are",
    "nondet": "nondeterministic selection is",
}


@dataclass(frozen=True)
class Translator:
    """Translates the expressions of one part of a file, and puts the bodies of functions in place of their calls."""

    names: Mapping[str, Expression]  # what each name of the file stands for here
    functions: Mapping[str, Entry]
    deadline: Deadline
    outer: Translator | None = None  # the one whose names a function sees, if that is not this one
    calling: tuple[str, ...] = ()
    others: Callable[[Entry], Expression | None] | None = None  # is asked first about each operator

    def member(self, entry: Entry, key: str) -> Expression:
        """Return the expression that an object has under a key."""
        return self.expression(entry[key], entry.at)

    def wrapped(self, entry: Entry, key: str, default: Expression) -> Expression:
        """Return the expression of a member that may be missing, and has the form {"exp": ...}."""
        return self.member(entry.get(key, Entry).only("exp"), "exp") if key in entry else default

    def expression(self, value: object, at: Place) -> Expression:
        """Return the expression for a JSON value. `at` is the place of the object that holds it."""
        if isinstance(value, Entry):
            self.deadline.check()
            return (self.others and self.others(value)) or self._operation(value)
        if isinstance(value, str):
            if value not in self.names:
                remedy = suggestion(value, self.names, "declare it as a constant or variable")
                raise at.error(f"unknown name '{value}'; {remedy}")
            known = self.names[value]
            return Name(known.name, at=at) if isinstance(known, Name) else known
        if isinstance(value, Fraction) or (isinstance(value, int) and abs(value) < MAX_INTEGER):
            return literal(value, at)
        if isinstance(value, int | float):
            raise at.error("a number here is out of range; give a finite double, or an integer below 2^53")
        raise at.error("a list or null is no expression; give a number, a name or an operator")

    def _operation(self, entry: Entry) -> Expression:
        at = entry.at

        def made(operator: str, *operands: Expression) -> Expression:
            return Operation(operator, spliced(operator, operands), at=at)

        if "distribution" in entry:
            raise at.error("sampling from a distribution is not supported; list the destinations")
        if "constant" in entry and entry.get("constant", str) in _CONSTANTS:
            return literal(_CONSTANTS[entry["constant"]], at)
        operator, zero = entry.get("op", str), literal(0, at)
        if operator in BINARY or operator == "-":
            left, right = self.expression(entry["left"], at), self.expression(entry["right"], at)
            if operator == "pow" and isinstance(right, Literal) and right.value < 0:
                left = made("*", literal(Fraction(1), at), left)
            return (
                made("+", left, made("-", right)) if operator == "-" else made(BINARY[operator], left, right)
            )
        if operator == "ite":
            return made("?", *(self.member(entry, key) for key in ("if", "then", "else")))
        if operator == "call":
            return self._call(entry)
        if operator not in (*_UNARY, "abs", "sgn", "trc"):
            what = _UNSUPPORTED.get(operator, f"the operator '{operator}' is")
            raise at.error(f"{what} not supported; write this with plain variables and arithmetic")
        operand = self.member(entry, "exp")
        is_negative = made("<", operand, zero)
        if operator == "abs":
            return made("max", operand, made("-", operand))
        if operator == "sgn":
            return made("?", is_negative, literal(-1, at), made(">", operand, zero), literal(1, at), zero)
        if operator == "trc":
            return made("?", is_negative, made("ceil", operand), made("floor", operand))
        return made(_UNARY[operator], operand)

    def _call(self, entry: Entry) -> Expression:
        name = entry.get("function", str)
        owner = self
        while name not in owner.functions and owner.outer:
            owner = owner.outer
        if name not in owner.functions:
            raise entry.at.error(f"unknown function '{name}'; declare it")
        if name in self.calling:
            raise entry.at.error(f"the function '{name}' is recursive, which is not supported; unroll it")
        function = owner.functions[name]
        parameters = function.named("parameters")
        arguments = [self.expression(argument, entry.at) for argument in entry.get("args", list)]
        if len(arguments) != len(parameters):
            raise entry.at.error(f"'{name}' is given {len(arguments)} argument(s); give {len(parameters)}")
        names = {**owner.names, **dict(zip(parameters, arguments, strict=True))}
        inner = replace(self, names=names, functions={}, outer=owner, calling=(*self.calling, name))
        return inner.member(function, "body")
