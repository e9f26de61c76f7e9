"""The answer to a whole property: its operators from the inside out, then filters and initial states."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from prism_safe.checking.measures import Checker
from prism_safe.checking.quantiles import quantiles
from prism_safe.checking.tradeoffs import trade_off
from prism_safe.language.queries import LeastBound, Measure
from prism_safe.language.semantics.evaluation import Array, States, evaluate
from prism_safe.language.syntax.expressions import Expression, Name, Operation
from prism_safe.language.syntax.properties import Filter, Multi
from prism_safe.model.model import Valuation
from prism_safe.numerics.tolerances import CHECK_MARGIN
from prism_safe.support.arrays import Bools, Ints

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


@dataclass(frozen=True)
class Outcome:
    value: Value
    precision: float | None = None  # of a Pareto curve
    states: tuple[tuple[Valuation, Value], ...] | None = None  # that a filter prints


def answer(node: Expression, checker: Checker) -> Outcome:
    """The value of a resolved property."""
    space = checker.numeric.space
    match node:
        case Multi():
            if space.initials > 1:
                raise node.at.error("multi(...) needs one initial state; narrow the init block")
            measures = [measure for measure in node.objectives if isinstance(measure, Measure)]
            return Outcome(*trade_off(checker, [(item, _conditions(item, checker)) for item in measures]))
        case Filter(operator="range"):
            values = _selected(node, checker, exact=False)
            return Outcome((values.min().item(), values.max().item()))
        case Filter(operator="print" | "printall"):
            return _printed(node, checker)
    return Outcome(_initially(_values(node, checker, space.table['"init"'], exact=False), checker))


def _printed(node: Filter, checker: Checker) -> Outcome:
    """As in PRISM, print leaves out 0 and false, and the value is that of the operand alone."""
    space = checker.numeric.space
    chosen = _values(node.states, checker, np.ones(space.mdp.states, bool), exact=False)
    values = _values(node.operand, checker, chosen | space.table['"init"'], exact=False)
    rows = _in_order(
        np.flatnonzero(chosen if node.operator == "printall" else chosen & (values != 0)), checker
    )
    states = []
    for row in rows.tolist():
        checker.deadline.check()
        states.append(({name: own[row].item() for name, own in space.variables.items()}, values[row].item()))
    return Outcome(_initially(values, checker), states=tuple(states))


def _initially(values: Array, checker: Checker) -> Value:
    """As in PRISM, a condition must hold in all initial states, and a number that differs is a range."""
    values = values[: checker.numeric.space.initials]
    low, high = values.min().item(), values.max().item()
    return (
        low
        if values.dtype == bool or len(values) == 1 or np.isclose(low, high, CHECK_MARGIN / 10, 0)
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
        if not isinstance(part, Measure | LeastBound | Filter):
            return part
        if (name := f"#{id(part)} {exact}") not in table:
            table[name] = _column(part, checker, wanted, exact)
        return Name(name, type=part.type)

    expression = plain(node, exact)
    values = evaluate(expression, States(table, np.flatnonzero(wanted)))
    everywhere = np.zeros(len(wanted), values.dtype)
    everywhere[wanted] = values
    return everywhere


def _column(node: Measure | LeastBound | Filter, checker: Checker, wanted: Bools, exact: bool) -> Array:
    if isinstance(node, Filter):
        values = _selected(node, checker, exact)
        return np.full(len(wanted), _REDUCTIONS[node.operator](values))  # type: ignore[operator]
    if isinstance(node, LeastBound):
        return quantiles(checker, node, _conditions(node.measure, checker), wanted)
    if node.relation:
        return checker.truths(node, _conditions(node, checker), wanted)
    return checker.values(node, _conditions(node, checker), wanted, exact)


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
    if node.operator == "first":
        rows = _in_order(rows, checker)[:1]
        chosen = np.arange(len(chosen)) == rows[0]
    return _values(node.operand, checker, chosen, exact)[rows]


def _in_order(rows: Ints, checker: Checker) -> Ints:
    """PRISM orders states by their values."""
    columns = [column[rows] for column in checker.numeric.space.variables.values()]
    return rows[np.lexsort(columns[::-1])] if columns else rows
