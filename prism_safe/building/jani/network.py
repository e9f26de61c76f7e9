"""A JANI model as checked declarations and edges, under the names that properties know."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from prism_safe.building.jani.document import Entry
from prism_safe.building.jani.expressions import Translator
from prism_safe.language.parsing.keywords import DECLARING
from prism_safe.language.semantics.constants import with_values
from prism_safe.language.semantics.scope import BUILT_IN_LABELS, Scope
from prism_safe.language.syntax.declarations import Constant, File, Formula, Label, VariableDeclaration
from prism_safe.language.syntax.expressions import FUNCTIONS, Expression, Name, Operation, literal
from prism_safe.language.syntax.source import Place
from prism_safe.model.names import unused
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import listing, suggestion

_TYPES = {"bool": "bool", "int": "int", "real": "double"}
_OTHER_TYPES = {
    "clock": "clocks are",
    "continuous": "continuous variables are",
    "array": "arrays are",
    "datatype": "datatypes are",
    "option": "option types are",
}
_OTHER_MODELS = {
    **dict.fromkeys(("ctmc", "ctmdp", "ma"), ", which has continuous time,"),
    **dict.fromkeys(("ta", "pta", "sta"), ", which has clocks,"),
    **dict.fromkeys(("ha", "pha", "sha"), ", which has continuous variables,"),
}
_RESERVED = (*DECLARING, *FUNCTIONS, "func", "true", "false")
_MEMBERS = ("jani-version", "name", "metadata", "type", "features", "actions", "constants", "properties")
_SHARED_MEMBERS = ("variables", "functions", "restrict-initial")  # of the model and of an automaton


@dataclass
class Variable:
    """A variable of the model or of an automaton. Its expressions are not yet resolved."""

    name: str
    title: str  # its name as a label or a reward structure, where quotes allow more characters
    type: str
    low: Expression | None
    high: Expression | None
    initial: Expression | None
    is_transient: bool
    at: Place
    # For each location that sets a transient variable, the condition of being there and the value.
    settings: list[tuple[Expression, Expression]] = field(default_factory=list)
    is_assigned: bool = False  # by an edge
    varies: bool = False  # between the destinations of one edge


Assignment = tuple[Variable, Expression, int]  # a variable, its value, and the index that orders it


@dataclass(frozen=True)
class Destination:
    """One outcome of an edge."""

    location: int
    probability: Expression
    assignments: list[Assignment]


@dataclass(frozen=True)
class Edge:
    """An edge of an automaton. A silent one has no action."""

    location: int
    action: str | None
    guard: Expression
    destinations: list[Destination]
    at: Place


@dataclass
class Automaton:
    """One element of the system. Locations are given by their positions."""

    name: str  # also that of the variable for its location, if it has several
    at: Place
    numbers: list[int]  # the value of that variable in each location
    initial: list[int]
    edges: list[Edge]


class Network:
    """The automata of a JANI file with all that they declare. The constructor needs no constant's value."""

    def __init__(self, root: Entry, values: Mapping[str, object], deadline: Deadline) -> None:
        self.kind, self.at = _kind(root), root.at
        root.only(*_MEMBERS, *_SHARED_MEMBERS, "automata", "system")
        self._taken = set(_RESERVED)
        self._variables: dict[str, Variable] = {}
        self._numbers: dict[str, int] = {}  # of locations. Those of one name share it, and no others do
        self.actions = list(root.named("actions"))
        system = root.get("system", Entry).only("elements", "syncs")
        elements = _elements(system, root.named("automata"))
        constants, variables = root.named("constants"), root.named("variables")
        for name in constants.keys() & variables.keys():
            raise variables[name].at.error(f"'{name}' is already a constant; rename one of them")
        names = self._spelt([*constants, *variables])
        self.translator = Translator(names, root.named("functions"), deadline)
        declared = [self._constant(entry, names[name].name) for name, entry in constants.items()]
        self.bounded_constants = [item for item in declared if item.low or item.high]
        for name, entry in variables.items():
            self._declare(entry, names[name].name, name, self.translator)
        self.restrictions = [self.translator.wrapped(root, "restrict-initial", literal(True))]
        self.automata = self._automata(elements, {*constants, *variables})
        self.syncs = [self._sync(entry) for entry in system.entries("syncs")] if "syncs" in system else None
        plain = [Constant(item.name, item.type, item.initial, at=item.at) for item in declared]
        self._constants = with_values(File(tuple(plain)), values).all(Constant)
        self.scope = self._scope()

    @property
    def variables(self) -> list[Variable]:
        """All variables, transient or not, with the global ones first."""
        return list(self._variables.values())

    @property
    def has_one_start(self) -> bool:
        """Whether the declarations alone leave at most one initial state."""
        return all(item.initial for item in self.variables) and all(
            len(a.initial) == 1 for a in self.automata
        )

    def step_scope(self) -> Scope:
        """Return the scope of the edges, in which a transient variable is a variable like the others."""
        return Scope([*self._constants, *map(_declaration, self.variables)])

    def _scope(self) -> Scope:
        """Return the scope of properties, in which a transient variable stands for its value in a state."""
        located = [item for item in self.automata if len(item.numbers) > 1]
        definitions: list[Constant | Formula | VariableDeclaration] = [*self._constants]
        definitions += [VariableDeclaration(item.name, "int", None, None, at=item.at) for item in located]
        labels: dict[str, Label] = {}
        for item in self.variables:
            if not item.is_transient:
                definitions.append(_declaration(item))
                continue
            assert item.initial
            cases = [part for condition, value in item.settings for part in (condition, value)]
            value = Operation("?", (*cases, item.initial), at=item.at) if cases else item.initial
            definitions.append(Formula(item.name, value, at=item.at))
            if item.type == "bool":
                labels[item.title] = Label(item.title, Name(item.name, at=item.at), at=item.at)
        for location, name in self._spelt(self._numbers).items():
            definitions.append(Formula(name.name, literal(self._numbers[location]), at=self.at))
        return Scope(definitions, labels.values())

    def _spelt(self, names: Iterable[str]) -> dict[str, Name]:
        """Give each name a new identifier. Those that are identifiers already have the first pick."""
        words = {name: re.sub(r"^(?![A-Za-z_])|[^A-Za-z0-9_]", "_", name) for name in names}
        spelt = {}
        for name in sorted(words, key=lambda name: words[name] != name):
            spelt[name] = Name(word := unused(words[name], self._taken))
            self._taken.add(word)
        return spelt

    def _constant(self, entry: Entry, name: str) -> Variable:
        kind, low, high = _type(entry.only("name", "type", "value"), self.translator)
        value = self.translator.member(entry, "value") if "value" in entry else None
        return Variable(name, name, kind, low, high, value, is_transient=False, at=entry.at)

    def _declare(self, entry: Entry, name: str, title: str, translator: Translator) -> None:
        kind, low, high = _type(entry.only("name", "type", "transient", "initial-value"), translator)
        initial = translator.member(entry, "initial-value") if "initial-value" in entry else None
        is_transient = entry.get("transient", bool, False)
        if kind == "double" and not is_transient:
            raise entry.at.error("a real variable in the state is not supported; use an integer")
        if initial is None and (is_transient or (kind == "int" and not (low and high))):
            raise entry.at.error('a transient or unbounded variable needs an "initial-value"; give it one')
        if is_transient:
            taken = {*BUILT_IN_LABELS, *(item.title for item in self.variables if item.is_transient)}
            title = unused(re.sub(r'["\n]', "_", title), taken)
        self._variables[name] = Variable(
            name, title, kind, low, high, initial, is_transient=is_transient, at=entry.at
        )

    def _automata(self, elements: dict[str, Entry], shared: set[str]) -> list[Automaton]:
        """A local variable keeps its name if no other has it, and else gets its automaton's name in front."""
        counts = Counter(
            [*shared, *(name for entry in elements.values() for name in entry.named("variables"))]
        )
        translators = []
        for title, entry in elements.items():
            own = entry.named("variables")
            titles = {name: name if counts[name] == 1 else f"{title}_{name}" for name in own}
            names = {name: self._spelt([titles[name]])[titles[name]] for name in own}
            outer = self.translator
            translator = Translator({**outer.names, **names}, entry.named("functions"), outer.deadline, outer)
            for name, variable in own.items():
                self._declare(variable, names[name].name, titles[name], translator)
            translators.append(translator)
        spelt = self._spelt(elements)
        return [
            self._automaton(entry, spelt[title].name, translator)
            for (title, entry), translator in zip(elements.items(), translators, strict=True)
        ]

    def _automaton(self, entry: Entry, name: str, translator: Translator) -> Automaton:
        entry.only("name", "locations", "initial-locations", "edges", *_SHARED_MEMBERS)
        self.restrictions.append(translator.wrapped(entry, "restrict-initial", literal(True)))
        locations = entry.named("locations")
        positions = {location: position for position, location in enumerate(locations)}
        several = len(locations) > 1
        numbers = [self._numbers.setdefault(one, len(self._numbers)) if several else 0 for one in locations]
        for number, location in zip(numbers, locations.values(), strict=True):
            here = Operation("=", (Name(name), literal(number))) if several else literal(True)
            for setting in location.only("name", "transient-values").entries("transient-values"):
                variable = self._target(setting.only("ref", "value"), translator)
                if not variable.is_transient:
                    raise setting.at.error("a location sets only transient variables; assign this on an edge")
                variable.settings.append((here, translator.member(setting, "value")))
        initial = {_known(one, positions, "location", entry) for one in entry.get("initial-locations", list)}
        if not initial:
            raise entry.at.error("this automaton has no initial location; name one")
        entry.get("edges", list)
        edges = [self._edge(edge, positions, translator) for edge in entry.entries("edges")]
        return Automaton(name, entry.at, numbers, sorted(positions[one] for one in initial), edges)

    def _edge(self, entry: Entry, positions: dict[str, int], translator: Translator) -> Edge:
        def location(holder: Entry) -> int:
            return positions[_known(holder["location"], positions, "location", holder)]

        entry.only("location", "action", "guard", "destinations", "assignments")
        destinations = []
        for one in entry.entries("destinations"):
            one.only("location", "probability", "assignments")
            # Storm also writes assignments on the edge itself, which are for all its destinations.
            assignments = self._assignments(
                [*entry.entries("assignments"), *one.entries("assignments")], translator
            )
            probability = translator.wrapped(one, "probability", literal(1))
            destinations.append(Destination(location(one), probability, assignments))
        if not destinations:
            raise entry.at.error("this edge has no destination; give it one")
        action = _known(entry["action"], self.actions, "action", entry) if "action" in entry else None
        guard = translator.wrapped(entry, "guard", literal(True))
        return Edge(location(entry), action, guard, destinations, entry.at)

    def _assignments(self, entries: list[Entry], translator: Translator) -> list[Assignment]:
        found = {}
        for entry in entries:
            variable = self._target(entry.only("ref", "value", "index"), translator)
            if (key := (variable.name, index := entry.get("index", int, 0))) in found:
                raise entry.at.error(f"{variable.name} is assigned twice in one step; keep one assignment")
            found[key], variable.is_assigned = (variable, translator.member(entry, "value"), index), True
        return list(found.values())

    def _target(self, entry: Entry, translator: Translator) -> Variable:
        target = translator.member(entry, "ref")
        if not isinstance(target, Name) or target.name not in self._variables:
            raise entry.at.error('only a variable can be assigned to; correct the "ref"')
        return self._variables[target.name]

    def _sync(self, entry: Entry) -> tuple[list[str | None], str | None]:
        vector = entry.only("synchronise", "result").get("synchronise", list)
        if len(vector) != len(self.automata) or all(action is None for action in vector):
            raise entry.at.error(
                "this synchronisation does not fit the system; give an action or null for each element"
            )
        *actions, result = (
            None if action is None else _known(action, self.actions, "action", entry)
            for action in (*vector, entry.members.get("result"))
        )
        return actions, result


def _declaration(variable: Variable) -> VariableDeclaration:
    return VariableDeclaration(variable.name, variable.type, None, None, at=variable.at)


def _kind(root: Entry) -> str:
    if root["jani-version"] != 1:
        raise root.at.error('only version 1 of JANI is supported; check the "jani-version"')
    if (kind := root.get("type", str)) not in ("mdp", "dtmc"):
        raise root.at.error(
            f"the model type {kind}{_OTHER_MODELS.get(kind, '')} is not supported; give an mdp or a dtmc"
        )
    return kind


def _elements(system: Entry, automata: dict[str, Entry]) -> dict[str, Entry]:
    """Return the automata of the system by their names. The copies of one that is listed twice are numbered."""
    names = [
        _known(entry.only("automaton")["automaton"], automata, "automaton", entry)
        for entry in system.entries("elements")
    ]
    if not names:
        raise system.at.error('the system has no automaton; list one under "elements"')
    elements: dict[str, Entry] = {}
    for position, name in enumerate(names, 1):
        copy = unused(f"{name}_{names[:position].count(name)}", {*names, *elements})
        elements[name if names.count(name) == 1 else copy] = automata[name]
    return elements


def _type(entry: Entry, translator: Translator) -> tuple[str, Expression | None, Expression | None]:
    """Return the type of a declaration, with its lower and upper bound."""
    written, low, high = entry["type"], None, None
    if isinstance(written, Entry) and written.get("kind", str) == "bounded":
        written.only("kind", "base", "lower-bound", "upper-bound")
        low, high = (
            translator.member(written, key) if key in written else None
            for key in ("lower-bound", "upper-bound")
        )
        name = written.get("base", str)
    else:
        name = written["kind"] if isinstance(written, Entry) else entry.get("type", str)
    if name not in _TYPES:
        what = _OTHER_TYPES.get(name, f"the type '{name}' is")
        raise entry.at.error(f"{what} not supported; use bool or int")
    return _TYPES[name], low, high


def _known(name: object, known: Mapping[str, object] | list[str], noun: str, entry: Entry) -> str:
    if not isinstance(name, str):
        raise entry.at.error(f"each {noun} is given by its name; write a string")
    if name not in known:
        raise entry.at.error(
            f"unknown {noun} '{name}'; {suggestion(name, known, f'there are: {listing(known)}')}"
        )
    return name
