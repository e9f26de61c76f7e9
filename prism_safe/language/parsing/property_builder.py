"""What the parser makes of each rule of the property grammar."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from lark import Token, v_args

from prism_safe.language.parsing.builders import CURRENT_SOURCE, ExpressionBuilder, place
from prism_safe.language.syntax.expressions import Expression, LabelReference, literal
from prism_safe.language.syntax.properties import (
    Bound,
    Coalition,
    Filter,
    Multi,
    Property,
    Quantile,
    Query,
    Temporal,
)

_FILTER_SYMBOLS = {"&": "forall", "|": "exists", "+": "sum"}


def text_between(start: int, end: int) -> str:
    """Return a stretch of the text that is being parsed, on one line and without comments."""
    return " ".join(re.sub(r"//.*", "", CURRENT_SOURCE.get().text[start:end]).split())


def _temporal(word: Token, bounds: tuple[Bound, ...] | None, *operands: Expression) -> Temporal:
    steps = tuple(bound for bound in bounds or () if bound.structure is None)
    rewards = tuple(bound for bound in bounds or () if bound.structure is not None)
    return Temporal(str(word), steps, operands, rewards, at=place(word))


def _coalition(token: Token) -> Coalition:
    inner = re.sub(r"//.*", "", token[2:-2]).strip()
    members = tuple(member.strip() for member in inner.split(",")) if inner else ()
    if members != ("*",) and not all(re.fullmatch(r"\w+", member, re.ASCII) for member in members):
        raise place(token).error(
            "cannot read this coalition; list players as in <<robot, 2>>, or write <<*>>"
        )
    return Coalition(members, at=place(token))


@v_args(inline=True)
class PropertyBuilder(ExpressionBuilder):
    """The callbacks for the rules of `properties.lark`."""

    def property(self, title: Token | None, value: Expression) -> Property:
        return Property(title.strip('"') if title else None, value, at=place(title) if title else value.at)

    def label_reference(self, token: Token) -> Expression:
        return LabelReference(token.strip('"'), at=place(token))

    def query(
        self,
        players: Token | None,
        word: Token,
        structure: Any,
        question: Any,
        path: Expression,
        selection: Any,
        end: Token,
    ) -> Expression:
        at, coalition = place(players or word), _coalition(players) if players else None
        direction, threshold = question
        operator = word.rstrip("minax")
        if operator != word and direction:
            raise at.error(f"{word} already has a direction; remove '{direction}'")
        if structure and operator != "R":
            raise structure.at.error(f"only R takes a reward structure; remove it from {word}")
        text = text_between(at.offset, place(end).offset + 1)
        directions = word[len(operator) :] or direction or ""  # such as "max" or "maxmin"
        direction, nature = directions[:3] or None, directions[3:] or None
        query = Query(
            operator, structure, direction, threshold, path, text, nature=nature, coalition=coalition, at=at
        )
        if selection is None:
            return query
        states, reduction = selection
        return Filter("forall" if threshold else reduction, query, states, at=at)

    def quantified(self, word: Token, path: Expression) -> Expression:
        return Query(str(word), None, None, None, path, at=place(word))

    def multi(self, word: Token, *parts: Any) -> Expression:
        return Multi(parts[:-1], at=place(word))

    def quantile(self, word: Token, direction: Any, name: Token, operand: Expression, _: Token) -> Expression:
        return Quantile(direction and str(direction), str(name), operand, at=place(word))

    def filter(self, word: Token, name: Token, operand: Expression, states: Any, _: Token) -> Expression:
        operator = _FILTER_SYMBOLS.get(name, str(name))
        return Filter(operator, operand, states or literal(True), at=place(word))

    def structure(self, value: Expression) -> Expression:
        return value

    def value_question(self, direction: Token | None) -> tuple[str | None, None]:
        return direction and str(direction), None

    def threshold_question(self, direction: Token | None, relation: Token, value: Expression) -> Any:
        return direction and str(direction), Bound(str(relation), value, at=place(relation))

    def state_filter(self, states: Expression, *words: Token) -> tuple[Expression, str]:
        return states, "range" if len(words) > 1 else str(words[0]) if words else "state"

    def accumulation(self, word: Token, steps: tuple[Bound, ...] | None) -> Expression:
        return _temporal(word.update(value="LRA") if word == "MP" else word, steps)  # Storm's mean payoff

    def unary_temporal(self, word: Token, bounds: Any, operand: Expression) -> Expression:
        return _temporal(word, bounds, operand)

    def binary_temporal(self, left: Expression, word: Token, bounds: Any, right: Expression) -> Expression:
        return _temporal(word, bounds, left, right)

    def conditional(self, event: Expression, word: Token, condition: Expression) -> Expression:
        return _temporal(word, None, event, condition)

    def bounds(self, *groups: tuple[Bound, ...]) -> tuple[Bound, ...]:
        return tuple(bound for group in groups for bound in group)

    def step_bound(self, _: Token | None, steps: tuple[Bound, ...]) -> tuple[Bound, ...]:
        return steps

    def reward_bound(self, _: Token | None, structure: Expression, bounds: Any) -> tuple[Bound, ...]:
        return tuple(replace(bound, structure=structure) for bound in bounds)

    def steps(self, relation: Token, value: Expression) -> tuple[Bound, ...]:
        return (Bound(str(relation), value, at=place(relation)),)

    def step_interval(self, first: Expression, last: Expression) -> tuple[Bound, ...]:
        return Bound(">=", first, at=first.at), Bound("<=", last, at=last.at)
