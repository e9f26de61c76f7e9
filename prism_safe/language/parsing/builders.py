"""What the parser makes of each rule of the expression and model grammars."""

from __future__ import annotations

import math
from contextvars import ContextVar
from itertools import chain
from typing import Any

from lark import Token, Transformer, v_args

from prism_safe.language.parsing.rows import Rows
from prism_safe.language.syntax import declarations as model
from prism_safe.language.syntax.expressions import (
    FUNCTIONS,
    MAX_INTEGER,
    Expression,
    Name,
    Operation,
    Part,
    literal,
    numeral,
    spliced,
)
from prism_safe.language.syntax.source import Place, Source

# A parser is built once with its builder, so the text in hand has to reach the builder by another way.
CURRENT_SOURCE: ContextVar[Source] = ContextVar("source")
CURRENT_ROWS: ContextVar[Rows] = ContextVar("rows")
_MAX_DIGITS = 1000  # characters in one number


def place(token: Token) -> Place:
    """Return the place of a token in the text that is being parsed."""
    return Place(CURRENT_SOURCE.get(), token.start_pos or 0)


def _left_to_right(first: Expression, *rest: Any) -> Expression:
    """Return the tree of `a op b op c ...`, in which each run of `+`, `*`, `&` or `|` is one operation."""
    operator, operands = "", [first]
    for token, operand in zip(rest[::2], rest[1::2], strict=True):
        if (symbol := str(token)) == "-":
            symbol, operand = "+", Operation("-", (operand,), at=place(token))
        if operator and (symbol != operator or symbol not in ("+", "*", "&", "|")):
            operands = [_joined(operator, operands)]
        operator = symbol
        operands.append(operand)
    return _joined(operator, operands)


def _joined(operator: str, operands: list[Expression]) -> Operation:
    return Operation(operator, spliced(operator, operands), at=operands[0].at)


@v_args(inline=True)
class ExpressionBuilder(Transformer):
    """The callbacks for the rules of `expression.lark`. lark calls each method for the rule of the same name."""

    def start(self, *items: Part) -> model.File:
        return model.File(items, at=Place(CURRENT_SOURCE.get(), 0))

    def expression(self, *parts: Any) -> Expression:
        return _joined("?", [part for part in parts if not isinstance(part, Token)])

    def implication(self, *parts: Any) -> Expression:
        result = parts[-1]
        for premise in parts[-3::-2]:
            result = Operation("=>", (premise, result), at=premise.at)
        return result

    def relation(self, *parts: Any) -> Expression:
        return _left_to_right(*parts)

    equivalence = disjunction = conjunction = equality = sum = product = power = tower = relation

    def prefix(self, operator: Token, operand: Expression) -> Expression:
        return Operation(str(operator), (operand,), at=place(operator))

    def number(self, token: Token) -> Expression:
        at = place(token)
        if len(token) > _MAX_DIGITS or len(token.lower().partition("e")[2].lstrip("+-0")) > 3:
            raise at.error("this number is too long or too extreme; write a shorter one")
        if token.isdigit() and int(token) > MAX_INTEGER:
            raise at.error(f"integers end at 2^53; write {token}.0 if a double is meant")
        if math.isinf(float(token)):
            raise at.error("this number is too large for a double; write a smaller one")
        return numeral(token, at)

    def boolean(self, token: Token) -> Expression:
        return literal(token == "true", place(token))

    def name(self, token: Token) -> Name:
        return Name(str(token), at=place(token))

    def call(self, function: Token, *arguments: Expression) -> Expression:
        if function != "func":
            return Operation(str(function), spliced(function, arguments), at=place(function))
        first = arguments[0]
        if not isinstance(first, Name) or first.name not in FUNCTIONS:
            raise first.at.error(f"this is no function; func takes one of {', '.join(FUNCTIONS)} first")
        return Operation(first.name, arguments[1:], at=place(function))

    def constant(self, kind: Token | None, name: Token, value: Expression | None = None) -> Part:
        return model.Constant(str(name), str(kind or "int"), value, at=place(name))

    def old_constant(self, name: Token, value: Expression | None = None) -> Part:
        return model.Constant(str(name), "double", value, at=place(name))

    def formula(self, name: Token, value: Expression) -> Part:
        return model.Formula(str(name), value, at=place(name))

    def label(self, name: Token, value: Expression) -> Part:
        return model.Label(name.strip('"'), value, at=place(name))


@v_args(inline=True)
class ModelBuilder(ExpressionBuilder):
    """The callbacks for the rules of `model.lark`."""

    def model_type(self, word: Token) -> Part:
        kind = "mdp" if word in ("mdp", "nondeterministic", "imdp") else "smg" if word == "smg" else "dtmc"
        return model.ModelType(kind, at=place(word))

    def player(self, name: Token, *owned: model.Owned) -> Part:
        return model.Player(str(name), owned, at=place(name))

    def owned_module(self, name: Token) -> Part:
        return model.Owned(str(name), False, at=place(name))

    def owned_action(self, name: Token) -> Part:
        return model.Owned(str(name), True, at=place(name))

    def variable(self, name: Token, kind: Token, initial: Expression | None) -> Part:
        return model.VariableDeclaration(str(name), str(kind), None, initial, at=place(name))

    def bounded_variable(self, name: Token, low: Expression, high: Expression, initial: Any) -> Part:
        return model.VariableDeclaration(str(name), "int", (low, high), initial, at=place(name))

    def module(self, name: Token, *items: Part) -> Part:
        if rows := CURRENT_ROWS.get(None):
            rows.forget()
        variables = tuple(item for item in items if isinstance(item, model.VariableDeclaration))
        commands = tuple(item for item in items if isinstance(item, model.Command))
        return model.Module(str(name), variables, commands, at=place(name))

    def copy(self, name: Token, base: Token, *renamings: model.Renaming) -> Part:
        return model.ModuleCopy(str(name), Name(str(base), at=place(base)), renamings, at=place(name))

    def renaming(self, old: Token, new: Token) -> Part:
        return model.Renaming(str(old), str(new), at=place(old))

    def command(self, action: Name, guard: Expression, updates: tuple[model.Update, ...]) -> Part:
        return model.Command(action.name, guard, updates, at=action.at)

    def action(self, bracket: Token, name: Token | None) -> Name:
        return Name(str(name or ""), at=place(bracket))

    def certain_update(self, assignments: tuple[model.Assignment, ...]) -> tuple[Part, ...]:
        return (model.Update(literal(1), assignments),)

    def update(self, probability: Expression, assignments: tuple[model.Assignment, ...]) -> list[Part]:
        return [model.Update(probability, assignments, at=probability.at)]

    def interval_update(self, start: Token, low: Expression, high: Expression, assigned: Any) -> list[Part]:
        return [model.Update(low, assigned, upper=high, at=place(start))]

    def row(self, token: Token) -> list[model.Update]:
        return CURRENT_ROWS.get().updates(token.start_pos or 0, token.end_pos or 0)

    def updates(self, *rows: list[Part]) -> tuple[Part, ...]:
        return tuple(chain.from_iterable(rows))

    def assignments(self, *items: Part) -> tuple[Part, ...]:
        return items

    def assignment(self, primed: Token, value: Expression) -> Part:
        return model.Assignment(primed[:-1].strip(), value, at=place(primed))

    def rewards(self, keyword: Token, name: Token | None, *items: model.Reward) -> Part:
        return model.RewardStructure((name or "").strip('"'), items, at=place(keyword))

    def reward(self, action: Name | None, guard: Expression, value: Expression) -> Part:
        return model.Reward(action.name if action else None, guard, value, at=(action or guard).at)

    def observable(self, name: Token, value: Expression) -> Part:
        return model.Observable(name.strip('"'), value, at=place(name))

    def observables(self, keyword: Token, _: object) -> Part:
        return model.Observable("", None, at=place(keyword))

    def init(self, keyword: Token, condition: Expression) -> Part:
        return model.InitialStates(condition, at=place(keyword))

    def system(self, keyword: Token, process: model.Process) -> Part:
        return model.System(process, at=place(keyword))

    def parallel(self, left: model.Process, operator: Token, right: model.Process) -> Part:
        return model.Parallel(left, right, None if operator == "||" else (), at=place(operator))

    interleaved = parallel

    def restricted(self, left: model.Process, bar: Token, actions: Any, right: model.Process) -> Part:
        return model.Parallel(left, right, actions, at=place(bar))

    def hiding(self, process: model.Process, slash: Token, actions: tuple[Name, ...]) -> Part:
        hidden = tuple(model.Renaming(action.name, "", at=action.at) for action in actions)
        return model.Relabelled(process, hidden, at=place(slash))

    def relabelled(self, process: model.Process, brace: Token, *renamings: model.Renaming) -> Part:
        return model.Relabelled(process, renamings, at=place(brace))

    def names(self, *tokens: Token) -> tuple[Name, ...]:
        return tuple(Name(str(token), at=place(token)) for token in tokens)
