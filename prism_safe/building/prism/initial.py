"""The initial states of a program."""

from __future__ import annotations

import numpy as np

from prism_safe.building.prism.packing import column_type
from prism_safe.language.semantics.evaluation import Array, Fault, States, evaluate
from prism_safe.language.semantics.program import Program, Variable
from prism_safe.language.syntax.expressions import Expression, Literal, Name, Operation
from prism_safe.support.errors import LimitReached

MAX_CANDIDATES = 20_000_000  # the most valuations that are tried against the init block at a time
_MIRRORED = {"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def initial_states(program: Program) -> States:
    """Return the one state of the variables' initial values, or all states that satisfy the init block."""
    condition = program.initial
    if condition is None:
        return _states({v.name: np.array([v.initial], column_type(v)) for v in program.variables})
    states = _states({})
    for variable in program.variables:  # one at a time, dropping what can no longer satisfy the condition
        low, high = _range(condition, variable)
        count = max(0, high - low + 1)
        if len(states) * count > MAX_CANDIDATES:
            message = f"more than {MAX_CANDIDATES:,} states may be initial; restrict {variable.name} here"
            raise LimitReached(condition.at.report(message))
        table = {name: np.repeat(column, count) for name, column in states.table.items()}
        table[variable.name] = np.tile(np.arange(low, low + count).astype(column_type(variable)), len(states))
        possible = _possible(condition, _states(table))
        states = _states({name: column[possible] for name, column in table.items()})
    if len(states) == 0 or not evaluate(condition, states).all():
        raise condition.at.error("no state satisfies the init block; check it against the variables' ranges")
    return states


def _states(table: dict[str, Array]) -> States:
    return States(table, np.arange(len(next(iter(table.values()))) if table else 1))


def _possible(expression: Expression, states: States) -> Array:
    """Return the states in which a condition may hold, given only the variables that they have so far."""
    if all(part.name in states.table for part in expression.walk() if isinstance(part, Name)):
        return evaluate(expression, states)
    if not isinstance(expression, Operation) or expression.operator not in ("&", "|"):
        return np.ones(len(states), bool)
    undecided = np.ones(len(states), bool)
    for operand in expression.operands:
        # An operand that has a value only after an earlier one holds, as mod(1, x) after x>0, has to wait.
        try:
            undecided &= _possible(operand, states) == (expression.operator == "&")
        except Fault:
            undecided &= expression.operator == "&"
    return undecided if expression.operator == "&" else ~undecided


def _range(expression: Expression, variable: Variable) -> tuple[int, int]:
    """Return bounds that a condition puts on a variable, so that a wide range need not be tried out."""
    low, high = variable.low, variable.high
    match expression:
        case Operation(operator="&" | "|" as operator, operands=operands):
            lows, highs = zip(*[_range(operand, variable) for operand in operands], strict=True)
            return (max(lows), min(highs)) if operator == "&" else (min(lows), max(highs))
        case Operation(operands=(Literal() as value, Name() as name)) if expression.operator in _MIRRORED:
            return _range(Operation(_MIRRORED[expression.operator], (name, value)), variable)
        case Operation(operands=(Name(name=variable.name), Literal(type="int", value=bound))):
            low = max(low, int(bound)) if expression.operator in ("=", ">", ">=") else low
            high = min(high, int(bound)) if expression.operator in ("=", "<", "<=") else high
    return low, high
