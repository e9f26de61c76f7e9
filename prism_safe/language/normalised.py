"""The program that Storm explores, in the part of the language that it reads as PRISM does.

It has generated names, no constants, formulas or renamings, and parentheses round every operation. It says
only which updates are possible: their exact probabilities are computed from the checked program.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from prism_safe.language.declarations import Command, Update
from prism_safe.language.expressions import Expression, Literal, Name, Operation
from prism_safe.language.program import Program, Variable
from prism_safe.language.rationals import exact_value

# A variable that is always 0. Storm dies of a division by a constant 0, even in a command never enabled.
_ZERO = "zero"
_SMALLEST = 1e-280  # Storm writes a number as a quotient, whose denominator must fit a double
_LONGEST_REPEAT = 20_000  # characters


class Unwieldy(Exception):
    """The text would be too long to be of use: each mod inside a mod doubles it."""


def storm_name(index: int) -> str:
    """What the variable at a position is called in the normalised program."""
    return f"v{index}"


def normalise(program: Program, start: Sequence[int]) -> str:
    """A PRISM text that reaches the program's states from the state `start`."""
    names = {variable.name: storm_name(index) for index, variable in enumerate(program.variables)}
    # As keys, so that Storm explores commands that differ only in their probabilities once.
    modules: dict[str | None, dict[str, None]] = {None: {f"{_ZERO} : [0..0];": None}}
    for variable, value in zip(program.variables, start, strict=True):
        modules.setdefault(variable.module, {})[_declaration(variable, names[variable.name], value)] = None
    for index, move in enumerate(program.moves):
        action = f"a{index}" if len(move.parties) > 1 else ""
        for party in move.parties:
            lines = (f"[{action}] {_command(command, names)};" for command in party.commands)
            modules.setdefault(party.module, {}).update(dict.fromkeys(lines))
    text = ["mdp", *(f"global {line}" for line in modules.pop(None))]
    for index, name in enumerate(name for name in program.modules if name in modules):
        text += [f"module m{index}", *modules[name], "endmodule"]
    return "\n".join(text) + "\n"


def _declaration(variable: Variable, name: str, value: int) -> str:
    if variable.type == "bool":
        return f"{name} : bool init {'true' if value else 'false'};"
    return f"{name} : [{variable.low}..{variable.high}] init {value};"


def _command(command: Command, names: Mapping[str, str]) -> str:
    possible = [
        u for u in command.updates if not isinstance(u.probability, Literal) or exact_value(u.probability)
    ]
    updates = dict.fromkeys(_update(update, names) for update in possible)
    return f"{expression_text(command.guard, names)} -> {' + '.join(updates) or 'true'}"


def _update(update: Update, names: Mapping[str, str]) -> str:
    weight = "1"
    if not isinstance(update.probability, Literal):
        # In doubles, a difference that is exactly 0 may leave a trace.
        cancels = any(
            isinstance(part, Operation) and part.operator == "+" for part in update.probability.walk()
        )
        weight = f"({expression_text(update.probability, names)} > {1e-15 if cancels else 0} ? 1 : 0)"
    assignments = (f"({names[a.variable]}' = {expression_text(a.value, names)})" for a in update.assignments)
    return f"{weight} : {' & '.join(assignments) or 'true'}"


def expression_text(node: Expression, names: Mapping[str, str]) -> str:
    """A resolved expression as Storm has to see it."""
    if isinstance(node, Name):
        return names[node.name]
    if not isinstance(node, Operation):
        return _number(node.value if isinstance(node, Literal) else 0)
    parts = [expression_text(operand, names) for operand in node.operands]
    if node.operator in ("/", "mod") and not (
        isinstance(node.operands[1], Literal) and node.operands[1].value
    ):
        parts[1] = f"({_ZERO} + {parts[1]})"
    match node.operator:
        case "mod":  # Storm's own is wrong for negative multiples
            if len(parts[0]) + len(parts[1]) > _LONGEST_REPEAT:
                raise Unwieldy
            return f"({parts[0]} - ({parts[1]} * floor({parts[0]} / {parts[1]})))"
        case "pow" | "log":  # the sum also keeps Storm from pulling a minus out of the base
            return f"{node.operator}({_ZERO} + {parts[0]}, {parts[1]})"
        case "=>":
            return f"((!{parts[0]}) | {parts[1]})"
        case "<=>":
            return f"({parts[0]} = {parts[1]})"
        case "!" | "-":
            return f"({node.operator}{parts[0]})"
        case "floor" | "ceil" | "round":
            return f"{node.operator}({parts[0]})"
        case "?":
            return _cases(parts)
    return _balanced(node.operator, parts)


def _number(value: bool | int | float) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not math.isfinite(value):
        return f"({0 if math.isnan(value) else 1 if value > 0 else -1} / {_ZERO})"
    if 0 < abs(value) < _SMALLEST:
        value = math.copysign(_SMALLEST, value)
    return repr(abs(value)) if value >= 0 else f"({value!r})"


def _balanced(operator: str, parts: list[str]) -> str:
    """Storm's parsers recurse, so a long run becomes a shallow tree. A short one keeps its rounding."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2 if len(parts) > 16 else len(parts) - 1
    left, right = _balanced(operator, parts[:middle]), _balanced(operator, parts[middle:])
    return f"{operator}({left}, {right})" if operator.isalpha() else f"({left} {operator} {right})"


def _cases(parts: list[str]) -> str:
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 4 * 2 if len(parts) > 32 else 2
    early = _balanced("|", parts[:middle:2])
    return f"({early} ? {_cases([*parts[: middle - 2], parts[middle - 1]])} : {_cases(parts[middle:])})"
