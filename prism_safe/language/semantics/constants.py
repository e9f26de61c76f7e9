"""Values that the user gives to constants from outside the files."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np

from prism_safe.language.parsing.property_parser import parse_expression
from prism_safe.language.semantics.rationals import exact_value
from prism_safe.language.semantics.scope import Scope
from prism_safe.language.syntax.declarations import Constant, File
from prism_safe.language.syntax.expressions import MAX_INTEGER, Literal, literal
from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, option, suggestion

Constants = Mapping[str, object] | str | None
# A comma outside parentheses, a semicolon, or a space between a value and the next NAME=.
_SEPARATOR = re.compile(r",(?![^(]*\))|;|(?<=[\w)])\s+(?=[A-Za-z_]\w*\s*=)")


def split_constants(constants: Constants) -> dict[str, object]:
    """Return the value for each name, from a mapping or from a text such as "N=5, p=1/2"."""
    if constants is None or isinstance(constants, Mapping):
        return dict(constants or {})
    if not isinstance(constants, str):
        raise Error(f'constants must be a mapping or a text such as "N=5,p=0.1", not {constants!r}')
    values: dict[str, object] = {}
    for part in _SEPARATOR.split(constants):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not part.strip():
            continue
        if not (equals and name and value):
            raise _option_error(f"cannot read {part.strip()!r}; write NAME=VALUE, as in N=5,p=0.1")
        if values.setdefault(name, value) != value:
            raise _option_error(f"{name} is given as both {values[name]} and {value}; give one value")
    return values


def check_names(values: Mapping[str, object], files: Iterable[File]) -> None:
    """Refuse a value for something that is no constant of these files."""
    known = [constant.name for file in files for constant in file.all(Constant)]
    for name in values:
        if name not in known:
            remedy = suggestion(str(name), known, f"the constants are: {listing(known)}")
            raise _option_error(f"there is no constant '{name}'; {remedy}")


def with_values(file: File, values: Mapping[str, object]) -> File:
    """Return the file with the given values for its constants, in place of any that it has."""
    items = (
        replace(item, value=_literal(item, values[item.name]))
        if isinstance(item, Constant) and item.name in values
        else item
        for item in file.items
    )
    return replace(file, items=tuple(items))


def _literal(constant: Constant, given: object) -> Literal:
    """Return a given value as a literal that suits the constant's type, or raise an error."""
    value = _read(constant, given)
    if value and constant.type == "int" and value.exact is not None and value.exact.denominator == 1:
        value = literal(int(value.exact)) if abs(value.exact) < MAX_INTEGER else None
    if value is None or value.type not in (constant.type, "int" if constant.type == "double" else ""):
        wanted = {"int": "an integer below 2^53", "double": "a finite number", "bool": "true or false"}
        raise constant.at.error(
            f"the {constant.type} constant {constant.name} cannot be {given}; give {wanted[constant.type]}"
        )
    return replace(value, at=constant.at)


def _read(constant: Constant, given: object) -> Literal | None:
    """Return a text or a Python value as a literal, or None if it is neither a truth value nor a finite number."""
    if isinstance(given, str):
        return _parsed(constant, given)
    if isinstance(given, bool | np.bool_):
        return literal(bool(given))
    if isinstance(given, float | np.floating | Decimal):
        # Through the text, so that a float32's 0.1 is 1/10 too.
        return literal(Fraction(str(given))) if math.isfinite(given) else None
    if isinstance(given, int | np.integer | Fraction):
        exact = given if isinstance(given, Fraction) else Fraction(int(given))
        return literal(exact) if abs(exact) < 10**308 else None
    return None


def _parsed(constant: Constant, text: str) -> Literal | None:
    text = text.strip().removeprefix("+")
    if text.lower() in ("true", "false"):
        return literal(text.lower() == "true")
    if re.fullmatch(r"[^?]*:.*", text):
        raise _option_error(f"{constant.name}={text} is a range; give one value, or use the sweep command")
    if ".." in text:
        raise _option_error(f"cannot read {constant.name}={text}; give one value, or for sweep FIRST:LAST")
    value = Scope(()).resolve(parse_expression(Source(f"{option('constants')} {constant.name}", text)))
    return value if isinstance(value, Literal) and exact_value(value) is not None else None


def _option_error(message: str) -> Error:
    return Error(f"{option('constants')}: {message}")
