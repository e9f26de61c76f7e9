"""The drawing of a rule's monitor: its open states in a column, with a line of text for each way out of one.

A step to the next state goes straight down. A loop and the verdicts are on the right. Every other step runs along a
lane on the left, which all steps to the same state share. So no two texts overlap, however long they are.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from prism_safe.building.rules.automaton import automaton_of
from prism_safe.model.monitor import BROKEN, FIRST, KEPT, Monitor
from prism_safe.model.problem import Problem
from prism_safe.report.axes import BLUE, GREEN, RED
from prism_safe.report.markup import Markup, element, figure
from prism_safe.support.arrays import Bools

MOST_DRAWN = 12  # open states
_MOST_LETTERS = 256  # beyond which the texts of the steps could not be read anyway
_LONGEST_TEXT = 34  # characters of a step's text. The whole of it is in a tip
_CHARACTER, _LINE, _GAP, _LANE, _BOX, _VERDICT = 6.6, 22, 34, 12, 36, 62  # sizes in the drawing
_LEAST_WIDTH = 480  # that of the plots, so that the type has the same size


def monitor_figures(problem: Problem) -> Iterator[Markup]:
    """Yield a figure for each rule of a problem whose monitor is small enough to draw."""
    for number, (monitor, text) in enumerate(zip(problem.monitors, problem.monitor_texts, strict=True)):
        if monitor.rule and len(monitor.table) <= MOST_DRAWN:
            is_goal = number == len(problem.monitored)
            yield from _figure(monitor, text, number, problem.memory.rule_names.get(number), is_goal=is_goal)


def _figure(monitor: Monitor, text: str, number: int, name: str | None, *, is_goal: bool) -> Iterator[Markup]:
    assert monitor.rule is not None
    table, alphabet, _, _ = automaton_of(
        monitor.rule, is_owed=is_goal or monitor.must_succeed, is_goal=is_goal
    )
    if len(alphabet) > _MOST_LETTERS:
        return
    steps = [
        {
            target: letters_text(alphabet, row == target, monitor.rule.conditions)
            for target in np.unique(row).tolist()
        }
        for row in table
    ]
    title = "The monitor of the goal" if is_goal else "The monitor of a rule"
    caption = f"This is for {text}. It starts in 0, and reads each state of a run, from the initial one on."
    caption += f" Its number is the variable {name}." if name else ""
    if not is_goal:
        caption += f" A run that it never decides {'violates' if monitor.must_succeed else 'keeps'} the rule."
    verdicts = {KEPT: ("goal" if is_goal else "kept", GREEN), BROKEN: ("violated", RED)}
    yield figure(f"monitor-{number + 1}", title, caption, _Drawing(steps, verdicts).svg(title))


def letters_text(alphabet: Bools, chosen: Bools, conditions: Sequence[str]) -> str:
    """Return a short condition that holds for just the chosen letters. What is no letter may count either way."""
    terms, left = [], chosen.copy()
    while left.any():
        letter = alphabet[np.argmax(left)]
        agrees, needed = alphabet == letter, np.ones(len(letter), np.bool_)
        for condition in np.argsort(letter, kind="stable"):  # negations go first, since they say less
            needed[condition] = False
            needed[condition] = agrees[~chosen][:, needed].all(axis=1).any()
        left &= ~agrees[:, needed].all(axis=1)
        terms.append([(conditions[i], bool(letter[i])) for i in np.flatnonzero(needed).tolist()])
    is_alone = len(terms) == len(terms[0]) == 1
    return " | ".join(" & ".join(_literal(*one, is_alone) for one in term) or "true" for term in terms)


def _literal(condition: str, holds: bool, is_alone: bool) -> str:
    is_word = re.fullmatch(r'"[^"]*"|\w+', condition)
    is_plain = is_word or (holds and (is_alone or " " not in condition))
    return "!" * (not holds) + (condition if is_plain else f"({condition})")


class _Drawing:
    """The layout of a monitor. `steps` has for each open state the text of its step to each target."""

    def __init__(self, steps: list[dict[int, str]], verdicts: dict[int, tuple[str, str]]) -> None:
        self._steps, self._verdicts = steps, verdicts
        numbered = list(enumerate(steps, FIRST))
        self._left = [
            [t for t in own if t >= FIRST and t not in (state, state + 1)] for state, own in numbered
        ]
        self._right = [[t for t in (state, KEPT, BROKEN) if t in own] for state, own in numbered]
        self._lanes = sorted({target for own in self._left for target in own}, reverse=True)
        self._reach = self._widest(self._left) + 14
        self._span = self._widest(self._right) + 24
        down = self._widest([[state + 1] * (state + 1 in own) for state, own in numbered])
        self._x = self._reach + _LANE * len(self._lanes)  # the left side of the boxes
        self._width = self._x + _BOX + max(self._span + _VERDICT, down) + 4
        # A state that a lane enters has its first line on the left for that.
        self._heights = [
            _LINE * max(len(left) + (state in self._lanes), len(right), 1) + 10
            for (state, _), left, right in zip(numbered, self._left, self._right, strict=True)
        ]
        self._tops = (24 + np.cumsum([0, *(height + _GAP for height in self._heights)])).tolist()

    def _widest(self, targets: list[list[int]]) -> float:
        lengths = [
            len(steps[target]) for steps, own in zip(self._steps, targets, strict=True) for target in own
        ]
        return _CHARACTER * min(max(lengths, default=0), _LONGEST_TEXT)

    def svg(self, title: str) -> Markup:
        middle, width = self._x + _BOX / 2, max(self._width, _LEAST_WIDTH)
        parts = [_arrow((middle, 2), (middle, self._tops[0]))]
        parts += [part for row in range(len(self._steps)) for part in self._state(row)]
        box = f"{(self._width - width) / 2:.0f} 0 {width:.0f} {self._tops[-1] - _GAP + 4}"
        return element("svg", *parts, viewBox=box, role="img", aria_label=title)

    def _state(self, row: int) -> Iterator[Markup]:
        """Yield the box of an open state, and the steps that leave it."""
        state, steps, top, height = FIRST + row, self._steps[row], self._tops[row], self._heights[row]
        left, middle, right = self._x, self._x + _BOX / 2, self._x + _BOX
        yield _box(str(row), left, top, _BOX, height, BLUE)
        if state + 1 in steps:
            yield _arrow((middle, top + height), (middle, self._tops[row + 1]))
            yield _text(steps[state + 1], middle + 8, top + height + _GAP / 2 + 2, "start")
        for line, target in enumerate(self._left[row], state in self._lanes):
            y, entry = top + 18 + _LINE * line, self._tops[target - FIRST] + 12
            lane = left - self._reach - _LANE * self._lanes.index(target)
            yield _arrow((left, y), (lane, y), (lane, entry), (left, entry))
            yield _text(steps[target], left - 6, y - 4, "end")
        for line, target in enumerate(self._right[row]):
            y = top + 18 + _LINE * line
            if target == state:
                yield _arrow((right, y - 11), (right + 16, y - 11), (right + 16, y - 1), (right, y - 1))
                yield _text(steps[target], right + 22, y - 2, "start")
            else:
                yield _arrow((right, y), (right + self._span, y))
                yield _text(steps[target], right + 6, y - 4, "start")
                word, colour = self._verdicts[target]
                yield _box(word, right + self._span, y - 9, _VERDICT, 18, colour)


def _box(text: str, x: float, y: float, width: float, height: float, colour: str) -> Markup:
    style = f"fill:{colour}33;stroke:{colour};stroke-width:1.5"
    frame = element("rect", x=x, y=y, width=width, height=height, rx=9, style=style)
    return element("g", frame, element("text", text, x=x + width / 2, y=y + height / 2 + 4))


def _text(text: str, x: float, y: float, anchor: str) -> Markup:
    short = text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 1]}…"
    return element("text", short, element("title", text), x=x, y=y, style=f"text-anchor:{anchor}")


def _arrow(*corners: tuple[float, float]) -> Markup:
    """Return a line through some corners, with a head at the last."""
    before, tip = complex(*corners[-2]), complex(*corners[-1])
    back = 7 * (before - tip) / abs(before - tip)
    head = " ".join(
        f"{p.real:.1f},{p.imag:.1f}" for p in (tip, tip + back * (1 + 0.45j), tip + back * (1 - 0.45j))
    )
    line = " L".join(f"{x:.1f},{y:.1f}" for x, y in corners)
    shaft = element("path", d=f"M{line}", style="fill:none;stroke:currentColor")
    return element("g", shaft, element("polygon", points=head), style="fill:currentColor")
