"""The program that Storm explores, in the part of the language that it reads as PRISM does.

It has generated names, no constants, formulas or renamings, and parentheses round every operation. It says
only which updates are possible: their exact probabilities are computed from the checked program.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

from prism_safe.language.for_storm.batches import batches
from prism_safe.language.semantics.program import Program, Variable
from prism_safe.language.semantics.rationals import exact_value
from prism_safe.language.syntax.declarations import Command, Update
from prism_safe.language.syntax.expressions import Expression, Literal, Name, Operation
from prism_safe.numerics.tolerances import CANCELLATION, SMALLEST_FOR_STORM
from prism_safe.support.limits import NEVER, Deadline

# A variable that is always 0. Storm dies of a division by a constant 0, even in a command never enabled.
_ZERO = "zero"
_LONGEST_REPEAT = 20_000  # characters in the operands of a mod, which are written twice


class Unwieldy(Exception):
    """The error for a program whose text would be too long to be of use: each mod inside a mod doubles it."""


def storm_name(index: int) -> str:
    """Return the name that the variable at a position has in the normalised program."""
    return f"v{index}"


def normalise(program: Program, start: Sequence[int], deadline: Deadline = NEVER) -> str:
    """Return a PRISM text that reaches the program's states from the state `start`."""
    names = {variable.name: storm_name(index) for index, variable in enumerate(program.variables)}
    # A module's lines are keys, so that commands that differ only in their probabilities are explored once.
    modules: dict[str | None, dict[str, None]] = {None: {f"{_ZERO} : [0..0];": None}}
    for variable, value in zip(program.variables, start, strict=True):
        modules.setdefault(variable.module, {})[_declaration(variable, names[variable.name], value)] = None
    writer = _Writer(names, deadline)
    gates = []
    for index, batch in enumerate(batches(program.moves, deadline)):
        action = f"g{index}" if batch.gate else ""
        gates += [f"[{action}] {expression_text(batch.gate, names)} -> true;"] if batch.gate else []
        for guard, commands in groupby(batch.commands, writer.guard):
            modules.setdefault(batch.module, {})[f"[{action}] {guard} -> {writer.updates(commands)};"] = None
    for index, move in enumerate(program.moves):
        for party in move.parties if len(move.parties) > 1 else ():
            lines = modules.setdefault(party.module, {})
            for command in party.commands:
                lines[f"[a{index}] {writer.guard(command)} -> {writer.updates([command])};"] = None
    text = ["mdp", *(f"global {line}" for line in modules.pop(None))]
    if gates:  # first, because Storm takes actions in the order in which it first reads them
        text += ["module gates", *gates, "endmodule"]
    for index, name in enumerate(name for name in program.modules if name in modules):
        text += [f"module m{index}", *modules[name], "endmodule"]
    return "\n".join(text) + "\n"


def _declaration(variable: Variable, name: str, value: int) -> str:
    if variable.type == "bool":
        return f"{name} : bool init {'true' if value else 'false'};"
    return f"{name} : [{variable.low}..{variable.high}] init {value};"


class _Writer:
    """A writer of the guards and updates of commands as text for Storm."""

    def __init__(self, names: Mapping[str, str], deadline: Deadline) -> None:
        self._names, self._deadline = names, deadline
        self._shared: dict[int, str] = {}  # the text of each tuple of assignments, by its id

    def guard(self, command: Command) -> str:
        self._deadline.check()
        return expression_text(command.guard, self._names)

    def updates(self, commands: Iterable[Command]) -> str:
        """Return the updates of commands that share a guard as those of one command, which reaches the same states."""
        texts = (
            f"{self._weight(most)}:{self._assignments(update)}"
            for command in commands
            for update in command.updates
            if not isinstance(most := update.upper or update.probability, Literal) or exact_value(most)
        )
        return "+".join(dict.fromkeys(texts)) or "true"

    def _weight(self, probability: Expression) -> str:
        """Return the text of a weight that is 1 where the probability is positive, and 0 elsewhere."""
        if isinstance(probability, Literal):
            return "1"
        # In doubles, a difference that is exactly 0 may leave a trace.
        cancels = any(isinstance(part, Operation) and part.operator == "+" for part in probability.walk())
        return f"({expression_text(probability, self._names)} > {CANCELLATION if cancels else 0} ? 1 : 0)"

    def _assignments(self, update: Update) -> str:
        if (key := id(update.assignments)) not in self._shared:
            names = self._names
            texts = (f"({names[a.variable]}'={expression_text(a.value, names)})" for a in update.assignments)
            self._shared[key] = "&".join(texts) or "true"
        return self._shared[key]


def expression_text(expression: Expression, names: Mapping[str, str]) -> str:
    """Return a resolved expression as text for Storm. `names` gives Storm's name for each variable."""
    if isinstance(expression, Name):
        return names[expression.name]
    if not isinstance(expression, Operation):
        return _number(expression.value if isinstance(expression, Literal) else 0)
    parts = [expression_text(operand, names) for operand in expression.operands]
    divisor = expression.operands[1] if expression.operator in ("/", "mod") else None
    if divisor and not (isinstance(divisor, Literal) and divisor.value):
        parts[1] = f"({_ZERO} + {parts[1]})"
    match expression.operator:
        case "mod":  # Storm's own is wrong for negative multiples
            if len(parts[0]) + len(parts[1]) > _LONGEST_REPEAT:
                raise Unwieldy
            return f"({parts[0]} - ({parts[1]} * floor({parts[0]} / {parts[1]})))"
        case "pow" | "log":  # the sum also keeps Storm from pulling a minus out of the base
            return f"{expression.operator}({_ZERO} + {parts[0]}, {parts[1]})"
        case "=>":
            return f"((!{parts[0]}) | {parts[1]})"
        case "<=>":
            return f"({parts[0]} = {parts[1]})"
        case "!" | "-":
            return f"({expression.operator}{parts[0]})"
        case "floor" | "ceil" | "round":
            return f"{expression.operator}({parts[0]})"
        case "?":
            return _cases(parts)
    return _balanced(expression.operator, parts)


def _number(value: bool | int | float) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not math.isfinite(value):
        return f"({0 if math.isnan(value) else 1 if value > 0 else -1} / {_ZERO})"
    if 0 < abs(value) < SMALLEST_FOR_STORM:
        value = math.copysign(SMALLEST_FOR_STORM, value)
    return repr(abs(value)) if value >= 0 else f"({value!r})"


def _balanced(operator: str, parts: list[str]) -> str:
    """Return the parts joined by an associative operator.

    Storm's parsers recurse, so a long run becomes a shallow tree. A short one keeps its order, and so its rounding.
    """
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2 if len(parts) > 16 else len(parts) - 1
    left, right = _balanced(operator, parts[:middle]), _balanced(operator, parts[middle:])
    return f"{operator}({left}, {right})" if operator.isalpha() else f"({left} {operator} {right})"


def _cases(parts: list[str]) -> str:
    """Return the text of `? :` for the operands of a "?" operation. A long chain of cases becomes a shallow tree."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 4 * 2 if len(parts) > 32 else 2
    early = _balanced("|", parts[:middle:2])
    return f"({early} ? {_cases([*parts[: middle - 2], parts[middle - 1]])} : {_cases(parts[middle:])})"
