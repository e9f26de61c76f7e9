"""A model together with its properties, and the parts of a property that do not depend on the state."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from prism_safe.language.files import positions
from prism_safe.language.parsing.parser import parse_model
from prism_safe.language.parsing.property_parser import parse_properties
from prism_safe.language.semantics.constants import Constants, check_names, split_constants, with_values
from prism_safe.language.semantics.program import Signature, check_model
from prism_safe.language.semantics.rationals import exact_value
from prism_safe.language.semantics.scope import Definition, Scope
from prism_safe.language.syntax.declarations import Constant, File, Formula, Label, Module, ModuleCopy
from prism_safe.language.syntax.expressions import Expression, LabelReference, Name, Part
from prism_safe.language.syntax.properties import Bound, Property, Query, Temporal, Unreadable
from prism_safe.language.syntax.source import Place, Source
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.support.wording import listing, notice, suggestion


@dataclass(frozen=True, eq=False)
class CheckedInput:
    """A checked model with its properties, which are parsed but not yet resolved.

    `scope` has the names of the model and of the property files. `named` has the properties that have a title.
    """

    signature: Signature
    properties: tuple[Property, ...]
    named: Mapping[str, Property]
    scope: Scope
    given: Mapping[str, object]  # the values of constants that came from outside the files

    def threshold(self, query: Query, *, signed: bool = False) -> Fraction | None:
        """Return the exact value that a query is compared with, or None. Only if `signed` may it be negative."""
        if query.threshold is None:
            return None
        written = query.threshold.value
        value = exact_value(self.scope.constant(written, "double", "a threshold"))
        is_probability = query.operator in ("P", "S", "LRA")
        if value is None or (value < 0 and not signed) or (is_probability and value > 1):
            number = "a finite number" if signed else "a finite number, at least 0"
            wanted = "a probability, from 0 to 1" if is_probability else number
            raise written.at.error(f"this threshold is out of range; give {wanted}")
        return value

    def coalition(self, query: Query) -> frozenset[int] | None:
        """Return the numbers, from 0, of the players in a query's coalition, or None if it names no coalition."""
        if (written := query.coalition) is None:
            return None
        if not (players := self.signature.players):
            raise written.at.error(
                "a coalition needs a game, and this model has no players; remove the <<...>>"
            )
        if written.members == ("*",):
            return frozenset(range(len(players)))
        numbers = {key: number for number, name in enumerate(players) for key in (name, str(number + 1))}
        for member in written.members:
            if member not in numbers:
                remedy = suggestion(member, players, f"the players, numbered from 1, are {listing(players)}")
                raise written.at.error(f"unknown player '{member}'; {remedy}")
        return frozenset(numbers[member] for member in written.members)

    def meaning(self, value: Expression) -> Expression:
        """Return the property that a bare name refers to, or else the expression itself.

        A label, constant, formula or variable of the same name takes precedence over the property.
        """
        if not isinstance(value, LabelReference | Name) or value.name not in self.named:
            return value
        taken = self.scope.labels if isinstance(value, LabelReference) else self.scope.definitions
        return value if value.name in taken else self.named[value.name].value

    def window(self, path: Temporal) -> tuple[int, int | None]:
        """Return the first and the last step that a temporal operator looks at. The last is None if unbounded."""
        first, last = 0, None
        for bound in path.steps:
            steps = int(self.scope.constant(bound.value, "int", "a step bound").value)
            if steps < (bound.relation == "<"):
                raise bound.value.at.error(f"no step is {bound.relation} {steps}; give a larger step bound")
            if bound.relation in (">", ">=", "="):
                first = max(first, steps + (bound.relation == ">"))
            if bound.relation in ("<", "<=", "="):
                own = steps - (bound.relation == "<")
                last = own if last is None else min(last, own)
        if last is not None and first > last:
            raise path.at.error(f"the steps from {first} to {last} are none; put the smaller bound first")
        return first, last

    def reward_name(self, query: Query | Bound, *, or_bounds: bool = False) -> str:
        """Return the name of the reward structure that an R query or a reward bound refers to.

        With `or_bounds`, it is enough that the model has NAME_lower or NAME_upper.
        """
        names = self.signature.reward_names
        written = query.structure
        known = "the reward structures are " + listing(names, '"')
        if not names:
            remedy = "add one, or count steps with T instead of R"
            raise query.at.error(f"the model has no reward structure; {remedy}")
        if written is None:
            return names[0]
        if not isinstance(written, LabelReference):
            position = int(self.scope.constant(written, "int", "the number of a reward structure").value)
            if not 1 <= position <= len(names):
                raise written.at.error(f"there is no reward structure number {position}; {known}")
            return names[position - 1]
        endings = ("", "_lower", "_upper") if or_bounds else ("",)
        if not any(written.name + ending in names for ending in endings):
            remedy = suggestion(written.name, names, known, '"')
            raise written.at.error(f'unknown reward structure "{written.name}"; {remedy}')
        return written.name


def read_input(
    model: Source | Signature,
    props: Source | None,
    properties: Sequence[Source],
    constants: Constants,
    deadline: Deadline = NEVER,
) -> CheckedInput:
    """Parse and check a model and its properties. A model from another format comes as its `Signature`.

    `properties` replace those of the file `props`, whose declarations still count.
    """
    values = split_constants(constants)
    own = (
        parse_model(model, deadline)
        if isinstance(model, Source)
        else File((*model.scope.definitions.values(),))
    )
    declared = declared_names(own)
    parsed: dict[Source, File] = {}
    for source in [props, *properties] if props else properties:
        if source not in parsed and not positions(source):
            parsed[source] = parse_properties(source, declared, deadline)
            declared |= declared_names(parsed[source])
    check_names(values, [own, *parsed.values()])
    signature = model if isinstance(model, Signature) else check_model(with_values(own, values), deadline)
    items = [item for file in parsed.values() for item in with_values(file, values).items]
    for item in items:
        if isinstance(item, Constant | Formula | Label) and isinstance(item.value, Unreadable):
            notice(f"'{item.name}' cannot be used: {item.value.message}")
    scope = signature.scope.extended(
        [item for item in items if isinstance(item, Constant | Formula)],
        [item for item in items if isinstance(item, Label)],
    )
    listed = list(parsed[props].all(Property)) if props else list(signature.properties)
    holder = props.name if props else signature.name if listed else None
    asked = [] if properties else listed
    for source in properties:
        asked += parsed[source].all(Property) if source in parsed else _picked(source, listed, holder)
    named = _by_name(items)
    inherited = {name: item for name, item in _by_name(signature.properties).items() if name not in named}
    asked = [_inherited(item, inherited) for item in asked]
    return CheckedInput(signature, tuple(asked), inherited | named, scope, values)


def _inherited(item: Property, own: Mapping[str, Property]) -> Property:
    """Return the model's own property if the item is only its name in quotes, even if a label has that name too."""
    is_name = isinstance(item.value, LabelReference) and item.text == f'"{item.value.name}"' and not item.name
    return own.get(item.text[1:-1], item) if is_name else item


def _picked(source: Source, listed: Sequence[Property], holder: str | None) -> Iterator[Property]:
    """Yield the properties that a text of positions picks, and an unreadable one for a position out of range."""
    at = Place(source, 0)
    for position in positions(source):
        if 1 <= position <= len(listed):
            yield listed[position - 1]
            continue
        remedy = f"{holder} has {len(listed)}, counted from 1" if holder else "give a property file too"
        fault = Unreadable(at.report(f"there is no property number {position}; {remedy}"), at=at)
        yield Property(None, fault, str(position), at=at)


def _by_name(items: Sequence[Part]) -> dict[str, Property]:
    """Return the properties by their titles. A title that two of them have is a fault only where it is used."""
    named: dict[str, Property] = {}
    for item in items:
        if isinstance(item, Property) and item.name and named.setdefault(item.name, item) is not item:
            first = named[item.name]
            message = f'the property "{item.name}" is already at {first.at}; rename one of them'
            named[item.name] = replace(first, value=Unreadable(item.at.report(message), at=item.at))
    return named


def declared_names(file: File) -> set[str]:
    """Return the names of a file's constants, formulas and variables, and all that its renamings bring in."""
    names = set()
    for item in file.items:
        if isinstance(item, Definition):
            names.add(item.name)
        elif isinstance(item, Module):
            names.update(variable.name for variable in item.variables)
        elif isinstance(item, ModuleCopy):
            names.update(renaming.new for renaming in item.renamings)
    return names
