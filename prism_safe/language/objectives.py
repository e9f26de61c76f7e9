"""Recognises the objective and the constraints among a user's properties."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, replace
from fractions import Fraction

from prism_safe.language.checked_input import CheckedInput
from prism_safe.language.for_storm.ltl import is_path
from prism_safe.language.rules import WrittenRule, written_goal, written_rule
from prism_safe.language.semantics.operators import operation
from prism_safe.language.syntax.expressions import Expression, LabelReference, Name, Operation, literal
from prism_safe.language.syntax.properties import Multi, Query, Temporal, Unreadable
from prism_safe.model.problem import MOST_CONSTRAINTS
from prism_safe.support.errors import Error
from prism_safe.support.wording import in_shell, listing, option

_PROBABILITY_FORMS = 'write P<=0.1 [ F "bad" ], P>=0.9 [ G "safe" ] or P>=0.9 [ !"bad" U "goal" ]'
_OBJECTIVE_FORMS = 'write R{"cost"}min=? [ F "goal" ], R{"gain"}max=? [ C<=100 ] or Pmax=? [ F "goal" ]'
_OF_LTL = ("X", "F", "G", "U", "W", "R")
_HORIZON = 'count a fixed number of steps, as in R{"gain"}max=? [ C<=100 ]'


@dataclass(frozen=True)
class Until:
    """The event `allowed U target`, within `steps` if given. It is either `wanted` or a hazard."""

    allowed: Expression
    target: Expression
    steps: int | None
    wanted: bool


@dataclass(frozen=True)
class ProbabilityProperty:
    """An objective or a constraint on the probability of an event.

    The `bound` is on the risk, which is the probability of the bad outcome. An objective has no bound.
    """

    query: Query
    event: Until | WrittenRule  # one F, G, U or W is an `Until`, whose steps are counted outside its monitor
    complement: bool  # the text speaks of 1 - risk
    bound: Fraction | None
    strict: bool
    coalition: frozenset[int] | None = None  # in a game, the players of the agent


@dataclass(frozen=True)
class TotalProperty:
    """An objective or a constraint on the expected total of a reward, or of steps if `reward` is None.

    The total runs up to a goal, up to a horizon, or without an end.
    """

    query: Query
    reward: str | None
    goal: Expression | WrittenRule | None
    horizon: int | None
    maximise: bool
    bound: Fraction | None
    strict: bool
    coalition: frozenset[int] | None = None  # in a game, the players of the agent

    @property
    def is_endless(self) -> bool:
        return self.goal is None and self.horizon is None


Recognised = ProbabilityProperty | TotalProperty


def objectives(checked: CheckedInput) -> tuple[Recognised | None, list[Recognised]]:
    """Return the objective, or None, and the constraints, with their conditions resolved."""
    found = [(_probability if q.operator == "P" else _total)(q, checked) for q in _queries(checked)]
    if not found:
        raise _no_property(checked)
    agent = _agent([one.query for one in found], checked)
    found = [replace(one, coalition=agent) for one in found]
    asked = [one for one in found if one.bound is None]
    if len(asked) > 1:
        raise asked[1].query.at.error(
            f"a second objective; keep one, turn the other into a bound, or choose with {option('properties')}"
        )
    totals = [one for one in found if isinstance(one, TotalProperty)]
    totals.sort(key=lambda total: not total.maximise)
    objective = next(iter([*asked, *totals]), None)  # with no question, a bound on a total is the paper's κ
    # Among several such bounds none is special, so a shield keeps them all.
    is_constraint_too = not asked and len(totals) > 1 and not totals[0].maximise
    constraints = [one for one in found if one is not objective or is_constraint_too]
    for one in constraints:
        if isinstance(one, TotalProperty):
            _check_cost_constraint(one, checked)
    if len(constraints) > MOST_CONSTRAINTS:
        raise constraints[MOST_CONSTRAINTS].query.at.error(
            f"a problem has at most {MOST_CONSTRAINTS} constraints; join hazards with |, or drop some"
        )
    return objective, constraints


def _agent(queries: list[Query], checked: CheckedInput) -> frozenset[int] | None:
    """Return the one coalition that the queries name, which counts for all of them. It is None if there is no game."""
    named = [(query, own) for query in queries if (own := checked.coalition(query)) is not None]
    if (players := checked.signature.players) and not named:
        raise queries[0].at.error(
            f"this model is a game, whose players are {listing(players)}; name those that the agent controls, "
            f"as in <<{players[0]}>> {queries[0].text}"
        )
    for query, own in named:
        if own != named[0][1]:
            raise query.at.error(
                f"this coalition is not that of {named[0][0].text}; the agent is one coalition, so keep one"
            )
    return named[0][1] if named else None


def _queries(checked: CheckedInput) -> list[Query]:
    """Return the P, R and T operators of the properties, with names followed and each multi(...) taken apart."""
    queries = []
    for item in checked.properties:
        value = item.value
        if isinstance(value, LabelReference) and value.name in checked.named:
            value = checked.named[value.name].value  # even if a label has that name, which is no objective
        if isinstance(value := checked.meaning(value), Unreadable):
            raise Error(value.message)
        for part in value.objectives if isinstance(value, Multi) else [value]:
            if isinstance(part, Query) and part.operator in ("S", "LRA"):
                raise part.at.error(f"only check supports long-run probabilities; {_HORIZON}")
            if not isinstance(part, Query) or part.operator not in ("P", "R", "T"):
                raise part.at.error(f"this is neither an objective nor a constraint; {_PROBABILITY_FORMS}")
            if isinstance(part.path, Temporal) and part.path.rewards:
                raise part.path.at.error("only check supports a reward bound; count the reward in a variable")
            queries.append(part)
    return queries


def _probability(query: Query, checked: CheckedInput) -> ProbabilityProperty:
    path = query.path
    bound = checked.threshold(query)
    relation = query.threshold.relation if query.threshold else ""
    if not (relation or query.direction):
        raise query.at.error(
            f"a probability needs a bound, or min or max; {_PROBABILITY_FORMS}, or use the check command"
        )
    if not is_path(path) or (isinstance(path, Temporal) and path.operator not in _OF_LTL):
        what = "a conditional probability" if is_path(path) else "a path without a temporal operator"
        raise path.at.error(f"only check supports {what}; {_PROBABILITY_FORMS}")
    upwards = relation.startswith(">") if relation else query.direction == "max"
    event = _until(path, checked, upwards) or written_rule(path, checked, holds=upwards)
    bound = 1 - bound if upwards and bound is not None else bound
    return ProbabilityProperty(query, event, upwards, bound=bound, strict=relation in ("<", ">"))


def _until(path: Expression, checked: CheckedInput, upwards: bool) -> Until | None:
    """Return the event of a path that is one F, G, U or W from the first step on, or else None."""
    if not isinstance(path, Temporal) or path.operator in ("X", "R") or any(map(is_path, path.operands)):
        return None
    first, last = checked.window(path)
    if first > 0:
        return None
    operands = [_condition(operand, checked) for operand in path.operands]
    target = operands[-1]
    allowed = operands[0] if len(operands) == 2 else literal(True)
    if is_negated := path.operator in ("G", "W"):  # G a fails by F !a, and a W b by !b U (!a & !b)
        negated = [operation("!", [operand], operand.at) for operand in operands]
        target = operation("&", negated, path.at)
        allowed = negated[1] if len(negated) == 2 else allowed
    return Until(allowed, target, last, wanted=upwards != is_negated)


def _total(query: Query, checked: CheckedInput) -> TotalProperty:
    path = query.path
    relation = query.threshold.relation if query.threshold else ""
    if isinstance(path, Operation) and path.operands[0] == Name("Cdiscount"):
        raise path.at.error(f"discounted rewards are not supported; {_HORIZON}, for a discount of 0.99")
    if isinstance(path, Temporal) and path.operator in ("S", "LRA"):
        raise path.at.error(f"only check supports long-run averages; {_HORIZON}")
    if not (query.direction or relation):
        raise query.at.error(f"an objective needs min or max; {_OBJECTIVE_FORMS}")
    goal, horizon = _end(path, checked)
    return TotalProperty(
        query=query,
        reward=checked.reward_name(query, or_bounds=True) if query.operator == "R" else None,
        goal=goal,
        horizon=horizon,
        maximise=relation.startswith(">") if relation else query.direction == "max",
        bound=checked.threshold(query, signed=True),
        strict=relation in ("<", ">"),
    )


def _end(path: Expression, checked: CheckedInput) -> tuple[Expression | WrittenRule | None, int | None]:
    """Return the goal and the horizon of a total."""
    if isinstance(path, Temporal) and path.operator == "C":
        first, horizon = checked.window(path)
        if first > 0 or (path.steps and horizon is None):
            raise path.at.error(f"steps count from the first one here; {_HORIZON}")
        return None, horizon
    if isinstance(path, Temporal) and path.operator == "F" and not is_path(path.operands[0]):
        if not path.steps:
            return _condition(path.operands[0], checked), None
    elif is_path(path) and (not isinstance(path, Temporal) or path.operator in _OF_LTL):
        return written_goal(path, checked), None
    raise path.at.error(f"a total needs a goal with no step bound, or C; {_OBJECTIVE_FORMS}")


def _check_cost_constraint(total: TotalProperty, checked: CheckedInput) -> None:
    if total.maximise:
        raise total.query.at.error(
            "a constraint bounds a cost from above; to earn at least so much, make this the objective"
        )
    checked.threshold(total.query)  # refuses a negative threshold
    if total.reward is not None:
        checked.reward_name(total.query)  # refuses a cost of which the model has only bounds


def _condition(expression: Expression, checked: CheckedInput) -> Expression:
    return checked.scope.typed(expression, "bool", "a condition on states")


def _no_property(checked: CheckedInput) -> Error:
    """Return the error for a model without properties, with an example that uses the model's own names."""
    program = checked.signature
    labels = list(checked.scope.labels)
    hazard, goal = (f'"{labels[0]}"', f'"{labels[-1]}"') if len(labels) > 1 else ("HAZARD", "GOAL")
    if "goal" in labels:
        goal = '"goal"'
        hazard = next((f'"{label}"' for label in labels if label != "goal"), "HAZARD")
    named = [name for name in program.reward_names if not name.isdigit()]
    cost = f'R{{"{named[0]}"}}' if named else "R" if program.reward_names else "T"
    safety, objective = f"P<=0.1 [ F {hazard} ]", f"{cost}min=? [ F {goal} ]"
    safety = f"<<{program.players[0]}>> {safety}" if program.players else safety
    command = ["prism-safe", program.name, "--prop", safety, "--prop", objective]
    if checked.given:
        command += ["--const", ",".join(f"{name}={value}" for name, value in checked.given.items())]
    call = f"load({program.name!r}, properties={[safety, objective]})"
    example = f"a command to adapt: {shlex.join(command)}" if in_shell() else f"a call to adapt: {call}"
    names = {"labels": listing(labels, '"'), "reward structures": listing(program.reward_names, '"')}
    return Error(
        f"{program.name}: no property is given, by {option('properties')} or in a .props file\n"
        + "".join(f"  {kind}: {text}\n" for kind, text in names.items())
        + f"  {example}"
    )
