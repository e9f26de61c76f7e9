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
    """The value of a property, with what a Pareto curve or a printing filter adds to it."""

    value: Value
    precision: float | None = None  # the precision of a Pareto curve's points
    states: tuple[tuple[Valuation, Value], ...] | None = None  # the states that a filter prints, with values


def answer(expression: Expression, checker: Checker) -> Outcome:
    """Return the outcome of a resolved property."""
    space = checker.numeric.space
    match expression:
        case Multi():
            if space.initials > 1:
                raise expression.at.error("multi(...) needs one initial state; narrow the init block")
            measures = [measure for measure in expression.objectives if isinstance(measure, Measure)]
            return Outcome(*trade_off(checker, [(item, _conditions(item, checker)) for item in measures]))
        case Filter(operator="range"):
            values = _selected(expression, checker, exact=False)
            return Outcome((values.min().item(), values.max().item()))
        case Filter(operator="print" | "printall"):
            return _printed(expression, checker)
    return Outcome(_initially(_values(expression, checker, space.table['"init"'], exact=False), checker))


def _printed(item: Filter, checker: Checker) -> Outcome:
    """Return the outcome of a print or printall filter.

    As in PRISM, print leaves out the states with 0 or false, and the value is that of the operand alone.
    """
    space = checker.numeric.space
    chosen = _satisfying(item.states, checker)
    values = _values(item.operand, checker, chosen | space.table['"init"'], exact=False)
    shown = chosen if item.operator == "printall" else chosen & (values != 0)
    states = []
    for row in checker.deadline.during(_in_order(np.flatnonzero(shown), checker).tolist()):
        states.append(({name: own[row].item() for name, own in space.variables.items()}, values[row].item()))
    return Outcome(_initially(values, checker), states=tuple(states))


def _initially(values: Array, checker: Checker) -> Value:
    """Return the one value that stands for all initial states.

    As in PRISM, a condition must hold in all of them, and a number that differs between them gives a range.
    """
    values = values[: checker.numeric.space.initials]
    low, high = values.min().item(), values.max().item()
    is_single = values.dtype == bool or len(values) == 1 or np.isclose(low, high, CHECK_MARGIN / 10, 0)
    return low if is_single else (low, high)


def _values(expression: Expression, checker: Checker, wanted: Bools, exact: bool) -> Array:
    """Return an expression's value in each state. Only those in the `wanted` states are computed."""
    table = dict(checker.numeric.space.table)

    def plain(part: Expression, exact: bool) -> Expression:
        """Return the part with a new column of the table in place of each operator and filter."""
        if isinstance(part, Operation):
            exact = exact or part.operator not in _CONTINUOUS
            return replace(part, operands=tuple([plain(operand, exact) for operand in part.operands]))
        if not isinstance(part, Measure | LeastBound | Filter):
            return part
        if (name := f"#{id(part)} {exact}") not in table:
            table[name] = _column(part, checker, wanted, exact)
        return Name(name, type=part.type)

    values = evaluate(plain(expression, exact), States(table, np.flatnonzero(wanted)))
    everywhere = np.zeros(len(wanted), values.dtype)
    everywhere[wanted] = values
    return everywhere


def _column(part: Measure | LeastBound | Filter, checker: Checker, wanted: Bools, exact: bool) -> Array:
    """Return the value of one operator or filter in each state. It is right in the `wanted` states."""
    if isinstance(part, Filter):
        values = _selected(part, checker, exact)
        return np.full(len(wanted), _REDUCTIONS[part.operator](values))  # type: ignore[operator]
    if isinstance(part, LeastBound):
        return quantiles(checker, part, _conditions(part.measure, checker), wanted)
    if part.relation:
        return checker.truths(part, _conditions(part, checker), wanted)
    return checker.values(part, _conditions(part, checker), wanted, exact)


def _conditions(measure: Measure, checker: Checker) -> list[Bools]:
    return [_satisfying(condition, checker) for condition in measure.conditions]


def _satisfying(condition: Expression, checker: Checker) -> Bools:
    """Return the states in which a condition holds."""
    return _values(condition, checker, np.ones(checker.numeric.mdp.states, bool), exact=False)


def _selected(item: Filter, checker: Checker, exact: bool) -> Array:
    """Return the values that a filter reduces: those of its operand in the states that it selects."""
    chosen = _satisfying(item.states, checker)
    rows = np.flatnonzero(chosen)
    if len(rows) != 1 and item.operator == "state":
        raise item.at.error(
            f"{len(rows):,} states satisfy this filter; select exactly one, or use min or max"
        )
    if len(rows) == 0 and item.operator not in ("forall", "exists", "count", "sum"):
        raise item.at.error("no state satisfies this filter; widen its condition")
    if item.operator == "first":
        rows = _in_order(rows, checker)[:1]
        chosen = np.arange(len(chosen)) == rows[0]
    return _values(item.operand, checker, chosen, exact)[rows]


def _in_order(rows: Ints, checker: Checker) -> Ints:
    """Return the states sorted as PRISM sorts them, by the values of their variables."""
    columns = [column[rows] for column in checker.numeric.space.variables.values()]
    return rows[np.lexsort(columns[::-1])] if columns else rows
