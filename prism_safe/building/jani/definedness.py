"""The condition under which an expression has a value. Storm computes on without one, or crashes."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from prism_safe.language.semantics.operators import operation
from prism_safe.language.syntax.expressions import Expression, Operation, literal
from prism_safe.language.syntax.source import Place

TRUE, FALSE = literal(True), literal(False)


def defined(node: Expression, operators: Collection[str]) -> Expression:
    """Return the condition under which these operators have a value wherever a resolved expression needs one.

    "mod" and "/" have none for a divisor of 0, and "pow" has none for integers with a negative exponent.
    """
    if not isinstance(node, Operation):
        return TRUE
    at, operands = node.at, node.operands
    own = [defined(operand, operators) for operand in operands]
    if node.operator in operators and (node.operator != "pow" or node.type == "int"):
        own.append(operation(">=" if node.operator == "pow" else "!=", [operands[1], literal(0)], at))
    if all(one == TRUE for one in own):
        return TRUE
    result = own[-1]
    if node.operator == "?":
        for index in reversed(range(0, len(operands) - 1, 2)):
            result = all_of([own[index], operation("?", [operands[index], own[index + 1], result], at)], at)
    elif node.operator in ("&", "|", "=>"):
        for operand, first in zip(operands[-2::-1], own[-2::-1], strict=True):
            result = all_of(
                [first, operation("|" if node.operator == "|" else "=>", [operand, result], at)], at
            )
    else:
        result = all_of(own, at)
    return result


def all_of(conditions: Iterable[Expression], at: Place) -> Expression:
    """Return the conjunction of some resolved conditions, without those that are constant."""
    left = [one for one in conditions if one != TRUE]
    if FALSE in left:
        return FALSE
    return operation("&", left, at) if len(left) > 1 else left[0] if left else TRUE
