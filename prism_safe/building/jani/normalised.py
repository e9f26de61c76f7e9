"""The JANI that Storm builds: it has generated names, no constants, and only expressions that Storm gets right.

Storm's own checks catch a value out of range, but refuse probabilities whose sum is only close to 1. So the
probabilities are divided by their sum here. Where they are no distribution, or an expression has no value, a further
edge assigns the number of that fault to a variable that cannot hold it, which Storm then reports.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from prism_safe.building.jani.definedness import FALSE, TRUE, all_of, defined
from prism_safe.building.jani.expressions import BINARY
from prism_safe.building.jani.network import Assignment, Automaton, Destination, Edge, Network, Variable
from prism_safe.language.semantics.operators import operation
from prism_safe.language.semantics.rationals import exact_value, to_float
from prism_safe.language.syntax.expressions import Expression, Literal, Name, Operation, literal
from prism_safe.language.syntax.source import Place
from prism_safe.numerics.tolerances import SUM_OF_PROBABILITIES, UNNOTICED_SUM
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice

Json = Any

_OPERATORS = {ours: theirs for theirs, ours in BINARY.items()}
_UNBOUNDED = (-(2**31), 2**31 - 1)
_DIGITS = 10**15  # Storm reads a number through a double, which keeps so many
_FIRST_FAULT = 2  # the least value that a variable for faults cannot hold
_NO_VALUE = (
    "in a reachable state, an assignment of this edge divides by 0 or raises an integer to a negative power; "
    "exclude that with the guard"
)


class Normalised:
    """The `text` for Storm, and the way back from its names to those of the network."""

    def __init__(self, network: Network, deadline: Deadline) -> None:
        self._network, self._scope, self._deadline = network, network.step_scope(), deadline
        self.names = {item.name: f"v{number}" for number, item in enumerate(network.variables)}
        self.actions = {name: f"a{number}" for number, name in enumerate(network.actions)}
        self._located = {item.name for item in network.variables if item.settings}
        self._ranges: dict[str, tuple[int, int]] = {}
        self._faults: list[Error] = []
        self._noticed = False
        for constant in network.bounded_constants:
            self._check_constant(constant)
        restrictions = [self._resolved(one, "bool", "a restriction") for one in network.restrictions]
        system: Json = {"elements": [{"automaton": f"m{n}"} for n in range(len(network.automata))]}
        if network.syncs is not None:
            system["syncs"] = [self._sync(*sync) for sync in network.syncs]
        model = {
            "jani-version": 1,
            "name": "model",
            "type": "mdp",  # of a DTMC too, so that each edge keeps its own rewards
            "features": ["derived-operators"],
            "actions": [{"name": name} for name in self.actions.values()],
            "variables": [self._variable(item) for item in network.variables],
            "restrict-initial": {"exp": self._json(operation("&", restrictions, network.at))},
            "automata": [self._automaton(number, item) for number, item in enumerate(network.automata)],
            "system": system,
        }
        self.text = json.dumps(model, ensure_ascii=False)

    def blame(self, name: str, value: int | None) -> Error:
        """Return the error for a variable that Storm found out of range, or without a value, assigned twice."""
        variable = next((item for item in self._network.variables if self.names[item.name] == name), None)
        if variable is None:
            assert value is not None
            return self._faults[value - _FIRST_FAULT]
        if value is None:
            return variable.at.error(
                f"edges that synchronise both assign to {variable.name}; let only one do so"
            )
        low, high = self._ranges[variable.name]
        return variable.at.error(
            f"a reachable edge sets {variable.name} to {value}, outside its range [{low}..{high}]; "
            "widen the range, or strengthen that edge's guard"
        )

    def _resolved(self, node: Expression, wanted: str, role: str) -> Expression:
        resolved = self._scope.typed(node, wanted, role)
        for part in resolved.walk():
            if isinstance(part, Name) and part.name in self._located:
                raise part.at.error(
                    f"{role} cannot read {part.name}, a transient variable that a location sets; "
                    "write its value in its place"
                )
        return resolved

    def _rational(self, node: Expression, role: str) -> Expression:
        """Resolve an expression that Storm has to compute exactly."""
        resolved = self._resolved(node, "double", role)
        for part in resolved.walk():
            if isinstance(part, Operation) and part.operator in ("log", "pow"):
                last = part.operands[1]
                is_whole = last.type == "int" or (isinstance(last, Literal) and last.value % 1 == 0)
                if part.operator == "log" or not is_whole:
                    raise part.at.error(
                        f"in {role}, a logarithm or a fractional power of a variable is not supported; "
                        "list its values with ite"
                    )
        return resolved

    def _check_constant(self, constant: Variable) -> None:
        value = self._scope.constant(Name(constant.name, at=constant.at), constant.type, "a constant").value
        low, high = (
            self._scope.constant(bound, "double", "a bound").value if bound else value
            for bound in (constant.low, constant.high)
        )
        if not low <= value <= high:
            raise constant.at.error(
                f"the constant {constant.name} cannot be {value}; keep it within its bounds"
            )

    def _variable(self, item: Variable) -> Json:
        declared: Json = {"name": self.names[item.name], "type": item.type.replace("double", "real")}
        initial = None
        if item.initial:
            initial = self._scope.constant(item.initial, item.type, f"the initial value of {item.name}")
            declared["initial-value"] = self._json(initial)
        for _, value in item.settings:
            self._resolved(value, item.type, f"the value of {item.name}")
        if item.is_transient:
            return {**declared, "transient": True}
        if item.type == "int":
            low, high = self._ranges[item.name] = self._range(item)
            if not low <= (initial.value if initial else low) <= high:
                cause = "does not have its initial value" if low <= high else "is empty"
                raise item.at.error(f"the range [{low}..{high}] of {item.name} {cause}; widen it")
            declared["type"] = _bounded(low, high)
        return declared

    def _range(self, item: Variable) -> tuple[int, int]:
        low, high = (
            int(self._scope.constant(bound, "int", "a bound").value) if bound else default
            for bound, default in zip((item.low, item.high), _UNBOUNDED, strict=True)
        )
        return low, high

    def _sync(self, actions: list[str | None], result: str | None) -> Json:
        vector = [None if action is None else self.actions[action] for action in actions]
        return {"synchronise": vector, **({} if result is None else {"result": self.actions[result]})}

    def _automaton(self, number: int, automaton: Automaton) -> Json:
        fault = f"f{number}"
        edges = [one for edge in self._deadline.during(automaton.edges) for one in self._edges(edge, fault)]
        if number == 0:
            edges.append(self._keeping(fault))
        return {
            "name": f"m{number}",
            "variables": [{"name": fault, "type": _bounded(0, _FIRST_FAULT - 1), "initial-value": 0}],
            "locations": [{"name": f"l{position}"} for position in range(len(automaton.numbers))],
            "initial-locations": [f"l{position}" for position in automaton.initial],
            "edges": edges,
        }

    def _keeping(self, fault: str) -> Json:
        """Return an edge that is never enabled and assigns to every variable, so that Storm drops none of them."""
        names = [fault, *(self.names[item.name] for item in self._network.variables if not item.is_transient)]
        destination = {"location": "l0", "assignments": [{"ref": name, "value": name} for name in names]}
        return {"location": "l0", "guard": {"exp": _binary("=", fault, 1)}, "destinations": [destination]}

    def _edges(self, edge: Edge, fault: str) -> Iterator[Json]:
        """Yield the edge for the states in which it is sound, and for each kind of fault an edge that reports it."""
        guard, at = self._resolved(edge.guard, "bool", "a guard"), edge.at
        head = {"location": f"l{edge.location}"}
        head |= {} if edge.action is None else {"action": self.actions[edge.action]}
        given = [self._rational(one.probability, "a probability") for one in edge.destinations]
        probabilities, is_distribution, cause = self._distribution(given, edge)
        assignments = [self._assignments(one) for one in edge.destinations]
        has_guard = defined(guard, ["mod"])
        has_values = all_of((_has_values(*pair, at) for pair in zip(given, assignments, strict=True)), at)
        for where, needed, message in (
            (TRUE, has_guard, "in a reachable state, this edge's guard takes a remainder by 0; exclude that"),
            (guard, is_distribution, f"{cause}; make them a distribution wherever it is enabled"),
            (guard, has_values, _NO_VALUE),
        ):
            if (faulty := all_of([where, operation("!", [needed], at)], at)) != FALSE:
                report = {"ref": fault, "value": self._fault_number(at.error(message))}
                destination = {"location": head["location"], "assignments": [report]}
                yield {**head, "guard": {"exp": self._json(faulty)}, "destinations": [destination]}
        if (sound := all_of([has_guard, guard, is_distribution, has_values], at)) != FALSE:
            destinations = [
                {
                    "location": f"l{one.location}",
                    "probability": {"exp": self._json(probability)},
                    "assignments": list(self._checked(own, fault, at)),
                }
                for one, probability, own in zip(edge.destinations, probabilities, assignments, strict=True)
                if probability != literal(Fraction(0))
            ]
            yield {**head, "guard": {"exp": self._json(sound)}, "destinations": destinations}

    def _distribution(self, given: list[Expression], edge: Edge) -> tuple[list[Expression], Expression, str]:
        """Return the normalised probabilities, the condition under which they are sound, and else the cause."""
        at, subject = edge.at, "the probabilities of this edge"
        constants = [exact_value(one) for one in given if isinstance(one, Literal)]
        values = [value for value in constants if value is not None and value >= 0]
        if len(values) < len(constants):
            return [], FALSE, f"one of {subject} is negative or undefined"
        if len(values) < len(given):
            added = operation("+", given, at)
            # Storm computes guards in doubles, in which a probability of 0 may be just below it.
            limits = [(">=", one, -UNNOTICED_SUM) for one in given]
            limits += [(">=", added, 1 - SUM_OF_PROBABILITIES), ("<=", added, 1 + SUM_OF_PROBABILITIES)]
            checks = [operation(relation, [one, literal(limit)], at) for relation, one, limit in limits]
            checks += (defined(one, ["/", "mod"]) for one in given)
            cause = f"in a reachable state, {subject} do not sum to 1, or one is negative or undefined"
            return [operation("/", [one, added], at) for one in given], all_of(checks, at), cause
        total = sum(values, Fraction(0))
        cause = f"{subject} sum to {to_float(total):.12g}"
        if abs(total - 1) > SUM_OF_PROBABILITIES:
            return [], FALSE, cause
        if abs(total - 1) >= UNNOTICED_SUM and not self._noticed:
            self._noticed = True
            notice(f"{at}: {cause}; all such are normalised to 1")
        return [literal(value / total) for value in values], TRUE, cause

    def _assignments(self, destination: Destination) -> list[Assignment]:
        assignments = []
        for variable, value, index in destination.assignments:
            role = f"the value of {variable.name}"
            is_real = variable.type == "double"
            resolved = self._rational(value, role) if is_real else self._resolved(value, variable.type, role)
            assignments.append((variable, resolved, index))
        return assignments

    def _checked(self, assignments: list[Assignment], fault: str, at: Place) -> Iterator[Json]:
        """Yield a destination's assignments, and those that report an undefined value at an index above 0.

        No guard can check such a value, since it reads what the assignments before it have set.
        """
        needed: dict[int, list[Expression]] = {}
        for variable, value, index in assignments:
            name, written = self.names[variable.name], self._json(value)
            if index > 0 and (condition := _has_value(variable, value)) != TRUE:
                needed.setdefault(index, []).append(condition)
                written = _choice(self._json(condition), written, name)
            yield {"ref": name, "value": written, "index": index}
        for index, conditions in needed.items():
            number = _choice(self._json(all_of(conditions, at)), 0, self._fault_number(at.error(_NO_VALUE)))
            yield {"ref": fault, "value": number, "index": index}

    def _fault_number(self, error: Error) -> int:
        """Return a new number, which `blame` turns into this error."""
        self._faults.append(error)
        return _FIRST_FAULT + len(self._faults) - 1

    def _json(self, node: Expression) -> Json:
        if isinstance(node, Name):
            return self.names[node.name]
        if isinstance(node, Literal):
            if node.type == "double" and node.exact is None:
                raise node.at.error("this number is undefined or infinite; correct it")
            return node.value if node.exact is None else _fraction(node.exact)
        assert isinstance(node, Operation)
        operands = [self._json(operand) for operand in node.operands]
        first = node.operands[0]
        match node.operator:
            case "?":
                result = operands[-1]
                for condition, value in reversed(list(zip(operands[:-1:2], operands[1::2], strict=True))):
                    result = _choice(condition, value, result)
                return result
            case "!" | "floor" | "ceil":
                return {"op": node.operator.replace("!", "¬"), "exp": operands[0]}
            case "-":
                return _binary("-", 0, operands[0])
            case "mod":
                return _modulo(*operands)
            case "pow" if not (isinstance(first, Literal) and first.value >= 0):
                return _signed_power(*operands)
        return _joined(_OPERATORS[node.operator], operands)


def _has_value(variable: Variable, value: Expression) -> Expression:
    return defined(value, ["mod", "/" if variable.type == "double" else "pow"])


def _has_values(probability: Expression, assignments: list[Assignment], at: Place) -> Expression:
    """Return the condition that a destination's assignments have values, if it has a positive probability.

    One with an index above 0 is left out, since it reads values that the state does not have yet.
    """
    conditions = (_has_value(variable, value) for variable, value, index in assignments if index == 0)
    if (needed := all_of(conditions, at)) == TRUE:
        return TRUE
    return operation("=>", [operation(">", [probability, literal(0)], at), needed], at)


def _bounded(low: int, high: int) -> Json:
    return {"kind": "bounded", "base": "int", "lower-bound": low, "upper-bound": high}


def _binary(operator: str, left: Json, right: Json) -> Json:
    return {"op": operator, "left": left, "right": right}


def _choice(condition: Json, then: Json, otherwise: Json) -> Json:
    return {"op": "ite", "if": condition, "then": then, "else": otherwise}


def _joined(operator: str, operands: Sequence[Json]) -> Json:
    """Join the operands in a balanced tree, since Storm recurses."""
    if (half := len(operands) // 2) == 0:
        return operands[0]
    return _binary(operator, _joined(operator, operands[:half]), _joined(operator, operands[half:]))


def _modulo(left: Json, right: Json) -> Json:
    """Storm's own operator is wrong for a negative multiple, and fails in rationals."""
    return _binary("-", left, _binary("*", right, {"op": "floor", "exp": _binary("/", left, right)}))


def _signed_power(base: Json, exponent: Json) -> Json:
    """Storm may take the sign of a negative base for that of the power, so it gets none."""
    size = _binary("pow", _binary("max", base, _binary("-", 0, base)), exponent)
    is_negative = _binary("∧", _binary("<", base, 0), _binary("≠", _modulo(exponent, 2), 0))
    return _choice(is_negative, _binary("-", 0, size), size)


def _fraction(value: Fraction) -> Json:
    numerator, denominator = map(_whole, value.as_integer_ratio())
    return numerator if value.denominator == 1 else _binary("/", numerator, denominator)


def _whole(number: int) -> Json:
    """Write an integer of any size as a real expression."""
    if abs(number) <= _DIGITS:
        return float(number)
    high, low = divmod(number, _DIGITS)
    return _binary("+", _binary("*", _whole(high), float(_DIGITS)), float(low))
