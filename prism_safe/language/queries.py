"""Checks the properties of `check`, and brings each P or R operator into one of a few forms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

from prism_safe.language.checked_input import CheckedInput
from prism_safe.language.for_storm.ltl import is_path, ltl_text
from prism_safe.language.semantics.operators import expect, operation
from prism_safe.language.semantics.rationals import exact_value
from prism_safe.language.syntax.expressions import (
    MAX_DEPTH,
    Expression,
    LabelReference,
    Name,
    Operation,
    literal,
)
from prism_safe.language.syntax.properties import Bound, Filter, Multi, Quantile, Query, Temporal
from prism_safe.language.syntax.source import Place
from prism_safe.support.wording import listing, suggestion

# The type of operand that each filter takes, and the type that it gives. None is that of the operand.
_FILTERS = {
    **dict.fromkeys(("min", "max", "sum", "range"), ("double", None)),
    **dict.fromkeys(("forall", "exists"), ("bool", "bool")),
    **dict.fromkeys(("state", "first", "print", "printall"), (None, None)),
    "avg": ("double", "double"),
    "count": ("bool", "int"),
}
_STANDING_ALONE = ("range", "print", "printall")
_ONLY_FOR_ONE_SIDE = {
    "LTL": "LTL",
    "||": "a conditional probability",
    **dict.fromkeys(("S", "LRA"), "a long-run value"),
}
_QUANTILE = 'write quantile(min B, Pmax>=0.9 [ F{"cost"}<=B "goal" ]), or the same with F<=B'


@dataclass(frozen=True)
class RewardBound:
    """A limit on the reward that a path has gathered when it arrives. A `reward` of None counts steps."""

    reward: str | None
    relation: str  # <, <=, > or >=
    value: Fraction


@dataclass(frozen=True)
class Measure(Expression):
    """A P, S, R or T operator with everything in it resolved.

    The forms of probabilities are "U" on two conditions and "X" on one, where `complement` takes 1 minus that;
    "LTL"; "||", which is F of one condition given F of another; and "S", the long-run share of one.
    The forms of rewards are "F" on one condition, "C", "I" and "LRA". A `reward` of None counts steps.
    """

    form: str
    conditions: tuple[Expression, ...]
    first: int = 0
    last: int | None = None
    complement: bool = False
    reward: str | None = None
    direction: str | None = None  # as written, or that in which a coalition keeps its threshold
    nature: str | None = None  # the direction within the intervals of a model that has some
    relation: str | None = None
    threshold: Fraction | None = None
    bounds: tuple[RewardBound, ...] = ()  # only for "U"; if there are any, its step bounds are among them
    ltl: str = ""  # the formula for Storm, with the labels "c0", "c1", ... for the conditions
    coalition: frozenset[int] | None = None  # the numbers of its players, from 0, if the operator names one

    @property
    def children(self) -> tuple[Expression, ...]:
        return self.conditions

    @property
    def is_probability(self) -> bool:
        return self.form in ("U", "X", "LTL", "||", "S")

    @property
    def maximises(self) -> bool:
        """Whether the measure is to be made large when it is an objective of multi(...)."""
        return self.relation.startswith(">") if self.relation else self.direction == "max"

    @property
    def is_unbounded(self) -> bool:
        return self.first == 0 and self.last is None and not self.bounds


@dataclass(frozen=True)
class LeastBound(Expression):
    """A quantile: the least upper bound on `reward` under which the threshold of `measure` still holds."""

    measure: Measure  # without the bound that is sought
    reward: str | None

    @property
    def children(self) -> tuple[Expression, ...]:
        return (self.measure,)


class PropertyResolver:
    """A resolver for expressions in which operators, filters and the names of other properties may occur."""

    def __init__(self, checked: CheckedInput) -> None:
        self._checked = checked
        self._named: dict[str, Expression | None] = {}  # None while it is being resolved
        self._depth = 0
        self._is_mdp = checked.signature.kind == "mdp"
        self._has_intervals = checked.signature.has_intervals

    def whole(self, expression: Expression) -> Expression:
        """Resolve a whole property. Unlike its parts, it may be a multi(...), a range or a print."""
        # An earlier property may have been refused half-way.
        self._depth = 0
        self._named = {name: value for name, value in self._named.items() if value}
        expression = self._checked.meaning(expression)
        if isinstance(expression, Multi):
            self._refuse_on_intervals(expression.at, "multi(...)")
            return self._multi(expression)
        return self._filter(expression) if isinstance(expression, Filter) else self._resolve(expression)

    def _resolve(self, part: Expression) -> Expression:
        self._depth += 1
        if self._depth > MAX_DEPTH + 1:
            raise part.at.error(f"properties are nested more than {MAX_DEPTH} deep here; simplify them")
        scope = self._checked.scope
        match part:
            case Operation():
                operands = [self._resolve(operand) for operand in part.operands]
                result = operation(part.operator, operands, part.at)
            case Query():
                result = self._query(part, needs_direction=self._is_mdp)
            case Quantile():
                self._refuse_on_intervals(part.at, "a quantile")
                result = self._quantile(part)
            case Filter() if part.operator not in _STANDING_ALONE:
                result = self._filter(part)
            case Filter() | Multi():
                raise part.at.error(
                    "multi(...), a range and a print cannot be part of a property; let it stand alone"
                )
            case Temporal():
                raise part.at.error("a condition on states is needed here; put this path formula inside P")
            case LabelReference(name=name) if name in self._checked.named and name not in scope.labels:
                result = self._reference(part)
            case _:
                result = scope.resolve(part)
        self._depth -= 1
        return result

    def _reference(self, use: LabelReference) -> Expression:
        """Resolve the property that a name in quotes refers to."""
        if use.name not in self._named:
            self._named[use.name] = None
            self._named[use.name] = self._resolve(self._checked.named[use.name].value)
        if (value := self._named[use.name]) is None:
            raise use.at.error(f'the property "{use.name}" refers to itself; break the cycle')
        return value

    def _condition(self, expression: Expression) -> Expression:
        return expect(self._resolve(expression), "bool", "a condition on states")

    def _query(self, query: Query, needs_direction: bool, in_multi: bool = False) -> Measure:
        if query.operator in ("A", "E"):
            remedy = self._for_ctl(query)
            raise query.at.error(f"the CTL quantifier {query.operator} is not supported; {remedy}")
        coalition, nature = self._checked.coalition(query), self._nature(query)
        if needs_direction and not (query.direction or query.threshold):
            remedy = f"ask for {query.operator}min=? or {query.operator}max=?"
            raise query.at.error(f"in an MDP this depends on the scheduler; {remedy}")
        if query.operator in ("S", "LRA"):
            measure = Measure("S", (self._condition(query.path),))
        else:
            measure = self._probability(query.path) if query.operator == "P" else self._expectation(query)
        if what := "a reward bound" if measure.bounds else _ONLY_FOR_ONE_SIDE.get(measure.form):
            self._refuse_on_intervals(query.at, what)
        if measure.form == "C" and measure.last is None:
            what = "a total without an end, R [ C ],"
        if what and coalition is not None and len(coalition) < len(self._checked.signature.players):
            raise query.at.error(
                f"{what} is not supported against other players; without the coalition, all of them cooperate"
            )
        direction = query.direction
        if coalition is not None and query.threshold and not direction:  # the coalition tries to keep it
            direction = "max" if query.threshold.relation.startswith(">") else "min"
        return replace(
            measure,
            direction=direction,
            nature=nature,
            coalition=coalition,
            relation=query.threshold.relation if query.threshold else None,
            threshold=self._checked.threshold(query, signed=query.operator == "R" and not in_multi),
            type="bool" if query.threshold else "double",
            at=query.at,
        )

    def _for_ctl(self, query: Query) -> str:
        """Return the advice for A or E. A probability asks the same only if a finite path can settle the question."""
        path = query.path
        is_all = query.operator == "A"
        if isinstance(path, Temporal) and not (path.rewards or any(map(is_path, path.operands))):
            is_finite = path.operator == "X" or self._checked.window(path)[1] is not None
            if is_finite or path.operator in (("G", "W", "R") if is_all else ("F", "U")):
                same = "P>=1" if is_all else "Pmax>0" if self._is_mdp else "P>0"
                return f"write {same} in its place, which asks the same here"
        return "no probability asks the same here, since paths that have probability 0 count too"

    def _nature(self, query: Query) -> str | None:
        """Return the direction within the intervals. As in PRISM, a single word is also nature's."""
        if not self._has_intervals or query.nature or query.threshold:
            return query.nature or (query.direction if self._has_intervals else None)
        if not query.direction:
            name = query.operator + "max" * self._is_mdp
            note = ", whose first word is the scheduler's" * self._is_mdp
            remedy = f"ask for {name}min or {name}max{note}"
            raise query.at.error(f"this depends on the probabilities within the intervals; {remedy}")
        return query.direction

    def _refuse_on_intervals(self, at: Place, what: str) -> None:
        if self._has_intervals:
            raise at.error(f"{what} is not supported on an interval model; replace the intervals by numbers")

    def _refuse_coalition(self, query: Query, what: str) -> None:
        if self._checked.coalition(query) is not None:
            raise query.at.error(f"{what} does not support a coalition; without it, all players cooperate")

    def _probability(self, path: Expression) -> Measure:
        """Return the measure of P on a path formula. G, W and R become the complement of an until."""
        negated, inner = False, path
        while isinstance(inner, Operation) and inner.operator == "!":
            negated, inner = not negated, inner.operands[0]
        if not is_path(inner):
            return Measure("U", (literal(True), self._condition(path)), last=0)
        if isinstance(inner, Temporal) and inner.operator == "||":
            return self._conditional(inner)
        if not isinstance(inner, Temporal) or any(map(is_path, inner.operands)):
            return self._ltl(path)
        conditions = [self._condition(operand) for operand in inner.operands]
        if inner.operator == "X":
            if inner.steps or inner.rewards:
                raise inner.at.error("X takes no step bound; write F=k for the state after k steps")
            return Measure("X", tuple(conditions), complement=negated)
        if dual := inner.operator in ("G", "W", "R"):
            conditions = [operation("!", [condition], condition.at) for condition in conditions]
        if inner.operator == "W":
            conditions = [conditions[1], operation("&", conditions, inner.at)]
        allowed = conditions[0] if len(conditions) == 2 else literal(True)
        first, last = self._checked.window(inner)
        measure = Measure("U", (allowed, conditions[-1]), first, last, complement=negated != dual)
        return with_bounds(measure, *(part for bound in inner.rewards for part in self._bounds(bound)))

    def _bounded_reward(self, bound: Bound) -> str:
        """Return the structure of a reward bound, which needs the reward of each path and not only its mean."""
        if (name := self._checked.reward_name(bound)) in self._checked.signature.averaged_rewards:
            raise bound.at.error(
                f'a bound on "{name}" is not supported, as it differs between the outcomes of one choice; '
                "count it in a variable"
            )
        return name

    def _bounds(self, bound: Bound) -> list[RewardBound]:
        reward = self._bounded_reward(bound)
        value = exact_value(self._checked.scope.constant(bound.value, "double", "a reward bound"))
        if value is None or value < 0 or (value == 0 and bound.relation == "<"):
            raise bound.value.at.error("this reward bound is out of range; rewards add up to 0 or more")
        relations = (">=", "<=") if bound.relation == "=" else (bound.relation,)
        return [RewardBound(reward, relation, value) for relation in relations]

    def _ltl(self, path: Expression) -> Measure:
        atoms: dict[Expression, int] = {}

        def label(condition: Expression) -> str:
            return f'"c{atoms.setdefault(self._condition(condition), len(atoms))}"'

        text = ltl_text(path, self._checked, label)
        return Measure("LTL", tuple(atoms), ltl=text)

    def _conditional(self, path: Temporal) -> Measure:
        conditions = []
        for side in path.operands:
            match side:
                case Temporal(operator="F", steps=(), rewards=(), operands=(target,)) if not is_path(target):
                    conditions.append(self._condition(target))
                case _:
                    raise path.at.error(
                        "a conditional probability is supported only as F a || F b, without bounds; "
                        "'or' is written |"
                    )
        return Measure("||", tuple(conditions))

    def _quantile(self, quantile: Quantile) -> LeastBound:
        """Resolve a quantile. Only the least upper bound on an F or a U under P>=p or P>p is supported."""
        query = quantile.operand
        variable = Name(quantile.variable)
        unsupported = quantile.at.error(f"this form of quantile is not supported; {_QUANTILE}")
        if not (isinstance(query, Query) and query.operator == "P" and isinstance(query.path, Temporal)):
            raise unsupported
        self._refuse_coalition(query, "a quantile")
        path = query.path
        steps, rewards = (tuple(b for b in own if b.value != variable) for own in (path.steps, path.rewards))
        sought = [bound for bound in (*path.steps, *path.rewards) if bound.value == variable]
        rest = replace(query, path=replace(path, steps=steps, rewards=rewards))
        others = [rest, *(bound.value for bound in (*steps, *rewards, query.threshold) if bound)]
        is_least = quantile.direction != "max" and [bound.relation for bound in sought] == ["<="]
        is_from_below = query.threshold and query.threshold.relation.startswith(">")
        is_until = path.operator in ("F", "U") and not any(map(is_path, path.operands))
        occurs_elsewhere = any(part == variable for other in others for part in other.walk())
        if not (is_least and is_from_below and is_until) or occurs_elsewhere:
            raise unsupported
        reward = self._bounded_reward(sought[0]) if sought[0].structure else None
        return LeastBound(self._query(rest, needs_direction=False), reward, type="double", at=quantile.at)

    def _expectation(self, query: Query) -> Measure:
        """Return the measure of an R or T operator."""
        path = query.path
        reward = self._checked.reward_name(query) if query.operator == "R" else None
        if isinstance(path, Operation) and path.operands[0] == Name("Cdiscount"):
            raise path.at.error("discounted rewards are not supported; use C or C<=k")
        if isinstance(path, Temporal) and path.operator == "||":
            raise path.at.error("a conditional expected reward is not supported; leave out the condition")
        if not isinstance(path, Temporal) or any(map(is_path, path.operands)):
            raise path.at.error(
                "an expected reward needs F, C, I or S, as in [ F goal ]; LTL is supported only under P"
            )
        if path.operator in ("S", "LRA") and not path.steps:
            return Measure("LRA", (), reward=reward)
        relations = [bound.relation for bound in (*path.steps, *path.rewards)]
        if (path.operator, *relations) not in (("F",), ("C",), ("C", "<="), ("I", "=")):
            kind = "reward" if path.rewards else "step"
            form = f"{path.operator} with this {kind} bound" if relations else path.operator
            remedy = "use F goal, C, C<=k, I=k or S"
            raise path.at.error(f"an expected reward of {form} is not supported; {remedy}")
        conditions = tuple(self._condition(operand) for operand in path.operands)
        return Measure(path.operator, conditions, 0, self._checked.window(path)[1], reward=reward)

    def _filter(self, written: Filter) -> Filter:
        if written.operator not in _FILTERS:
            remedy = suggestion(written.operator, _FILTERS, f"use one of {listing(_FILTERS)}")
            raise written.at.error(f"the filter '{written.operator}' is not supported; {remedy}")
        takes, gives = _FILTERS[written.operator]
        operand = self._resolve(written.operand)
        expect(operand, takes or operand.type, f"the operand of filter({written.operator}, ...)")
        states = self._condition(written.states)
        return Filter(written.operator, operand, states, type=gives or operand.type, at=written.at)

    def _multi(self, multi: Multi) -> Multi:
        measures = []
        for query in multi.objectives:
            if not isinstance(query, Query):
                raise query.at.error("this is no objective; multi(...) takes P and R operators")
            self._refuse_coalition(query, "multi(...)")
            measures.append(measure := self._query(query, needs_direction=True, in_multi=True))
            unsupported = {
                "X": measure.form == "X",
                "I": measure.form == "I",
                "LTL": measure.form == "LTL",
                "a conditional probability": measure.form == "||",
                "a lower step bound": measure.first > 0,
                "a maximal reward until a goal": measure.form == "F" and measure.maximises,
            }
            if name := next((name for name, found in unsupported.items() if found), None):
                raise query.at.error(f"multi(...) does not support {name}; check this objective on its own")
        return Multi(tuple(measures), at=multi.at)


def with_bounds(measure: Measure, *bounds: RewardBound) -> Measure:
    """Return the measure with further reward bounds, among which its step bounds are then listed too."""
    if not bounds:
        return measure
    steps = [RewardBound(None, ">=", Fraction(measure.first))] if measure.first else []
    if measure.last is not None:
        steps.append(RewardBound(None, "<=", Fraction(measure.last)))
    return replace(measure, first=0, last=None, bounds=(*measure.bounds, *steps, *bounds))
