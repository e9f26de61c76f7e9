"""Model checking of MDPs, DTMCs and turn-based games, with PRISM's meaning."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from prism_safe.building.readers import read
from prism_safe.building.space import DEFAULT_MAX_STATES
from prism_safe.checking.answers import Value, answer
from prism_safe.checking.games.checker import GameChecker
from prism_safe.checking.measures import Checker
from prism_safe.checking.numeric import Numeric
from prism_safe.language.checked_input import CheckedInput
from prism_safe.language.files import Input, Properties
from prism_safe.language.queries import PropertyResolver
from prism_safe.language.semantics.constants import Constants
from prism_safe.language.semantics.scope import Scope
from prism_safe.language.syntax.declarations import Constant
from prism_safe.language.syntax.expressions import Expression, Literal, Name
from prism_safe.language.syntax.properties import Property
from prism_safe.model.model import Valuation
from prism_safe.numerics.tolerances import MULTI_PRECISION
from prism_safe.support.errors import OUT_OF_MEMORY, Error, LimitReached, StormFailure
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice


@dataclass(frozen=True)
class Summary:
    """A model's sizes, counted as PRISM counts them, and its names."""

    name: str
    kind: str  # "mdp", "dtmc" or "smg"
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
    """A property's value: a truth, a number, the pair of a range's ends, or the points of a Pareto curve.

    A property that was refused or failed has an `error` instead.
    """

    name: str | None
    text: str
    value: Value | None = None
    precision: float | None = None  # the precision of a Pareto curve's points
    states: tuple[tuple[Valuation, Value], ...] | None = None  # the states that a filter prints, with values
    error: Error | None = None


def check(
    model: Input,
    props: Input | None = None,
    *,
    properties: Properties = None,
    constants: Constants = None,
    max_states: int = DEFAULT_MAX_STATES,
    timeout: float | None = None,
) -> tuple[Summary | None, Iterator[Answer]]:
    """Build a model as `load` does. Return its summary, and an iterator that answers its properties one by one.

    Each property is answered or refused by itself, and only the time limit ends them all. If all are refused as they
    are read, the model is not built and there is no summary.
    """
    deadline = Deadline(timeout)
    checked, build = read(model, props, properties, constants, max_states, deadline)
    resolver = PropertyResolver(checked)
    resolved = [(item, _resolved(item, resolver)) for item in checked.properties]
    refused = [Answer(item.name, item.text, error=one) for item, one in resolved if isinstance(one, Error)]
    if refused and len(refused) == len(resolved):
        return None, iter(refused)
    space = build()
    kind = GameChecker if space.players or space.mdp.ranges else Checker
    checker = kind(Numeric(space), deadline, max_states)
    return _summary(checked, checker.numeric), (_answer(*pair, checker) for pair in resolved)


def _resolved(item: Property, resolver: PropertyResolver) -> Expression | Error:
    try:
        return resolver.whole(item.value)
    except Error as error:
        return error


def _answer(item: Property, expression: Expression | Error, checker: Checker) -> Answer:
    """Return a property's answer, with any error inside it. Only the time limit is raised."""
    if isinstance(expression, Error):
        return Answer(item.name, item.text, error=expression)
    try:
        found = answer(expression, checker)
    except MemoryError:
        error: Error = LimitReached(item.at.report(OUT_OF_MEMORY))
    except StormFailure as failure:
        error = type(failure)(item.at.report(str(failure)))
    except Error as refusal:
        if isinstance(refusal, LimitReached):
            checker.deadline.check()
        error = refusal
    else:
        if found.precision and found.precision > float(MULTI_PRECISION):
            message = f"this curve has a precision of {found.precision:g}, as a finer one took too long"
            notice(f"{item.at}: {message}")
        return Answer(item.name, item.text, found.value, found.precision, found.states)
    return Answer(item.name, item.text, error=error)


def _summary(checked: CheckedInput, numeric: Numeric) -> Summary:
    signature, scope, mdp = checked.signature, checked.scope, numeric.mdp
    constants = [name for name, item in scope.definitions.items() if isinstance(item, Constant)]
    return Summary(
        name=signature.name,
        kind="smg" if signature.players else signature.kind,
        states=mdp.states,
        initial_states=numeric.space.initials,
        choices=mdp.choices,
        transitions=mdp.transitions,
        constants={name: _value(name, scope) for name in constants},
        variables=tuple(numeric.space.variables),
        labels=tuple(scope.labels),
        rewards=tuple(signature.reward_names),
        properties=len(checked.properties),
    )


def _value(name: str, scope: Scope) -> bool | int | float | None:
    """Return the value of a constant, or None if it has none."""
    try:
        value = scope.resolve(Name(name))
    except Error:
        return None
    return value.value if isinstance(value, Literal) else None
