"""The answer to a whole property: its operators from the inside out, then filters and initial states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from prism_safe.language.evaluation import Array, States, evaluate
from prism_safe.language.expressions import Expression, Name, Operation
from prism_safe.language.properties import Filter, Multi
from prism_safe.language.queries import Measure
from prism_safe.mdp.arrays import Bools
from prism_safe.storm.measures import MARGIN, Checker
from prism_safe.storm.tradeoffs import trade_off

Value = bool | int | float | tuple

_CONTINUOUS = ("+", "-", "*", "/", "min", "max")  # a small error in an operand stays small
_REDUCTIONS = {
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "avg": np.mean,
    "count": np.count_nonzero,
    "forall": np.all,
    "exists": np.any,
    "state": lambda values: values[0],
    "first": lambda values: values[0],
}


def answer(node: Expression, checker: Checker) -> Value:
    """The value of a resolved property.

    With several initial states, as in PRISM, a condition must hold in all, and a number that differs between
    them is given as its range.
    """
    space = checker.numeric.space
    if isinstance(node, Multi):
        if space.initials > 1:
            raise node.at.error("multi(...) needs one initial state; narrow the init block")
        measures = [measure for measure in node.objectives if isinstance(measure, Measure)]
        return trade_off(checker, [(measure, _conditions(measure, checker)) for measure in measures])
    if isinstance(node, Filter) and node.operator == "range":
        values = _selected(node, checker, exact=False)
        return values.min().item(), values.max().item()
    values = _values(node, checker, space.table['"init"'], exact=False)[: space.initials]
    low, high = values.min().item(), values.max().item()
    return (
        low
        if node.type == "bool" or space.initials == 1 or np.isclose(low, high, MARGIN / 10, 0)
        else (low, high)
    )


def _values(node: Expression, checker: Checker, wanted: Bools, exact: bool) -> Array:
    """A value for each state, which is right in the `wanted` ones."""
    table = dict(checker.numeric.space.table)

    def plain(part: Expression, exact: bool) -> Expression:
        """The part with a new column of the table in place of each operator and filter."""
        if isinstance(part, Operation):
            exact = exact or part.operator not in _CONTINUOUS
            return replace(part, operands=tuple([plain(operand, exact) for operand in part.operands]))
        if not isinstance(part, Measure | Filter):
            return part
        if (name := f"#{id(part)} {exact}") not in table:
            table[name] = _column(part, checker, wanted, exact)
        return Name(name, type=part.type)

    expression = plain(node, exact)
    values = evaluate(expression, States(table, np.flatnonzero(wanted)))
    everywhere = np.zeros(len(wanted), values.dtype)
    everywhere[wanted] = values
    return everywhere


def _column(node: Measure | Filter, checker: Checker, wanted: Bools, exact: bool) -> Array:
    if isinstance(node, Filter):
        values = _selected(node, checker, exact)
        return np.full(len(wanted), _REDUCTIONS[node.operator](values))  # type: ignore[operator]
    conditions = _conditions(node, checker)
    return (
        checker.truths(node, conditions, wanted) if node.relation else checker.values(node, conditions, exact)
    )


def _conditions(measure: Measure, checker: Checker) -> list[Bools]:
    everywhere = np.ones(checker.numeric.mdp.states, bool)
    return [_values(condition, checker, everywhere, exact=False) for condition in measure.conditions]


def _selected(node: Filter, checker: Checker, exact: bool) -> Array:
    """The values that a filter reduces."""
    space = checker.numeric.space
    chosen = _values(node.states, checker, np.ones(space.mdp.states, bool), exact=False)
    rows = np.flatnonzero(chosen)
    if len(rows) != 1 and node.operator == "state":
        raise node.at.error(
            f"{len(rows):,} states satisfy this filter; select exactly one, or use min or max"
        )
    if len(rows) == 0 and node.operator not in ("forall", "exists", "count", "sum"):
        raise node.at.error("no state satisfies this filter; widen its condition")
    if node.operator == "first" and space.variables:  # PRISM orders states by their values
        rows = rows[np.lexsort([column[rows] for column in reversed(list(space.variables.values()))])]
    return _values(node.operand, checker, chosen, exact)[rows]
