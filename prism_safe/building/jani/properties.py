"""A JANI file's own properties, written in PRISM's syntax and then parsed as any other."""

from __future__ import annotations

from dataclasses import replace

from prism_safe.building.jani.document import Entry
from prism_safe.building.jani.expressions import BINARY
from prism_safe.building.jani.network import Network
from prism_safe.building.jani.rewards import Structures
from prism_safe.language.parsing.property_parser import parse_properties
from prism_safe.language.syntax.declarations import Constant
from prism_safe.language.syntax.expressions import FUNCTIONS, Expression, Literal, Name, Operation, literal
from prism_safe.language.syntax.properties import Property, Unreadable
from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import Error, LimitReached

_QUERIES = ("Pmin", "Pmax", "Emin", "Emax", "Smin", "Smax")
_PATHS = ("U", "W", "R", "F", "G")
_MIRRORED = {"<": ">", ">": "<", "≤": "≥", "≥": "≤"}
_FILTERS = {"∀": "forall", "∃": "exists", **{same: same for same in ("min", "max", "sum", "avg", "count")}}
_STATES = {"initial": '"init"', "deadlock": '"deadlock"'}
_UNSUPPORTED = {
    "∀": "the path quantifier ∀",
    "∃": "the path quantifier ∃",
    "timelock": "a timelock",
    "time-bounds": "a time bound",
    "time-instant": "a time instant",
    "reward-instants": "a reward instant",
}


def own_properties(root: Entry, network: Network, structures: Structures) -> list[Property]:
    """Return the file's properties. One that cannot be expressed has an `Unreadable` value, which says why."""
    properties = []
    for entry in root.entries("properties"):
        name = entry.get("name", str)
        try:
            text = _Writer(network, structures, name).whole(entry)
            source = Source(f'{entry.at.source.name}, property "{name}"', text)
            (parsed, *_) = parse_properties(source, network.scope.definitions).all(Property)
            properties.append(replace(parsed, name=name, text=text))
        except LimitReached:
            raise
        except Error as error:
            properties.append(Property(name, Unreadable(str(error), at=entry.at), "...", at=entry.at))
    return properties


class _Writer:
    """Writes one property. Within a tree, the text of an operator that only properties have is held as a `Name`."""

    def __init__(self, network: Network, structures: Structures, title: str) -> None:
        self._network, self._structures, self._title = network, structures, title
        outer = network.translator
        names = {**{item.name: Name(item.name) for item in network.variables}, **outer.names}
        self._plain = replace(outer, names=names)
        self._translator = replace(self._plain, others=self._operator)
        self._labels = {
            v.name: f'"{v.title}"' for v in network.variables if v.is_transient and v.type == "bool"
        }

    def whole(self, entry: Entry) -> str:
        """Return the text of a property, without a filter that only asks for the initial state."""
        top = entry["expression"]
        if _operator(top) == "filter" and _operator(top["states"]) == "initial":
            function = top.get("fun", str)
            is_single = self._network.has_one_start and function in _FILTERS and function != "count"
            if function == "values" or is_single:
                return self._member(top, "values")
        return self._member(entry, "expression")

    def _member(self, entry: Entry, key: str, *, nested: bool = False) -> str:
        return self._text(self._translator.member(entry, key), nested=nested)

    def _text(self, node: Expression, *, nested: bool = False) -> str:
        if isinstance(node, Name):
            return (
                f"({node.name})"
                if self._looks_like_operator(node)
                else self._labels.get(node.name, node.name)
            )
        if isinstance(node, Literal):
            is_long = node.exact not in (None, literal(node.value).exact)  # it has more digits than a double
            text = str(node.exact) if is_long else str(node.value).lower()
            return f"({text})" if is_long or text.startswith("-") else text
        assert isinstance(node, Operation)
        if node.operator in FUNCTIONS:
            return f"{node.operator}({', '.join(map(self._text, node.operands))})"
        parts = [self._text(operand, nested=True) for operand in node.operands]
        if node.operator == "?":
            cases = zip(parts[:-1:2], parts[1::2], strict=True)
            text = "".join(f"{condition} ? {value} : " for condition, value in cases) + parts[-1]
        else:
            text = node.operator + parts[0] if len(parts) == 1 else f" {node.operator} ".join(parts)
        return f"({text})" if nested else text

    def _looks_like_operator(self, name: Name) -> bool:
        return name.name in ("P", "R", "F", "G", "X", "U", "W") and name.name not in self._labels

    def _operator(self, entry: Entry) -> Expression | None:
        operator = _operator(entry)
        for word in (operator, *entry.members):
            if word in _UNSUPPORTED:
                raise entry.at.error(
                    f"{_UNSUPPORTED[word]} is not supported; give a property in PRISM's syntax"
                )
        if operator in _QUERIES:
            text = self._query(entry, "=?")
        elif operator in _PATHS:
            text = f"({self._path(entry)})"
        elif operator == "filter":
            text = self._filter(entry)
        else:
            text = self._comparison(entry) if operator in _MIRRORED else _STATES.get(operator, "")
        return Name(text, at=entry.at) if text else None

    def _comparison(self, entry: Entry) -> str:
        """Return a query that is compared with a constant as one with a threshold, and else nothing."""
        definitions = self._network.scope.definitions
        for side, other, relation in (
            ("left", "right", entry["op"]),
            ("right", "left", _MIRRORED[entry["op"]]),
        ):
            if _operator(entry[side]) in _QUERIES:
                bound = self._translator.member(entry, other)
                names = [part.name for part in bound.walk() if isinstance(part, Name)]
                if all(isinstance(definitions.get(name), Constant) for name in names):
                    return self._query(entry[side], BINARY[relation] + self._text(bound, nested=True))
        return ""

    def _filter(self, entry: Entry) -> str:
        function = entry.only("op", "fun", "values", "states").get("fun", str)
        if function not in (*_FILTERS, "values"):
            raise entry.at.error(f"the filter '{function}' is not supported; use min, max or values")
        values, states = self._member(entry, "values"), self._member(entry, "states")
        return f"filter({_FILTERS.get(function, 'printall')}, {values}, {states})"

    def _query(self, entry: Entry, question: str) -> str:
        letter, question = entry["op"][0], entry["op"][1:] + question
        if letter == "E":
            return self._expectation(entry, question)
        if letter == "P":
            path = entry.only("op", "exp")["exp"]
            is_path = _operator(path) in _PATHS and not path.members.keys() & _UNSUPPORTED.keys()
            return f"P{question} [ {self._path(path) if is_path else self._member(entry, 'exp')} ]"
        value = self._translator.member(entry.only("op", "exp", "accumulate"), "exp")
        if "accumulate" in entry or (isinstance(value, Name) and value.name in self._structures.numbers):
            return f"R{self._structure(entry)}{question} [ LRA ]"
        return f"LRA{question} [ {self._text(value)} ]"

    def _expectation(self, entry: Entry, question: str) -> str:
        for key in entry.members.keys() & _UNSUPPORTED.keys():
            raise entry.at.error(f"{_UNSUPPORTED[key]} is not supported; give a property in PRISM's syntax")
        entry.only("op", "exp", "accumulate", "reach", "step-instant")
        accumulates = bool(entry.get("accumulate", list, []))
        if "step-instant" in entry and "reach" not in entry:
            path = ("C<=" if accumulates else "I=") + self._member(entry, "step-instant", nested=True)
        elif accumulates and "step-instant" not in entry:
            path = f"F {self._member(entry, 'reach', nested=True)}" if "reach" in entry else "C"
        else:
            raise entry.at.error(
                'this form of expected value is not supported; give "accumulate" with "reach", or "step-instant"'
            )
        return f"R{self._structure(entry)}{question} [ {path} ]"

    def _structure(self, entry: Entry) -> str:
        """Return the structure for an object's "exp" and "accumulate". Without the latter, it is that of states."""
        ways = entry.get("accumulate", list, []) or ["exit"]
        for way in ways:
            if way not in ("steps", "exit"):
                raise entry.at.error(f'accumulating over "{way}" is not supported; use "steps" or "exit"')
        value = self._plain.member(entry, "exp")
        return f'{{"{self._structures.name_for(value, "exit" in ways, "steps" in ways, self._title)}"}}'

    def _path(self, entry: Entry) -> str:
        operator = entry["op"]
        operands = ("exp",) if operator in ("F", "G") else ("left", "right")
        entry.only("op", *operands, "step-bounds", "reward-bounds")
        bounds = self._bounds(entry.get("step-bounds", Entry), "steps") if "step-bounds" in entry else []
        for bound in entry.entries("reward-bounds"):
            if not bound.only("exp", "accumulate", "bounds").get("accumulate", list):
                raise bound.at.error('a reward bound needs something to "accumulate"; give "steps" or "exit"')
            bounds += self._bounds(bound.get("bounds", Entry), f"rew{self._structure(bound)}")
        limits = f"^{{{','.join(bounds)}}}" if bounds else ""
        if len(bounds) == 1:
            limits = bounds[0].removeprefix("steps").removeprefix("rew")
        *left, right = (self._member(entry, key, nested=True) for key in operands)
        if (left, operator) == (["true"], "U"):
            left, operator = [], "F"
        return " ".join([*left, operator + limits, right])

    def _bounds(self, interval: Entry, subject: str) -> list[str]:
        interval.only("lower", "lower-exclusive", "upper", "upper-exclusive")
        return [
            subject
            + relation
            + "=" * (not interval.get(f"{end}-exclusive", bool, False))
            + self._member(interval, end, nested=True)
            for end, relation in (("lower", ">"), ("upper", "<"))
            if end in interval
        ]


def _operator(value: object) -> str:
    return value.get("op", str, "") if isinstance(value, Entry) else ""
