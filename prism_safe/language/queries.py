"""Checks the properties of `check`, and brings each P or R operator into one of a few forms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

from prism_safe.language.expressions import MAX_DEPTH, Expression, LabelReference, Operation, literal
from prism_safe.language.operators import expect, operation
from prism_safe.language.properties import Filter, Multi, Query, Temporal
from prism_safe.language.source import listing, suggestion
from prism_safe.language.specification import Specification

_UNSUPPORTED = {
    "S": "the steady-state operator S",
    "LRA": "the long-run average LRA",
    "A": "the CTL quantifier A",
    "E": "the CTL quantifier E",
}
# The type of operand that each filter takes, and the type that it gives. None is that of the operand.
_FILTERS = {
    **dict.fromkeys(("min", "max", "sum", "range"), ("double", None)),
    **dict.fromkeys(("forall", "exists"), ("bool", "bool")),
    **dict.fromkeys(("state", "first"), (None, None)),
    "avg": ("double", "double"),
    "count": ("bool", "int"),
}
_SUPPORTED = "use P with one of X, F, G, U, W and R, or R with F, C or I"


@dataclass(frozen=True)
class Measure(Expression):
    """A P, R or T operator with everything in it resolved.

    The forms of probabilities are "U" on two conditions and "X" on one; `complement` takes 1 minus that.
    The forms of rewards are "F" on one condition, "C" and "I". A `reward` of None counts steps.
    """

    form: str
    conditions: tuple[Expression, ...]
    first: int = 0
    last: int | None = None
    complement: bool = False
    reward: str | None = None
    direction: str | None = None  # as written
    relation: str | None = None
    threshold: Fraction | None = None

    @property
    def children(self) -> tuple[Expression, ...]:
        return self.conditions

    @property
    def is_probability(self) -> bool:
        return self.form in ("U", "X")


class PropertyResolver:
    """Resolves expressions in which operators, filters and the names of other properties may occur."""

    def __init__(self, specification: Specification) -> None:
        self._specification = specification
        self._named: dict[str, Expression | None] = {}  # None while it is being resolved
        self._depth = 0

    def whole(self, node: Expression) -> Expression:
        """A property, which alone may be a multi(...) or a range."""
        if isinstance(node, LabelReference) and node.name not in self._specification.scope.labels:
            named = self._specification.named.get(node.name)
            node = named.value if named else node
        if isinstance(node, Multi):
            return self._multi(node)
        return self._filter(node) if isinstance(node, Filter) else self._resolve(node)

    def _resolve(self, node: Expression) -> Expression:
        self._depth += 1
        if self._depth > MAX_DEPTH + 1:
            raise node.at.error(f"properties are nested more than {MAX_DEPTH} deep here; simplify them")
        scope = self._specification.scope
        match node:
            case Operation():
                result = operation(node.operator, [self._resolve(part) for part in node.operands], node.at)
            case Query():
                result = self._query(node, needs_direction=self._specification.program.kind == "mdp")
            case Filter() if node.operator != "range":
                result = self._filter(node)
            case Filter() | Multi():
                raise node.at.error("multi(...) and a range cannot be part of a property; let it stand alone")
            case Temporal():
                raise node.at.error(
                    f"temporal operators that are combined (LTL) are not supported; {_SUPPORTED}"
                )
            case LabelReference(name=name) if name in self._specification.named and name not in scope.labels:
                result = self._reference(node)
            case _:
                result = scope.resolve(node)
        self._depth -= 1
        return result

    def _reference(self, node: LabelReference) -> Expression:
        if node.name not in self._named:
            self._named[node.name] = None
            self._named[node.name] = self._resolve(self._specification.named[node.name].value)
        if (value := self._named[node.name]) is None:
            raise node.at.error(f'the property "{node.name}" refers to itself; break the cycle')
        return value

    def _condition(self, node: Expression) -> Expression:
        return expect(self._resolve(node), "bool", "a condition on states")

    def _query(self, query: Query, needs_direction: bool) -> Measure:
        if query.operator in _UNSUPPORTED:
            raise query.at.error(f"{_UNSUPPORTED[query.operator]} is not supported; {_SUPPORTED}")
        if needs_direction and not (query.direction or query.threshold):
            name = query.operator
            raise query.at.error(
                f"in an MDP this depends on the scheduler; ask for {name}min=? or {name}max=?"
            )
        measure = self._probability(query.path) if query.operator == "P" else self._expectation(query)
        return replace(
            measure,
            direction=query.direction,
            relation=query.threshold.relation if query.threshold else None,
            threshold=self._specification.threshold(query),
            type="bool" if query.threshold else "double",
            at=query.at,
        )

    def _probability(self, path: Expression) -> Measure:
        negated, inner = False, path
        while isinstance(inner, Operation) and inner.operator == "!":
            negated, inner = not negated, inner.operands[0]
        if not isinstance(inner, Temporal):
            return Measure("U", (literal(True), self._condition(path)), last=0)
        conditions = [self._condition(operand) for operand in inner.operands]
        if inner.operator == "X":
            if inner.steps:
                raise inner.at.error("X takes no step bound; write F=k for the state after k steps")
            return Measure("X", tuple(conditions), complement=negated)
        if dual := inner.operator in ("G", "W", "R"):
            conditions = [operation("!", [condition], condition.at) for condition in conditions]
        if inner.operator == "W":
            conditions = [conditions[1], operation("&", conditions, inner.at)]
        allowed = conditions[0] if len(conditions) == 2 else literal(True)
        return Measure("U", (allowed, conditions[-1]), *self._specification.window(inner), negated != dual)

    def _expectation(self, query: Query) -> Measure:
        path = query.path
        reward = self._specification.reward_name(query) if query.operator == "R" else None
        if not isinstance(path, Temporal):
            raise path.at.error(
                "an expected reward needs F, C or I first, as in [ F goal ]; LTL is not supported"
            )
        if path.operator in _UNSUPPORTED:
            raise path.at.error(f"{_UNSUPPORTED[path.operator]} is not supported; {_SUPPORTED}")
        relations = [bound.relation for bound in path.steps]
        if (path.operator, *relations) not in (("F",), ("C",), ("C", "<="), ("I", "=")):
            form = path.operator + (" with this step bound" if relations else "")
            raise path.at.error(f"an expected reward of {form} is not supported; use F goal, C, C<=k or I=k")
        conditions = tuple(self._condition(operand) for operand in path.operands)
        return Measure(path.operator, conditions, 0, self._specification.window(path)[1], reward=reward)

    def _filter(self, node: Filter) -> Filter:
        if node.operator not in _FILTERS:
            remedy = suggestion(node.operator, _FILTERS, f"use one of {listing(_FILTERS)}")
            raise node.at.error(f"the filter '{node.operator}' is not supported; {remedy}")
        (takes, gives), operand = _FILTERS[node.operator], self._resolve(node.operand)
        expect(operand, takes or operand.type, f"the operand of filter({node.operator}, ...)")
        return Filter(
            node.operator, operand, self._condition(node.states), type=gives or operand.type, at=node.at
        )

    def _multi(self, node: Multi) -> Multi:
        measures = []
        for query in node.objectives:
            if not isinstance(query, Query):
                raise query.at.error("this is no objective; multi(...) takes P and R operators")
            measures.append(measure := self._query(query, needs_direction=True))
            maximises = (
                (measure.relation or "").startswith(">") if measure.relation else measure.direction == "max"
            )
            if measure.form in ("X", "I") or measure.first > 0 or (measure.form == "F" and maximises):
                raise query.at.error(
                    "multi(...) does not support X, I, lower step bounds or a maximal reward until a goal; "
                    "check this objective on its own"
                )
        return Multi(tuple(measures), at=node.at)
