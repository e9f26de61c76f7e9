"""PRISM's typing rules, and the folding of constant operations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from operator import add, mul, truediv

from prism_safe.language.semantics.evaluation import Fault, evaluate, no_variables
from prism_safe.language.semantics.rationals import EXACT_FUNCTIONS, UNDEFINED, Rationals, exact_value
from prism_safe.language.syntax.expressions import (
    MAX_INTEGER,
    Expression,
    Literal,
    Operation,
    literal,
    spliced,
)
from prism_safe.language.syntax.source import Place

_SYNONYMS = {"^": "pow", "%": "mod"}
_ARITHMETIC = {"+": add, "*": mul, "/": truediv}
_ARITY = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
_KEEPING_INTEGERS = ("+", "-", "*", "min", "max", "pow", "?")
_DESCRIPTIONS = {"bool": "a Boolean", "int": "an integer", "double": "a double"}


def operation(operator: str, operands: Sequence[Expression], at: Place) -> Expression:
    """Return the typed operation on typed operands, or its value if they are constant."""
    operator = _SYNONYMS.get(operator, operator)
    if not operands or len(operands) != _ARITY.get(operator, len(operands)):
        wanted = "two arguments" if _ARITY.get(operator) == 2 else "one argument"
        raise at.error(f"{operator} is given {len(operands)} argument(s); it takes {wanted}")
    if operator == "mod":
        operands = [_as_integer(operand) for operand in operands]
    typed = Operation(operator, spliced(operator, operands), type=_type(operator, operands), at=at)
    if not all(isinstance(operand, Literal) for operand in operands):
        return typed
    try:
        value = fold(typed)
    except Fault:
        return typed  # such as mod(1, 0), which is harmless in a command that is never enabled
    if value.exact is None or value.exact.denominator != 1 or operator not in (*_KEEPING_INTEGERS, "/"):
        return value
    is_whole = all(one.type != "double" or getattr(one, "is_whole", False) for one in operands)
    return replace(value, is_whole=True) if is_whole else value


def _as_integer(number: Expression) -> Expression:
    """Return the expression as an integer if only constant divisions without a remainder make it a double."""
    if isinstance(number, Literal) and number.is_whole and abs(number.value) < MAX_INTEGER:
        return literal(int(number.exact or 0), number.at)
    if isinstance(number, Operation) and number.type == "double" and number.operator in _KEEPING_INTEGERS:
        whole = operation(number.operator, [_as_integer(operand) for operand in number.operands], number.at)
        return whole if whole.type == "int" else number
    return number


def expect(expression: Expression, wanted: str, role: str) -> Expression:
    """Return the expression if it has the wanted type, or raise an error that calls it `role`.

    An integer will do for a double.
    """
    expression = _as_integer(expression) if wanted == "int" else expression
    if expression.type == wanted or (wanted, expression.type) == ("double", "int"):
        return expression
    remedy = {
        "bool": "compare it with something, as in x>0",
        "int": "round it with floor(...) or ceil(...), since / gives one unless constants divide evenly",
    }.get(wanted if expression.type != "bool" else "", "turn it into a number, as in (b ? 1 : 0)")
    needed = "a number" if wanted == "double" else _DESCRIPTIONS[wanted]
    found = _DESCRIPTIONS[expression.type]
    raise expression.at.error(f"{role} must be {needed}, but this is {found}; {remedy}")


def _type(operator: str, operands: Sequence[Expression]) -> str:
    """Check the types of the operands, and return that of the result."""
    role = f"an operand of '{operator}'"
    if operator == "?":
        for condition in operands[:-1:2]:
            expect(condition, "bool", "the condition before '?'")
        return _common([*operands[1::2], operands[-1]], "each case of '? :'")
    if operator in ("=", "!="):
        _common(operands, f"each side of '{operator}'")
        return "bool"
    wanted = "bool" if operator in ("!", "&", "|", "=>", "<=>") else "int" if operator == "mod" else "double"
    for operand in operands:
        expect(operand, wanted, role)
    if wanted == "bool" or operator in ("<", "<=", ">", ">="):
        return "bool"
    if operator in ("floor", "ceil", "round"):
        return "int"
    return "double" if operator in ("/", "log") else _common(operands, role)


def _common(operands: Sequence[Expression], role: str) -> str:
    """Return the common type of the operands, which must be all Booleans or all numbers, as the first one is."""
    for operand in operands:
        expect(operand, "bool" if operands[0].type == "bool" else "double", f"like the first, {role}")
    return "double" if any(operand.type == "double" for operand in operands) else operands[0].type


def _fold_arithmetic(constant: Expression) -> Literal | None:
    """Fold the likes of 3/17 and 0.9*p without arrays, since tables have thousands. Return None for anything else."""
    match constant:
        case Operation(type="double", operator="+" | "*" | "/", operands=(Literal() as a, Literal() as b)):
            left, right = exact_value(a), exact_value(b)
            if left is None or not right or not b.value:
                return None
            if exact := EXACT_FUNCTIONS[constant.operator](left, right):
                value = _ARITHMETIC[constant.operator](float(a.value), float(b.value))
                return Literal(value, exact, type="double", at=constant.at)
    return None


def fold(constant: Expression) -> Literal:
    """Return the value of an expression without variables, or raise a `Fault` if it has none."""
    if simple := _fold_arithmetic(constant):
        return simple
    value = evaluate(constant, no_variables())[0].item()
    if constant.type != "double":
        return literal(value, constant.at)
    rationals = Rationals()
    code = rationals.evaluate(constant, no_variables())[0]
    exact = None if code == UNDEFINED else rationals.values[code]
    return Literal(float(value), exact, type="double", at=constant.at)
