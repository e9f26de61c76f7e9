"""Tells the operators of properties from names.

PRISM reserves P, R, F, G and others, but models written for Storm use them as names. A word that nothing
declares is an operator. A declared one is an operator only where a name would make no sense.
"""

from __future__ import annotations

import re
from collections.abc import Container
from itertools import pairwise

from lark import Token

DECLARING = {"const", "int", "double", "bool", "formula", "label"}
_DIRECTIONS = ("min", "max", "minmin", "minmax", "maxmin", "maxmax")  # the second word is nature's
_OPERATORS = {letter + end for letter in ("P", "R", "T", "S", "LRA") for end in ("", *_DIRECTIONS)}
_FUNCTIONS = ("multi", "filter", "quantile")
_ENDS_OF_OPERANDS = {"NAME", "NUMBER", "STRING", "TRUE", "FALSE", "RPAR", "RSQB"}
_STARTS_OF_OPERANDS = {
    "NAME",
    "NUMBER",
    "STRING",
    "TRUE",
    "FALSE",
    "LPAR",
    "NOT",
    "FUNCTION",
    "LSQB",
    "COALITION",
}
_COMPARISONS = {"<", "<=", ">", ">="}
_EDGE = Token("EDGE", "")  # stands for the neighbour that the first and the last token lack


def declared_in(tokens: list[Token]) -> set[str]:
    """Return the names that the tokens of a property file declare."""
    return {str(name) for word, name in pairwise(tokens) if word in DECLARING}


def starts_anew(before: Token, token: Token, after: Token, nested: bool) -> bool:
    """Return whether an unmarked token starts another item rather than continuing the one before.

    Inside brackets, which a faulty item may have left open, only a word that typically comes first does.
    """
    if token.line == before.end_line or before.type not in (*_ENDS_OF_OPERANDS, "STRAY", "RBRACE"):
        return False
    typical = token in (*_OPERATORS, *_FUNCTIONS, *DECLARING) or (token.type, after) == ("STRING", ":")
    typical |= token.type == "COALITION"
    return typical or (not nested and token.type in _STARTS_OF_OPERANDS and token != "[")


def split_temporal(tokens: list[Token], declared: Container[str]) -> list[Token]:
    """Return copies of the tokens, in which a word such as GF or XX is split into operators unless it is a name."""
    result = []
    for before, token, after in zip([_EDGE, *tokens], tokens, [*tokens[1:], _EDGE], strict=False):
        is_free = token.type == "NAME" and token not in declared and before not in DECLARING
        if is_free and re.fullmatch("[FGX]{2,}", token) and after.type in (*_STARTS_OF_OPERANDS, "LE", "LT"):
            for at, letter in enumerate(token, token.start_pos or 0):
                result.append(Token("NAME", letter, at, token.line, end_line=token.line, end_pos=at + 1))
        else:
            result.append(token.update())
    return result


def mark_keywords(tokens: list[Token], declared: Container[str]) -> None:
    """Give each name that is an operator, and each property's title, its own token type."""
    padded = [_EDGE, *tokens, _EDGE, _EDGE]
    _mark_bounds(tokens)
    depth = conditions = 0  # the open brackets, and the '?' that still wait for their ':'
    operator = ""  # the latest P, R, T, S or LRA
    for before, token, after, then in zip(padded, tokens, padded[2:], padded[3:], strict=False):
        depth += (token == "[") - (token == "]")
        if token == "?" and before != "=":
            conditions += 1
        elif token == ":" and conditions:
            conditions -= 1
        elif token.type == "STRING" and after == ":" and not conditions:
            token.type = "TITLE"
        elif token.type == "NAME" and before not in DECLARING:
            is_name = token in declared
            in_path = depth > 0 and before.type in _ENDS_OF_OPERANDS
            if in_path and _is_infix(token, after, then, is_name):
                token.type = "BINARY_TEMPORAL"
            else:
                token.type = _prefix(before, token, after, then, is_name, operator)
            operator = token if token.type == "OPERATOR" else operator


def _mark_bounds(tokens: list[Token]) -> None:
    """Mark the keywords in bounds such as ^{rew{"c"}<=5, steps<=9}, and the direction of a quantile."""
    braces = 0
    for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if braces or (before, token) == ("^", "{"):
            braces += (token == "{") - (token == "}")
        if token in ("rew", "reward") and after == "{" and (braces or before in ("F", "G", "U", "W", ",")):
            token.type = "REWARD"
        elif token in ("steps", "time") and braces == 1 and before in ("{", ","):
            token.type = "STEPS"
        elif (before, token) == ("quantile", "(") and after in ("min", "max"):
            after.type = "DIRECTION"


def _is_infix(token: Token, after: Token, then: Token, is_name: bool) -> bool:
    """Return whether a word after an operand is the operator U, W or R. `after` and `then` are the next tokens."""
    # An operand may also follow a step bound, as W does in `F<=5 W=1`, and R in `F<=5 R{"a"}<1 [...]`.
    if token not in ("U", "W", "R") or (token, after) == ("R", "{") or (after, then) == ("=", "?"):
        return False
    return not is_name or token == "U" or after == "{" or after.type in _STARTS_OF_OPERANDS


def _prefix(before: Token, token: Token, after: Token, then: Token, is_name: bool, operator: str) -> str:
    """Return the token type of a word that is no infix operator. `is_name` says whether the word is declared."""
    if token in _DIRECTIONS and (before.type == "OPERATOR" or (before == "}" and after != "}")):
        return "DIRECTION"
    accumulates = token in ("C", "I", "S", "LRA") or (token == "MP" and not is_name)
    if accumulates and before == "[" and operator[:1] in ("R", "T") and after != "(":
        return "ACCUMULATION"
    if token in _OPERATORS:
        asks = after == "{" or (after in _DIRECTIONS and then != "(") or (after, then) == ("=", "?")
        starts_property = before.type in ("EDGE", "RSQB") or before in (";", ":", ",", "(")
        compares = after in _COMPARISONS and (not is_name or (starts_property and token in ("P", "R")))
        return "OPERATOR" if asks or compares or before.type == "COALITION" else "NAME"
    governs = after.type in _STARTS_OF_OPERANDS and before not in (*_COMPARISONS, "=")  # not the X of F<=X y
    if token in ("F", "G", "X") and (not is_name or before == "[" or after == "{" or governs):
        return "UNARY_TEMPORAL"
    if token in ("A", "E") and after == "[" and not is_name:
        return "QUANTIFIER"
    if token in _FUNCTIONS and after == "(":
        return token.upper()
    return "NAME"
