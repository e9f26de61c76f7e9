"""Names and what they stand for. Resolving an expression types it and inlines constants and formulas."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from prism_safe.language.semantics.operators import expect, fold, operation
from prism_safe.language.semantics.rationals import exact_value
from prism_safe.language.syntax.declarations import Constant, Formula, Label, VariableDeclaration
from prism_safe.language.syntax.expressions import (
    FUNCTIONS,
    Expression,
    LabelReference,
    Literal,
    Name,
    Operation,
)
from prism_safe.language.syntax.properties import Unreadable
from prism_safe.language.syntax.source import Place
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, option, suggestion

BUILT_IN_LABELS = ("init", "deadlock")

Definition = Constant | Formula | VariableDeclaration


class Scope:
    """The definitions of a model, and perhaps of its properties, which may use each other in any order."""

    def __init__(self, definitions: Iterable[Definition], labels: Iterable[Label] = ()) -> None:
        self.definitions: dict[str, Definition] = {}
        self.labels: dict[str, Label] = {}
        self._values: dict[str, Expression] = {}
        self._renaming: Mapping[str, str] = {}
        self._plain = self  # the scope without a renaming
        for definition in definitions:
            _declare(self.definitions, definition)
        for label in labels:
            if label.name in BUILT_IN_LABELS:
                raise label.at.error(f'the label "{label.name}" is built in; choose another name')
            _declare(self.labels, label)

    def extended(self, definitions: Iterable[Definition], labels: Iterable[Label]) -> Scope:
        """Return a new scope with further definitions and labels."""
        return Scope([*self.definitions.values(), *definitions], [*self.labels.values(), *labels])

    def renamed(self, renaming: Mapping[str, str]) -> Scope:
        """Return the scope of a module's copy. As in PRISM, the renaming reaches into formulas."""
        if not renaming:
            return self
        scope = Scope(())
        scope.definitions, scope._renaming, scope._plain = self.definitions, renaming, self
        return scope

    def typed(self, expression: Expression, wanted: str, role: str) -> Expression:
        """Resolve an expression that must have the type `wanted`. An error calls it `role`, such as "a guard"."""
        return expect(self.resolve(expression), wanted, role)

    def constant(self, expression: Expression, wanted: str, role: str) -> Literal:
        """Resolve an expression that must have the same value in all states."""
        value = self.typed(expression, wanted, role)
        if isinstance(value, Literal):
            if value.type == wanted and not value.is_whole:  # a declared double never stands for an integer
                return value
            return Literal(float(value.value), exact_value(value), type="double", at=expression.at)
        for part in value.walk():
            if isinstance(part, Name | LabelReference):
                cause = f"{role} depends on '{part.name}', which varies"
                raise expression.at.error(f"{cause}; use only constants")
        # Only a part that has no value keeps the whole from being folded. It may be in a case not taken.
        return self.constant(fold(value), wanted, role)

    def resolve(self, expression: Expression) -> Expression:
        """Return the expression with types, and with only variables and built-in labels left as names."""
        match expression:
            case Literal():
                return expression
            case Unreadable():
                raise Error(expression.message)
            case Name() | LabelReference():
                return self._placed(self._lookup(expression), expression)
            case Operation(operator=operator, operands=operands):
                if operator in FUNCTIONS:
                    operator = self._renamed_function(operator, expression.at)
                return operation(operator, [self.resolve(operand) for operand in operands], expression.at)
        remedy = "use a condition on variables and labels"
        raise expression.at.error(f"this operator is not allowed here; {remedy}")

    def _renamed_function(self, function: str, at: Place) -> str:
        if (renamed := self._renaming.get(function, function)) not in FUNCTIONS:
            raise at.error(f"{function} is renamed to '{renamed}'; rename it to a function")
        return renamed

    @staticmethod
    def _placed(value: Expression, use: Expression) -> Expression:
        """Return a name's value, moved to the place of its use, which is where a type error is to be mended."""
        if isinstance(value, Literal):  # `replace` is slow, and leaves are the most frequent
            return Literal(value.value, value.exact, type=value.type, at=use.at, is_whole=value.is_whole)
        if isinstance(value, Name):
            return Name(value.name, type=value.type, at=use.at)
        return replace(value, at=use.at)

    def _lookup(self, use: Name | LabelReference) -> Expression:
        if isinstance(use, LabelReference):
            if use.name in BUILT_IN_LABELS:
                return replace(use, type="bool")
        elif not self._defines(use):
            return self._plain._lookup(Name(self._renaming.get(use.name, use.name), at=use.at))
        if _key(use) not in self._values:
            self._define(use)
        return self._values[_key(use)]

    def _defines(self, use: Name) -> bool:
        """Return whether this scope works out the name's value itself. A renamed scope does so only for formulas."""
        return self._plain is self or isinstance(self.definitions.get(use.name), Formula)

    def _define(self, root: Name | LabelReference) -> None:
        """Give a name its value, after those it needs. Chains can be long, so this does not recurse."""
        path = {_key(root): (root, self._needs(root))}
        while path:
            key, (use, needs) = next(reversed(path.items()))
            needed = next((name for name in needs if _key(name) not in self._values), None)
            if needed is None:
                self._values[key] = self._value(self._definition(use))
                del path[key]
            elif _key(needed) in path:
                cycle = list(path)[list(path).index(_key(needed)) :]
                raise needed.at.error(f"the definitions of {listing(cycle)} go round in a cycle; break it")
            else:
                path[_key(needed)] = (needed, self._needs(needed))

    def _needs(self, use: Name | LabelReference) -> Iterator[Name | LabelReference]:
        """Yield the names and labels in the definition of `use` to which this scope must give a value first."""
        value = getattr(self._definition(use), "value", None)
        for part in value.walk() if value else ():
            if isinstance(part, LabelReference) and part.name not in BUILT_IN_LABELS:
                yield part
            if isinstance(part, Name) and self._defines(part):
                yield part

    def _definition(self, use: Name | LabelReference) -> Definition | Label:
        if isinstance(use, LabelReference):
            if use.name in self.labels:
                return self.labels[use.name]
            known = "the labels are " + listing([*self.labels, *BUILT_IN_LABELS], '"')
            remedy = suggestion(use.name, self.labels, known, '"')
            if use.name in self.definitions:
                remedy = f"write {use.name} without quotes"
            raise use.at.error(f'unknown label "{use.name}"; {remedy}')
        if use.name in self.definitions:
            return self.definitions[use.name]
        declare = "declare it as a constant, formula or variable"
        remedy = suggestion(use.name, [*self.definitions, "true", "false"], declare)
        if use.name in self.labels:
            remedy = f'write the label as "{use.name}", and in a shell put single quotes round the property'
        raise use.at.error(f"unknown name '{use.name}'; {remedy}")

    def _value(self, definition: Definition | Label) -> Expression:
        match definition:
            case VariableDeclaration():
                return Name(definition.name, type=definition.type)
            case Label(value=None):
                return LabelReference(definition.name, type="bool")
            case Label(value=Expression() as condition):
                return self.typed(condition, "bool", "a label")
            case Formula():
                return self.resolve(definition.value)
        assert isinstance(definition, Constant)
        if definition.value is None:
            raise self._undefined(definition)
        return self.constant(definition.value, definition.type, f"the constant {definition.name}")

    def _undefined(self, constant: Constant) -> Error:
        open_ones = [
            other.name
            for other in self.definitions.values()
            if isinstance(other, Constant) and other.value is None and other.at.source == constant.at.source
        ]
        example = option("constants", ",".join(f"{name}=..." for name in open_ones))
        return constant.at.error(f"the constant {constant.name} is undefined; give it a value with {example}")


def _key(use: Name | LabelReference) -> str:
    return use.name if isinstance(use, Name) else f'"{use.name}"'


def _declare(table: dict, item: Definition | Label) -> None:
    if first := table.get(item.name):
        raise item.at.error(f"'{item.name}' is already declared at {first.at}; rename one of them")
    table[item.name] = item
