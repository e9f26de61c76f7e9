"""Recognises the safety and the performance property among a user's properties."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from fractions import Fraction

from prism_safe.language.checked_input import CheckedInput
from prism_safe.language.expressions import Expression, LabelReference, literal
from prism_safe.language.operators import operation
from prism_safe.language.properties import Multi, Query, Temporal, Unreadable
from prism_safe.support.errors import Error
from prism_safe.support.wording import in_shell, listing, option

_SAFETY_FORMS = 'write P<=0.1 [ F "bad" ], P<=0.1 [ "a" U "bad" ] or P>=0.9 [ G "safe" ]'
_PERFORMANCE_FORMS = 'write R{"cost"}min=? [ F "goal" ], R{"cost"}<=10 [ F "goal" ] or Tmin=? [ F "goal" ]'


@dataclass(frozen=True)
class SafetyProperty:
    """The probability of `allowed U hazard`, within `steps` if given, is at most `bound`."""

    text: str
    bound: Fraction
    strict: bool
    allowed: Expression
    hazard: Expression
    steps: int | None


@dataclass(frozen=True)
class ObjectiveProperty:
    text: str
    goal: Expression
    reward: str | None
    bound: Fraction | None
    strict: bool


def objectives(checked: CheckedInput) -> tuple[SafetyProperty, ObjectiveProperty | None]:
    """The one safety property and the performance property, if there is one, with conditions resolved."""
    queries = _queries(checked)
    safety = [_safety(query, checked) for query in queries if query.operator == "P"]
    objective = [_objective(query, checked) for query in queries if query.operator != "P"]
    for kind, found in (("safety", safety), ("performance", objective)):
        if len(found) > 1:
            second = [query for query in queries if (query.operator == "P") == (kind == "safety")][1]
            raise second.at.error(
                f"a second {kind} property; keep one, or choose with {option('properties')}"
            )
    if not safety:
        raise _no_safety_property(checked, objective)
    return safety[0], objective[0] if objective else None


def _queries(checked: CheckedInput) -> list[Query]:
    queries = []
    for item in checked.properties:
        value = item.value
        if isinstance(value, LabelReference) and value.name in checked.named:
            value = checked.named[value.name].value  # even if a label has that name, which is no objective
        if isinstance(value := checked.meaning(value), Unreadable):
            raise Error(value.message)
        for part in value.objectives if isinstance(value, Multi) else [value]:
            if not isinstance(part, Query) or part.operator not in ("P", "R", "T"):
                raise part.at.error(f"this is neither a safety nor a performance property; {_SAFETY_FORMS}")
            if isinstance(part.path, Temporal) and part.path.rewards:
                raise part.path.at.error("only check supports a reward bound; count the reward in a variable")
            queries.append(part)
    return queries


def _safety(query: Query, checked: CheckedInput) -> SafetyProperty:
    path, bound = query.path, checked.threshold(query)
    if bound is None or query.threshold is None:
        raise query.at.error(f"a safety property needs a bound; {_SAFETY_FORMS}, or use the check command")
    relation = query.threshold.relation
    wanted = ("F", "U") if relation.startswith("<") else ("G", "W")
    if not isinstance(path, Temporal) or path.operator not in wanted:
        raise query.at.error(f"this does not bound the probability of a hazard from above; {_SAFETY_FORMS}")
    first, last = checked.window(path)
    if first > 0:
        raise path.at.error(
            "a safety property counts from the first step; give only an upper step bound, <=k"
        )
    operands = [_condition(operand, checked) for operand in path.operands]
    allowed, hazard = operands[0] if len(operands) == 2 else literal(True), operands[-1]
    if relation.startswith(">"):  # G a fails by F !a, and a W b by !b U (!a & !b)
        negated = [operation("!", [operand], operand.at) for operand in operands]
        allowed = negated[1] if len(negated) == 2 else allowed
        bound, hazard = 1 - bound, operation("&", negated, path.at)
    return SafetyProperty(query.text, bound, "=" not in relation, allowed, hazard, last)


def _objective(query: Query, checked: CheckedInput) -> ObjectiveProperty:
    path, relation = query.path, query.threshold.relation if query.threshold else ""
    if query.direction == "max" or relation.startswith(">") or not (query.direction or relation):
        raise query.at.error(f"the performance property must minimise a cost; {_PERFORMANCE_FORMS}")
    if not isinstance(path, Temporal) or path.operator != "F" or path.steps:
        raise path.at.error(f"the performance property needs a goal with no step bound; {_PERFORMANCE_FORMS}")
    reward = checked.reward_name(query, or_bounds=True) if query.operator == "R" else None
    goal = _condition(path.operands[0], checked)
    return ObjectiveProperty(query.text, goal, reward, checked.threshold(query), relation == "<")


def _condition(node: Expression, checked: CheckedInput) -> Expression:
    return checked.scope.typed(node, "bool", "a condition on states")


def _no_safety_property(checked: CheckedInput, objective: list[ObjectiveProperty]) -> Error:
    program, labels = checked.program, list(checked.scope.labels)
    hazard, goal = (f'"{labels[0]}"', f'"{labels[-1]}"') if len(labels) > 1 else ("HAZARD", "GOAL")
    if "goal" in labels:
        goal, hazard = '"goal"', next((f'"{label}"' for label in labels if label != "goal"), "HAZARD")
    named = [name for name in program.rewards if not name.isdigit()]
    cost = f'R{{"{named[0]}"}}' if named else "R" if program.rewards else "T"
    second = objective[0].text if objective else f"{cost}min=? [ F {goal} ]"
    command = ["prism-safe", program.name, "--prop", f"P<=0.1 [ F {hazard} ]", "--prop", second]
    if checked.given:
        command += ["--const", ",".join(f"{name}={value}" for name, value in checked.given.items())]
    call = f"load({program.name!r}, properties={command[3:6:2]})"
    example = f"a command to adapt: {shlex.join(command)}" if in_shell() else f"a call to adapt: {call}"
    names = {"labels": listing(labels, '"'), "reward structures": listing(program.rewards, '"')}
    return Error(
        f"{program.name}: no safety property is given, by {option('properties')} or in a .props file\n"
        + "".join(f"  {kind}: {text}\n" for kind, text in names.items())
        + f"  {example}"
    )
