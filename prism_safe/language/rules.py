"""Recognises a rule: a formula of LTL that a finite run can decide one way.

With its negations pushed inwards, a formula may *await* something without a bound, by F or U, and may *demand*
something for ever, by G, W or R. It is safe if it awaits nothing, and co-safe if it demands nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from prism_safe.language.checked_input import CheckedInput
from prism_safe.language.for_storm.ltl import check_path, is_path
from prism_safe.language.syntax.expressions import Expression, Operation
from prism_safe.language.syntax.printing import shown
from prism_safe.language.syntax.properties import Temporal
from prism_safe.model.rule import CONDITION, Formula


@dataclass(frozen=True, eq=False)
class WrittenRule:
    """A formula that a run is to satisfy, with the syntax of its parts and its resolved conditions by their texts."""

    formula: Formula
    conditions: Mapping[str, Expression]
    parts: Mapping[Formula, Expression]
    is_owed: bool  # it awaits something, so a run that it never decides violates it


def written_rule(path: Expression, checked: CheckedInput, *, holds: bool) -> WrittenRule:
    """Return the rule that a path formula `holds`, or does not. Raise an `Error` unless it is safe or co-safe."""
    reader = _Reader(checked)
    formula = reader.read(path)
    awaiting, demanding = reader.unbounded(formula)
    if awaiting and demanding:
        example = shown(path, {id(part) for part in awaiting})
        raise awaiting[0].at.error(
            f"no finite run decides this formula, since it is neither safe nor co-safe: its {awaiting[0].operator} "
            f"may wait for ever, and its {demanding[0].operator} has to hold for ever; give a step bound k, "
            f"as in {example}, or use the check command"
        )
    if not holds:
        formula = Formula("!", (formula,))
        reader.parts[formula] = path
    return WrittenRule(formula, reader.conditions, reader.parts, bool(awaiting if holds else demanding))


def written_goal(path: Expression, checked: CheckedInput) -> WrittenRule:
    """Return the rule whose good prefix ends an episode. Raise an `Error` unless it is co-safe."""
    reader = _Reader(checked)
    formula = reader.read(path)
    if demanding := reader.unbounded(formula)[1]:
        example = shown(path, {id(part) for part in demanding})
        raise demanding[0].at.error(
            f"a goal has to be co-safe, but this {demanding[0].operator} has to hold for ever, so no episode would "
            f"end; make it a constraint, or give a step bound k, as in {example}"
        )
    return WrittenRule(formula, reader.conditions, reader.parts, True)


class _Reader:
    """Turns syntax into a `Formula`, and collects its conditions: the largest parts without a temporal operator."""

    def __init__(self, checked: CheckedInput) -> None:
        self._checked = checked
        self._numbers: dict[Expression, int] = {}
        self.conditions: dict[str, Expression] = {}
        self.parts: dict[Formula, Expression] = {}

    def read(self, part: Expression) -> Formula:
        if isinstance(part, Operation) and (part.operator == "!" or is_path(part)):
            check_path(part)
            formula = Formula(part.operator, tuple(map(self.read, part.operands)))
        elif isinstance(part, Temporal):
            check_path(part)
            formula = Formula(
                part.operator, tuple(map(self.read, part.operands)), *self._checked.window(part)
            )
        else:
            formula = Formula(CONDITION, condition=self._number(part))
        self.parts[formula] = part
        return formula

    def _number(self, condition: Expression) -> int:
        resolved = self._checked.scope.typed(condition, "bool", "a condition on states")
        if condition not in self._numbers:
            self._numbers[condition], text = len(self._numbers), shown(condition)
            while text in self.conditions:  # two conditions that print alike may differ in their rounding
                text += " "
            self.conditions[text] = resolved
        return self._numbers[condition]

    def unbounded(self, formula: Formula) -> tuple[list[Temporal], list[Temporal]]:
        """Return the operators by which a formula awaits something, and those by which it demands something."""
        awaiting: list[Temporal] = []
        demanding: list[Temporal] = []
        if (
            isinstance(part := self.parts[formula], Temporal)
            and part.operator != "X"
            and formula.last is None
        ):
            (awaiting if part.operator in ("F", "U") else demanding).append(part)
        for position, operand in enumerate(formula.operands):
            own, other = self.unbounded(operand)
            if formula.operator == "<=>":
                own = other = list({id(one): one for one in own + other}.values())
            elif formula.operator == "!" or (formula.operator == "=>" and position == 0):
                own, other = other, own
            awaiting += own
            demanding += other
        return awaiting, demanding
