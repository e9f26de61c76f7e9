"""Rules: formulas of linear temporal logic, with the states of a model in which their conditions hold.

A rule is plain data. `building/rules/` translates it to a `Monitor`, and `verification/rules.py` reads it again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from prism_safe.support.arrays import Bools, Ints

CONDITION = "condition"  # the operator of a leaf


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula as the user wrote it: a condition on states, or one of ! & | => <=> X F G U W R with its operands."""

    operator: str
    operands: tuple[Formula, ...] = ()
    first: int = 0  # the first step at which a temporal operator looks
    last: int | None = None  # the last such step, if it has a bound
    condition: int = -1  # the number of a leaf's condition


@dataclass(frozen=True, eq=False)
class Rule:
    """A formula that a run is to satisfy.

    Attributes:
        formula: It is safe or co-safe.
        conditions: The text of each condition, in the order in which they are first written.
        truths: For each state of the model, a row that says which conditions hold there.
        horizon: The most steps of an episode, if the rule ends with it. The state then counts as repeating for ever.
        last_truths: The rows for that step.
    """

    formula: Formula
    conditions: tuple[str, ...]
    truths: Bools
    horizon: int | None = None
    last_truths: Bools | None = None

    def at(self, states: Ints) -> Rule:
        """Return the rule for a model whose states are copies of these."""
        last = None if self.last_truths is None else self.last_truths[states]
        return replace(self, truths=self.truths[states], last_truths=last)
