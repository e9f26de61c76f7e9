"""The ranges of the most-taken choices, as the user stated them and as observed steps have left them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from prism_safe.evidence.evidence import Evidence
from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Model
from prism_safe.model.problem import Problem
from prism_safe.report.axes import BLUE, Point
from prism_safe.report.markup import Markup, element, figure, legend
from prism_safe.support.wording import counted, state_text

_MOST_CLASSES = 4
_MOST_OUTCOMES = 5  # of one class, the likeliest first
_STATED = "#88888866"
_BAR = 200  # the length of the bar from 0 to 1, in SVG units


class Outcome(NamedTuple):
    """One transition of a choice, with its range at the start and at the end."""

    change: str
    start: Point
    end: Point


class Narrowed(NamedTuple):
    """A class of choices whose steps are counted together, shown by the one that was taken most."""

    heading: str
    outcomes: list[Outcome]


def most_taken(stated: Problem, evidence: Evidence | None) -> list[Narrowed]:
    """Return the uncertain classes of choices with the most steps. `stated` has the ranges before any step."""
    if evidence is None:
        return []
    model, mdp, classes = stated.model, stated.model.mdp, evidence.choice_classes
    steps = np.zeros(mdp.choices, np.int64)
    for transitions, counts in evidence.batches:
        np.add.at(steps, mdp.entry_choices(transitions), counts)
    is_open = np.array([low < high for low, high in mdp.ends])[mdp.probability_ids]
    steps *= np.logical_or.reduceat(is_open, mdp.entry_offsets[:-1])
    totals, shown = np.bincount(classes, steps), []
    for number in np.argsort(-totals, kind="stable")[: min(_MOST_CLASSES, np.count_nonzero(totals))]:
        members = np.flatnonzero(classes == number)
        choice = int(members[steps[members].argmax()])
        tied = f" and {counted(len(members) - 1, 'tied choice')}" * (len(members) > 1)
        heading = f"{model.describe_choice(choice)}{tied}: {counted(int(totals[number]), 'step')}"
        shown.append(Narrowed(heading, _outcomes(model, evidence.problem.model.mdp, choice)))
    return shown


def _outcomes(model: Model, narrowed: Mdp, choice: int) -> list[Outcome]:
    """Return the likeliest outcomes of a choice, each named by the variables that it changes."""
    mdp, outcomes = model.mdp, []
    before = model.valuation(mdp.sources[choice])
    entries = range(*mdp.entry_offsets[choice : choice + 2])
    for entry in sorted(entries, key=lambda entry: -narrowed.probabilities[entry])[:_MOST_OUTCOMES]:
        after = model.valuation(mdp.targets[entry])
        changed = {name: value for name, value in after.items() if value != before[name]}
        change = f"to {state_text(changed)}" if changed else "stays"
        outcomes.append(Outcome(change, _range(mdp, entry), _range(narrowed, entry)))
    return outcomes


def _range(mdp: Mdp, entry: int) -> Point:
    low, high = mdp.ends[mdp.probability_ids[entry]]
    return float(low), float(high)


def ranges_figure(classes: Sequence[Narrowed]) -> Markup:
    """Return the figure with a bar for each outcome, which shows its last range inside its first."""
    caption = (
        "The probabilities of the choices that were taken most, on a scale from 0 to 1. "
        f"Each choice shows its {_MOST_OUTCOMES} likeliest outcomes at most."
    )
    rows = element("table", *(row for one in classes for row in _rows(one)))
    keys = legend({"at the start": _STATED, "at the end": BLUE})
    return figure("ranges", "The ranges before and after", caption, rows, keys)


def _rows(one: Narrowed) -> Iterator[Markup]:
    yield element("tr", element("th", one.heading, colspan=3))
    for change, start, end in one.outcomes:
        text = " → ".join(f"[{low:.3g}, {high:.3g}]" for low, high in (start, end))
        scale = element("line", x1=0, x2=_BAR, y1=6, y2=6)
        bars = scale, _bar(start, 12, _STATED), _bar(end, 6, BLUE)
        svg = element("svg", *bars, viewBox=f"-1 0 {_BAR + 2} 12", role="img", aria_label=text)
        yield element("tr", *(element("td", cell) for cell in (change, svg, text)))


def _bar(ends: Point, height: int, colour: str) -> Markup:
    width = max(_BAR * (ends[1] - ends[0]), 1.0)  # so that a narrow range stays visible
    return element("rect", x=_BAR * ends[0], y=6 - height // 2, width=width, height=height, fill=colour)
