"""Model checking of MDPs and DTMCs, with PRISM's meaning."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from prism_safe.errors import Error
from prism_safe.language.constants import Constants
from prism_safe.language.declarations import Constant
from prism_safe.language.expressions import Literal, Name
from prism_safe.language.files import Input, property_sources, read_sources
from prism_safe.language.queries import PropertyResolver
from prism_safe.language.scope import Scope
from prism_safe.language.specification import Specification, read_specification
from prism_safe.limits import Deadline
from prism_safe.mdp.numeric import Numeric
from prism_safe.storm import worker
from prism_safe.storm.answers import Value, answer
from prism_safe.storm.build import DEFAULT_MAX_STATES, build
from prism_safe.storm.measures import Checker


@dataclass(frozen=True)
class Summary:
    """A model's sizes, counted as PRISM counts them, and its names."""

    name: str
    kind: str  # "mdp" or "dtmc"
    states: int
    initial_states: int
    choices: int
    transitions: int
    constants: dict[str, bool | int | float | None]  # None for one that has no value and needs none
    variables: tuple[str, ...]
    labels: tuple[str, ...]
    rewards: tuple[str, ...]
    properties: int


@dataclass(frozen=True)
class Answer:
    """A property's value: a truth, a number, the pair of a range's ends, or the points of a Pareto curve."""

    name: str | None
    text: str
    value: Value


def check(
    model: Input,
    props: Input | None = None,
    *,
    properties: Sequence[str] | None = None,
    constants: Constants = None,
    max_states: int = DEFAULT_MAX_STATES,
    timeout: float | None = None,
) -> tuple[Summary, Iterator[Answer]]:
    """Build a model, and answer its properties one by one as they are asked for. The arguments are `load`'s.

    A property that is wrong or not supported is refused before the model is built.
    """
    deadline = Deadline(timeout)
    worker.start()
    given = property_sources(properties)
    specification = read_specification(*read_sources(model, props, properties), given, constants, deadline)
    resolver = PropertyResolver(specification)
    resolved = [(item, resolver.whole(item.value)) for item in specification.properties]
    checker = Checker(Numeric(build(specification.program, max_states, deadline)), deadline)
    answers = (Answer(item.name, item.text, answer(value, checker)) for item, value in resolved)
    return _summary(specification, checker.numeric), answers


def _summary(specification: Specification, numeric: Numeric) -> Summary:
    program, scope, mdp = specification.program, specification.scope, numeric.mdp
    constants = [name for name, item in scope.definitions.items() if isinstance(item, Constant)]
    return Summary(
        name=program.name,
        kind=program.kind,
        states=mdp.states,
        initial_states=numeric.space.initials,
        choices=mdp.choices,
        transitions=mdp.transitions,
        constants={name: _value(name, scope) for name in constants},
        variables=tuple(variable.name for variable in program.variables),
        labels=tuple(scope.labels),
        rewards=tuple(program.rewards),
        properties=len(specification.properties),
    )


def _value(name: str, scope: Scope) -> bool | int | float | None:
    try:
        value = scope.resolve(Name(name))
    except Error:
        return None
    return value.value if isinstance(value, Literal) else None
