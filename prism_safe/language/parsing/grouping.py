"""Adds the parentheses that PRISM wants round a temporal operator, where there is one way to put them.

`a => F b` and `!F a` have one reading. `F a & F b` has two, and stays a syntax error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from lark import Token

_CONNECTIVES = ("AND", "OR", "IMPLIES", "IFF")
_TEMPORAL = ("UNARY_TEMPORAL", "BINARY_TEMPORAL")


@dataclass
class _Level:
    """The state of the scan inside one pair of brackets."""

    temporal: bool = False  # a temporal operator has come
    ambiguous: bool = False  # a connective has come after a temporal operator
    added: int = 0  # parentheses that were opened here, and have to be closed


def grouped(tokens: list[Token]) -> Iterator[Token]:
    """Yield the marked tokens, with parentheses round each F, G or X that is the last operand of a connective."""
    levels = [_Level()]
    for index, token in enumerate(tokens):
        level = levels[-1]
        if token in ("(", "["):
            levels.append(_Level())
        elif token in (")", "]") and len(levels) > 1:
            yield from [token.update("RPAR", ")")] * levels.pop().added
        elif token.type in _CONNECTIVES:
            level.ambiguous = level.temporal
        elif token.type in _TEMPORAL:
            follows = index > 0 and tokens[index - 1].type in (*_CONNECTIVES, "NOT")
            if follows and len(levels) > 1 and not level.ambiguous and _is_last(tokens, index):
                level.added += 1
                yield token.update("LPAR", "(")
            level.temporal = True
        yield token


def _is_last(tokens: list[Token], start: int) -> bool:
    """Return whether no binary operator of logic comes between the token at `start` and the closing bracket."""
    depth = 0
    for index in range(start, len(tokens)):
        token = tokens[index]
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if depth < 0:
            return True
        if depth == 0 and token.type in (*_CONNECTIVES, "BINARY_TEMPORAL", "GIVEN", "QUESTION"):
            break
    return False
