"""The value of a resolved expression in many states at once, computed as PRISM computes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_safe.language.syntax.expressions import (
    MAX_INTEGER,
    Expression,
    LabelReference,
    Literal,
    Name,
    Operation,
)
from prism_safe.language.syntax.source import NOWHERE, Place
from prism_safe.support.errors import Error

Array = NDArray[Any]

_DTYPES = {"bool": np.bool_, "int": np.int64, "double": np.float64}


class Fault(Error):
    """An error that occurs in one state.

    `state` is that state's row in its table. `finding` is the message without its place: cause, state and remedy.
    """

    def __init__(self, message: str, state: int = 0, at: Place = NOWHERE, finding: str = "") -> None:
        super().__init__(message)
        self.state, self.at, self.finding = state, at, finding

    def moved(self, at: Place) -> Fault:
        """Return this fault as reported at another place."""
        return Fault(at.report(self.finding), self.state, at, self.finding)


class States:
    """A set of states, as rows of a table with a column for each variable and for each built-in label in quotes."""

    def __init__(self, table: Mapping[str, Array], rows: Array) -> None:
        self.table, self.rows = table, rows
        self._columns: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            column = self.table[name][self.rows]
            self._columns[name] = column.astype(np.int64, copy=False) if column.dtype.kind == "i" else column
        return self._columns[name]

    def select(self, positions: Array) -> States:
        """Return the states at some ascending positions."""
        return self if len(positions) == len(self) else States(self.table, self.rows[positions])

    def describe(self, position: int) -> str:
        """Return the state at a position as text, such as `(x=1, done=false)`."""
        row = self.rows[position]
        pairs = (f"{name}={column[row]}" for name, column in self.table.items() if name.isidentifier())
        return f"({', '.join(pairs)})".replace("=True", "=true").replace("=False", "=false")

    def fault(self, position: int, at: Place, cause: str, remedy: str) -> Fault:
        """Return the `Fault` for something that is wrong in the state at a position."""
        state = f" in state {self.describe(position)}" if self.table else ""
        finding = f"{cause}{state}; {remedy}"
        return Fault(at.report(finding), int(self.rows[position]), at, finding)


def no_variables() -> States:
    """Return the one state in which constant expressions are evaluated."""
    return States({}, np.zeros(1, np.int64))


def evaluate(expression: Expression, states: States) -> Array:
    """Return the expression's value in each state, or raise a `Fault` for a state in which it has none.

    The result must not be written to.
    """
    if len(states) == 0:
        return np.zeros(0, _DTYPES[expression.type])
    with np.errstate(all="ignore"):
        values = _value(expression, states, np.True_)
    return values if np.ndim(values) else np.full(len(states), values)


def _value(expression: Expression, states: States, needed: Any) -> Any:
    """Return the values as an array or a scalar. They are right, and faults are raised, only where `needed` holds."""
    match expression:
        case Name(name=name):
            return states[name]
        case Literal(value=value):
            return _DTYPES[expression.type](value)
        case LabelReference(name=name):
            return states[f'"{name}"']
        case Operation(operator="&" | "|" | "=>"):
            return _connective(expression, states, needed)
        case Operation(operator="?"):
            return _conditional(expression, states, needed)
        case Operation(operator=operator, operands=operands):
            values = [_value(operand, states, needed) for operand in operands]
            if expression.type == "int" and operator not in ("-", "min", "max"):
                return _integer(expression, values, states, needed)
            return _apply(operator, values)
    raise expression.at.error("only a property can have this operator; use a condition on the variables")


def _connective(operation: Operation, states: States, needed: Any) -> Any:
    """Evaluate &, | or => with a short circuit: an operand is needed only where those before it do not decide."""
    undecided = needed
    for index, operand in enumerate(operation.operands):
        value = _value(operand, states, undecided)
        continues_if_true = operation.operator == "&" or (operation.operator == "=>" and index == 0)
        undecided = undecided & (value if continues_if_true else ~value)
        if not undecided.any():
            break
    return undecided if operation.operator == "&" else ~undecided


def _conditional(operation: Operation, states: States, needed: Any) -> Any:
    result = _DTYPES[operation.type](0)
    for condition, value in zip(operation.operands[:-1:2], operation.operands[1::2], strict=True):
        taken = needed & _value(condition, states, needed)
        if taken.any():
            result = np.where(taken, _value(value, states, taken), result)
            needed = needed & ~taken
    return np.where(needed, _value(operation.operands[-1], states, needed), result)


def _integer(operation: Operation, values: list[Any], states: States, needed: Any) -> Any:
    """Apply an operator with an integer result, and raise a `Fault` where a needed result is undefined or too large."""

    def refuse(wrong: Any, cause: str, remedy: str) -> None:
        if (wrong := wrong & needed).any():
            raise states.fault(int(np.argmax(wrong)), operation.at, cause, remedy)

    if operation.operator == "mod":
        refuse(values[1] <= 0, "the divisor of mod is not positive", "exclude that case with a guard")
        return values[0] % np.maximum(values[1], 1)
    if operation.operator == "pow":
        refuse(values[1] < 0, "an integer has a negative exponent", "write the base as a double, like 2.0")
    # Products are formed as doubles, where overflow shows, and are exact below the limit.
    first = values[0] if operation.operator == "+" and len(values) < 512 else values[0].astype(np.float64)
    result = _apply(operation.operator, [first, *values[1:]])
    refuse(~(np.abs(result) < MAX_INTEGER), "this is no integer below 2^53", "keep it finite and smaller")
    return result.astype(np.int64, copy=False)


def _apply(operator: str, values: list[Any]) -> Any:
    function = _FUNCTIONS[operator]
    return function(values[0]) if operator in _UNARY else reduce(function, values)


def _round(value: Any) -> Any:
    below = np.floor(value)
    return below + (value - below >= 0.5)


def power(base: float, exponent: float) -> float:
    """Return a power of doubles, which is infinite or NaN where it has no finite value."""
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        with np.errstate(all="ignore"):
            return float(np.power(base, exponent))


def logarithm(value: float, base: float) -> float:
    """Return a logarithm as the quotient of natural ones. As in PRISM, floor(log(1000, 10)) is then 2."""
    above, below = (math.log(x) if x > 0 else -math.inf if x == 0 else math.nan for x in (value, base))
    with np.errstate(all="ignore"):
        return float(np.float64(above) / below)


def _pointwise(function: Callable[[float, float], float]) -> Callable[[Any, Any], Any]:
    """Return a version of the function for arrays, which calls it once for each distinct pair of operands.

    numpy's vectorised pow and log will not do, since their last bit differs from one processor to the next.
    """

    def apply(left: Any, right: Any) -> Any:
        pairs = np.empty(np.broadcast(left, right).shape, np.complex128)
        pairs.real, pairs.imag = left, right
        distinct, inverse = np.unique(pairs, return_inverse=True, equal_nan=False)
        results = np.array([function(pair.real, pair.imag) for pair in distinct.tolist()], np.float64)
        return results[inverse].reshape(pairs.shape)

    return apply


_UNARY = ("!", "-", "floor", "ceil", "round")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "!": np.logical_not,
    "-": np.negative,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": _round,
    "<=>": np.equal,
    "=": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "+": np.add,
    "*": lambda left, right: np.multiply(left, right, dtype=np.float64),
    "/": np.true_divide,
    "min": np.minimum,
    "max": np.maximum,
    "pow": _pointwise(power),
    "log": _pointwise(logarithm),
}
