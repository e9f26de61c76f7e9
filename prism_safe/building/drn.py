"""The reader for Storm's explicit format, DRN. It checks the whole file, and keeps every number exact."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from prism_safe.building.explorer import (
    NO_REWARDS,
    Choice,
    Explorer,
    Outcome,
    Request,
    Rewards,
    State,
    normalised,
)
from prism_safe.language.semantics.scope import BUILT_IN_LABELS
from prism_safe.language.syntax.source import Place, Source
from prism_safe.model.ranges import Range
from prism_safe.numerics.tolerances import SUM_OF_PROBABILITIES, UNNOTICED_SUM
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import counted, listing, notice

_SECTIONS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states", "nr_choices")
_OTHER_TYPES = {
    "CTMC": "a continuous-time Markov chain (CTMC)",
    "MA": "a Markov automaton (MA)",
    "MARKOV AUTOMATON": "a Markov automaton (MA)",
    "POMDP": "a partially observable MDP (POMDP)",
    "SMG": "a stochastic game (SMG)",
    "S2PG": "a stochastic game (S2PG)",
}
_VALUE_TYPE = re.compile(r"(double|rational|exact)([-_ ]?interval)?|interval", re.IGNORECASE)
_UNCOMMENTED = re.compile(r'(?:[^"/]|"[^"]*"?|/(?!/))*')
_SECTION = re.compile(r"@(\w*)\s*:?\s*(.*)")
_REWARDS = r"(?:\[((?:[^\[\]]|\[[^\[\]]*\])*)\])?"
_STATE = re.compile(
    rf'state\s+([0-9]{{1,18}})(?![^\s\[])\s*{_REWARDS}((?:\s*(?:"[^"]+"|[^\s"\[\]{{}}!]++))*+)'
)
_ACTION = re.compile(rf'action(?![^\s\[])\s*("[^"]*"|[^"\[\]]*)\s*{_REWARDS}')
_TRANSITION = re.compile(r"([0-9]{1,18})\s*:\s*(.+)")
_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,4})?|[0-9]+\s*/\s*0*[1-9][0-9]*)")
_INTERVAL = re.compile(r"\[([^\[\],]*),([^\[\],]*)\]")
_UNNAMED = re.compile(r"__NOLABEL__(#[0-9]+)?")


class _Line(NamedTuple):
    text: str  # without its comment and the spaces round it
    at: Place


@dataclass
class _State:
    labels: list[str]
    rewards: Rewards
    choices: list[Choice] = field(default_factory=list)


class DrnExplorer(Explorer):
    """The model of a DRN file. Its one variable, `state`, has the number that the file gives to a state."""

    variables = ("state",)

    def __init__(self, source: Source, request: Request) -> None:
        lines = _lines(source, request.deadline)
        header = _Header(source, lines)
        body = _Body(header)
        body.read(lines)
        self._states = body.states
        labels = dict.fromkeys(label for state in body.states for label in state.labels)
        if "init" not in labels:
            raise header.model_at.error("no state is initial; give one the label init")
        self.name, self.kind, self.has_intervals = source.name, header.kind, body.has_intervals
        self.label_names = [label for label in labels if label not in BUILT_IN_LABELS]
        self.reward_names, self.negative_at = header.reward_names, body.negative_at

    def starts(self) -> Mapping[State, Fraction]:
        numbers = [number for number, state in enumerate(self._states) if "init" in state.labels]
        return {(number,): Fraction(1, len(numbers)) for number in numbers}

    def choices(self, state: State) -> Iterable[Choice]:
        return self._states[state[0]].choices

    def labels(self, state: State) -> Collection[str]:
        return self._states[state[0]].labels

    def rewards(self, state: State) -> Rewards:
        return self._states[state[0]].rewards


def _lines(source: Source, deadline: Deadline) -> Iterator[_Line]:
    """Yield the lines that have more than a comment."""
    for match in deadline.during(re.finditer(r"\S[^\n]*", source.text)):
        text = match[0]
        if "//" in text and (kept := _UNCOMMENTED.match(text)):
            text = kept[0]
        if text := text.rstrip():
            yield _Line(text, Place(source, match.start()))


class _Header:
    """The sections before `@model`, which the constructor takes from the lines."""

    def __init__(self, source: Source, lines: Iterator[_Line]) -> None:
        self._sections: dict[str, list[_Line]] = {}
        self._titles: dict[str, Place] = {}
        self.end = Place(source, len(source.text.rstrip()))
        self.model_at = self._split(lines)
        self.kind = self._kind()
        self._refuse_parameters()
        self.states = self._count("nr_states")
        self.choices = self._count("nr_choices") if "nr_choices" in self._sections else None
        self.placeholders = self._placeholders()
        self.reward_names: list[str] = []
        for line in self._sections.get("reward_models", ()):
            for name in _words(line.text):
                if name in self.reward_names:
                    raise line.at.error(f'the reward model "{name}" is listed twice; rename one of them')
                self.reward_names.append(name)

    def add_unnamed_rewards(self) -> None:
        """Add a reward model without a name, if the header has room for one. It is called by its position.

        Storm writes a space after each name, so an empty name shows only as a further space.
        """
        pieces = [""]
        if listed := self._sections.get("reward_models"):
            text, offset = listed[0].at.source.text, listed[0].at.offset
            pieces = text[text.rfind("\n", 0, offset) + 1 : text.find("\n", offset)].split(" ")[:-1]
        if pieces.count("") == 1 and len(pieces) == len(self.reward_names) + 1:
            position = pieces.index("")
            if (name := str(position + 1)) not in self.reward_names:
                self.reward_names.insert(position, name)

    def _split(self, lines: Iterator[_Line]) -> Place:
        section: list[_Line] | None = None
        for line in lines:
            if not (title := _SECTION.fullmatch(line.text)):
                if section is None:
                    raise line.at.error("this is not the start of a DRN file; begin with @type: MDP")
                section.append(line)
            elif title[0] == "@model":
                return line.at
            elif title[1] in self._sections:
                raise line.at.error(f"this is a second section @{title[1]}; keep one")
            else:
                self._titles[title[1]] = line.at
                section = self._sections[title[1]] = [_Line(title[2], line.at)] if title[2] else []
        raise self.end.error("the file ends before the @model of a DRN file; check that it is complete")

    def _single(self, name: str) -> _Line:
        if name not in self._sections:
            raise self.model_at.error(f"the header has no @{name}; add it before @model")
        if len(lines := self._sections[name]) != 1:
            raise (lines[1].at if lines else self._titles[name]).error(f"@{name} takes one value; give one")
        return lines[0]

    def _kind(self) -> str:
        text, at = self._single("type")
        if text.upper() not in ("MDP", "DTMC"):
            what = _OTHER_TYPES.get(text.upper(), f"the model type '{text}'")
            raise at.error(f"{what} is not supported; give an MDP or a DTMC")
        for name, title in self._titles.items():
            if name not in _SECTIONS:
                raise title.error(f"unknown section @{name}; the sections are {listing(_SECTIONS)} and model")
        return text.lower()

    def _refuse_parameters(self) -> None:
        remedy = "give the parameters values before the export"
        for text, at in self._sections.get("parameters", ()):
            raise at.error(f"a parametric model is not supported, and this one has {text}; {remedy}")
        if "value_type" in self._sections:
            text, at = self._single("value_type")
            if re.search("parametric|function", text, re.IGNORECASE):
                raise at.error(f"a parametric model is not supported; {remedy}")
            if not _VALUE_TYPE.fullmatch(text):
                raise at.error(f"the value type '{text}' is not supported; use double or rational")

    def _count(self, name: str) -> tuple[int, Place]:
        text, at = self._single(name)
        if not re.fullmatch("[0-9]{1,18}", text):
            raise at.error(f"@{name} cannot be '{text[:40]}'; give a whole number")
        return int(text), at

    def _placeholders(self) -> dict[str, Fraction | Range]:
        values: dict[str, Fraction | Range] = {}
        for text, at in self._sections.get("placeholders", ()):
            if not (match := re.fullmatch(r"(\$\w+)\s*:\s*(.+)", text)):
                raise at.error("cannot read this placeholder; write $NAME : VALUE")
            if match[1] in values:
                raise at.error(f"the placeholder {match[1]} is defined twice; keep one")
            values[match[1]] = _value(match[2], at)
        return values


class _Body:
    """Reads the states after `@model`, and holds them to the header."""

    def __init__(self, header: _Header) -> None:
        self.states: list[_State] = []
        self.has_intervals = False
        self.negative_at: dict[tuple[State, str], Place] = {}
        self._header, self._values = header, dict(header.placeholders)
        self._rows: dict[tuple[str, ...], list[Fraction] | list[Fraction | Range]] = {}
        self._probabilities: set[str] = set()  # the texts that are known to be from 0 to 1
        self._vectors: dict[str, Rewards] = {}
        self._open: tuple[str, Rewards, Place] | None = None  # the action whose transitions are being read
        self._targets: list[State] = []
        self._texts: list[str] = []
        self._noticed = False

    def read(self, lines: Iterator[_Line]) -> None:
        """Read all the remaining lines."""
        for text, at in lines:
            if match := _TRANSITION.fullmatch(text):
                self._transition(int(match[1]), match[2], at)
            elif match := _ACTION.fullmatch(text):
                self._action(match[1].strip().strip('"'), match[2], at)
            elif match := _STATE.fullmatch(text):
                self._state(int(match[1]), match[2], match[3], at)
            else:
                raise at.error(_unreadable(text))
        self._close()
        choices = sum(len(state.choices) for state in self.states)
        self._compare(len(self.states), self._header.states, "state")
        if self._header.choices:
            self._compare(choices, self._header.choices, "choice")
        elif self.states and not self.states[-1].choices:
            raise self._header.end.error("the last state has no action; check that the file is complete")

    def _compare(self, found: int, declared: tuple[int, Place], noun: str) -> None:
        count, at = declared
        if found != count:
            remedy = "check that the file is complete" if found < count else "correct the header"
            raise at.error(f"the header has {counted(count, noun)}, but the file has {found:,}; {remedy}")

    def _state(self, number: int, rewards: str | None, labels: str, at: Place) -> None:
        self._close()
        if number != len(self.states):
            raise at.error(
                f"expected state {len(self.states)}, not {number}; list all states in order from 0"
            )
        self.states.append(_State(_words(labels), self._rewards(rewards, number, at)))

    def _action(self, name: str, rewards: str | None, at: Place) -> None:
        self._close()
        if not self.states:
            raise at.error("this action is in no state; put a line such as 'state 0 init' before it")
        if self._header.kind == "dtmc" and self.states[-1].choices:
            raise at.error("a state of a DTMC has only one action; remove this one, or write @type: MDP")
        name = "" if _UNNAMED.fullmatch(name) else name
        self._open = name, self._rewards(rewards, len(self.states) - 1, at), at

    def _transition(self, target: int, text: str, at: Place) -> None:
        if self._open is None:
            raise at.error("this transition is in no action; put a line such as 'action 0' before it")
        if target >= (count := self._header.states[0]):
            raise at.error(
                f"the target {target} is out of range, as the header has {counted(count, 'state')}; "
                "number them from 0"
            )
        if text not in self._probabilities:
            if not 0 <= (low := Range.of(self._value(text, at)).low) <= 1 + SUM_OF_PROBABILITIES:
                cause = "negative" if low < 0 else "above 1"
                raise at.error(f"the probability {text[:40]} is {cause}; give one from 0 to 1")
            self._probabilities.add(text)
        self._targets.append((target,))
        self._texts.append(text)

    def _close(self) -> None:
        """Add the open action to its state, once its probabilities are known to be a distribution."""
        if self._open is None:
            return
        name, rewards, at = self._open
        if not self._targets:
            raise at.error("this action has no transition; check that the file is complete")
        if (texts := tuple(self._texts)) not in self._rows:
            self._rows[texts] = self._distribution([self._values[text] for text in texts], at)
        outcomes = list(map(Outcome, self._rows[texts], self._targets))
        self.states[-1].choices.append(Choice(name, outcomes, rewards))
        self._open, self._targets, self._texts = None, [], []

    def _distribution(
        self, values: list[Fraction | Range], at: Place
    ) -> list[Fraction] | list[Fraction | Range]:
        row: list[Fraction] | list[Fraction | Range]
        if len(numbers := [value for value in values if isinstance(value, Fraction)]) < len(values):
            self.has_intervals = True
            row, was_off = _fitted([Range.of(value) for value in values], at)
        else:
            try:
                row, was_off = normalised(numbers, "this action")
            except Error as error:
                raise at.error(str(error)) from None
        if was_off and not self._noticed:
            self._noticed = True
            notice(f"{at}: the probabilities of this action just miss a sum of 1; all such are normalised")
        return row

    def _value(self, text: str, at: Place) -> Fraction | Range:
        if text not in self._values:
            if text.startswith("$"):
                raise at.error(f"unknown placeholder {text}; define it under @placeholders")
            self._values[text] = _value(text, at)
        return self._values[text]

    def _rewards(self, text: str | None, state: int, at: Place) -> Rewards:
        if text is None:
            return NO_REWARDS
        if text not in self._vectors:
            items = re.split(r",(?![^\[]*\])", text) if text.strip() else []
            names = self._header.reward_names
            if not self._vectors and len(items) == len(names) + 1:
                self._header.add_unnamed_rewards()
            if len(items) != len(names):
                raise at.error(
                    f"this line has {counted(len(items), 'reward')}, but the header has "
                    f"{counted(len(names), 'reward model')}; give one for each"
                )
            rewards = {}
            for name, item in zip(names, items, strict=True):
                if isinstance(value := self._value(item.strip(), at), Range):
                    raise at.error("an interval as a reward is not supported; give a number")
                if value:
                    rewards[name] = value
            self._vectors[text] = rewards
        for name, reward in self._vectors[text].items() if "-" in text else ():
            if reward < 0:
                self.negative_at.setdefault(((state,), name), at)
        return self._vectors[text]


def _words(text: str) -> list[str]:
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]+)"|(\S+)', text)]


def _unreadable(text: str) -> str:
    if re.match(r"state\s+\d+\s*(\[.*\]\s*)?!", text):
        return "an exit rate is only for continuous time, which is not supported; give an MDP or a DTMC"
    if re.match(r"state\s+\d+\s*(\[.*\]\s*)?\{", text):
        return "an observation is only for a POMDP, which is not supported; give an MDP or a DTMC"
    if re.match(r"-\d+\s*:", text):
        return "this target is out of range; number the states from 0"
    forms = {"state": "state NUMBER [REWARDS] LABELS", "action": "action NAME [REWARDS]"}
    form = forms.get(text.split()[0], "a state, an action, or a transition as TARGET : PROBABILITY")
    return f"cannot read this line; write {form}"


def _value(text: str, at: Place) -> Fraction | Range:
    if not (interval := _INTERVAL.fullmatch(text)):
        return _number(text, at)
    low, high = (_number(end.strip(), at) for end in interval.groups())
    if low > high:
        raise at.error(f"the interval {text} is empty; put the lower end first")
    return low if low == high else Range(low, high)


def _number(text: str, at: Place) -> Fraction:
    if not _NUMBER.fullmatch(text):
        raise at.error(f"'{text[:40]}' is not a finite number; write one as 0.25, 2.5e-1 or 1/4")
    try:
        value = Fraction("".join(text.split()))
    except ValueError:
        raise at.error("this number has too many digits; round it") from None
    if value and not sys.float_info.min <= abs(value) <= sys.float_info.max:
        raise at.error(f"the number {text[:40]} is beyond the range of doubles; rescale it")
    return value


def _fitted(ranges: list[Range], at: Place) -> tuple[list[Fraction | Range], bool]:
    """Check an action's intervals by the rules for the PRISM language. Also return whether they had to be scaled."""
    total = sum(ranges, Range.of(Fraction(0)))
    nearest = min(max(Fraction(1), total.low), total.high)
    if abs(nearest - 1) > SUM_OF_PROBABILITIES:
        raise at.error(
            f"the {'lower' if nearest > 1 else 'upper'} ends of this action's intervals sum to "
            f"{float(nearest):.12g}; widen them until a distribution fits"
        )
    return [one / nearest if one.high else Fraction(0) for one in ranges], abs(nearest - 1) > UNNOTICED_SUM
