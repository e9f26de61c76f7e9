"""Random well-typed expressions, their text by PRISM's precedences, and their value in plain Python."""

import math
import operator
from functools import reduce

from prism_safe.language.syntax.expressions import FUNCTIONS, Literal, Name, Operation, literal, spliced

_LEVELS = "?, =>, <=>, |, &, !, = !=, < <= > >=, +, * /, ^, -"
_LEVEL = {symbol: level for level, symbols in enumerate(_LEVELS.split(",")) for symbol in symbols.split()}
# Operands are Booleans, integers, doubles, small exponents, positive integers and powers of two (q).
_SHAPES = {
    "bool": "! b, & b b, | b b b, => b b, <=> b b, = b b, = i i, != i d, < d i, <= i i, > i d, >= d d, "
    "? b b b",
    "int": "- i, + i i, + i i i, * i i, ^ i e, pow i e, mod i p, min i i, max i i i, floor d, ceil d, "
    "round d, ? b i i, ? b i b i i",
    "double": "- d, + d i, * d d, / i q, / d q, min d i, max i d, pow d e, ? b d i",
}


def random_expression(random, kind, depth):
    """Over the integers x and y and the Boolean b. Doubles are short binary fractions, so nothing rounds."""
    if depth == 0 or random.random() < 0.1:
        leaves = {
            "bool": [Name("b"), Name("b"), literal(True), literal(False)],
            "int": [Name("x"), Name("y"), literal(random.randrange(4))],
            "double": [literal(random.randrange(8) / 4), Operation("/", (Name("x"), literal(2)))],
        }
        return random.choice(leaves[kind])
    symbol, *letters = random.choice(_SHAPES[kind].split(",")).split()
    return Operation(symbol, spliced(symbol, [_operand(random, letter, depth - 1) for letter in letters]))


def _operand(random, letter, depth):
    if letter == "e":
        return literal(random.randrange(3))
    if letter == "q":
        return literal(random.choice([1, 2, 4]))
    if letter == "p":
        return random.choice([literal(random.randint(1, 4)), Operation("max", (Name("y"), literal(1)))])
    return random_expression(random, {"b": "bool", "i": "int", "d": "double"}[letter], depth)


def printed(node, least=0):
    """With no parenthesis that PRISM's grammar does not need."""
    if isinstance(node, Literal):
        return str(node.value).lower()
    if isinstance(node, Name):
        return node.name
    symbol, operands = node.operator, node.operands
    if symbol in FUNCTIONS:
        return f"{symbol}({', '.join(map(printed, operands))})"
    level = _LEVEL[symbol]
    if symbol in ("!", "-"):
        text = symbol + printed(operands[0], level)
    elif symbol == "?":
        parts = [printed(operand, level + 1) for operand in operands]
        text = "".join(f"{c} ? {v} : " for c, v in zip(parts[:-1:2], parts[1::2], strict=True)) + parts[-1]
    else:
        loose = len(operands) - 1 if symbol in ("=>", "^") else 0
        parts = [printed(operand, level + (index != loose)) for index, operand in enumerate(operands)]
        text = f" {symbol} ".join(parts)
    return f"({text})" if level < least else text


_PYTHON = {
    "!": operator.not_,
    "-": operator.neg,
    "&": lambda *values: all(values),
    "|": lambda *values: any(values),
    "=>": lambda premise, conclusion: conclusion or not premise,
    "<=>": operator.eq,
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "+": lambda *values: sum(values),
    "*": lambda *values: reduce(operator.mul, values),
    "/": operator.truediv,
    "^": operator.pow,
    "pow": operator.pow,
    "mod": operator.mod,
    "min": min,
    "max": max,
    "floor": math.floor,
    "ceil": math.ceil,
    "round": lambda value: math.floor(value + 0.5),
    "?": lambda *parts: next((v for c, v in zip(parts[:-1:2], parts[1::2], strict=True) if c), parts[-1]),
}


def python_value(node, state):
    if isinstance(node, Literal):
        return node.value
    if isinstance(node, Name):
        return state[node.name]
    return _PYTHON[node.operator](*[python_value(operand, state) for operand in node.operands])
