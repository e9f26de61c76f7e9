"""An expression as text for people, with the names that they wrote."""

from __future__ import annotations

from collections.abc import Collection

from prism_safe.language.syntax.expressions import (
    FUNCTIONS,
    Expression,
    LabelReference,
    Literal,
    Name,
    Operation,
)
from prism_safe.language.syntax.properties import Temporal

_LOGICAL = ("&", "|", "=>", "<=>")
_ARITHMETIC = ("+", "-", "*", "/")
_RELATIONS = ("=", "!=", "<", "<=", ">", ">=")


def shown(part: Expression, bounded: Collection[int] = ()) -> str:
    """Return the text of an expression. Each temporal operator whose `id` is among `bounded` gets the bound <=k."""
    texts = []
    for child in part.children:
        text = shown(child, bounded)
        texts.append(f"({text})" if _needs_parentheses(child, part) else text)
    match part:
        case Literal():
            return str(part.value).lower()
        case Name():
            return part.name
        case LabelReference():
            return f'"{part.name}"'
        case Temporal():
            return " ".join([*texts[:-1], part.operator + _steps(part, id(part) in bounded), *texts[-1:]])
        case Operation(operator=operator) if operator in FUNCTIONS:
            return f"{operator}({', '.join(texts)})"
        case Operation(operator="?"):
            cases = zip(texts[:-1:2], texts[1::2], strict=True)
            return "".join(f"{condition} ? {value} : " for condition, value in cases) + texts[-1]
        case Operation(operator=operator) if len(texts) == 1:
            return operator + texts[0]
        case Operation(operator=operator):
            return (f" {operator} " if operator in _LOGICAL else operator).join(texts).replace("+-", "-")
    return "..."


def _steps(path: Temporal, is_bounded: bool) -> str:
    """Return the step bounds of an operator, and a last step k if it `is_bounded`."""
    bounds = [(bound.relation, shown(bound.value)) for bound in path.steps] + [("<=", "k")] * is_bounded
    if [relation for relation, _ in bounds] == [">=", "<="]:
        return f"[{bounds[0][1]},{bounds[1][1]}]"
    return ",".join(relation + value for relation, value in bounds)


def _needs_parentheses(child: Expression, parent: Expression) -> bool:
    if not isinstance(child, Operation):
        return isinstance(child, Temporal)
    outer = parent.operator if isinstance(parent, Operation) else None
    if outer in FUNCTIONS or child.operator in FUNCTIONS or child.operator == "-":
        return False
    if child.operator in ("!", *_RELATIONS):
        return outer is not None and outer not in _LOGICAL
    return not (child.operator in _ARITHMETIC and outer in _RELATIONS)
