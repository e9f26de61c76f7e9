"""Reads a `.json` export. What is malformed is an `Error`; what does not fit the model is `Refuted`."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from prism_safe.formats.storm_schedulers import StormEntries, has_memory, in_all_phases, is_storms
from prism_safe.model.names import find_state
from prism_safe.model.problem import Narrowing, Problem
from prism_safe.shields import phases
from prism_safe.shields.budget_table import BudgetTable
from prism_safe.shields.table import Refuted, Table
from prism_safe.shields.turns import with_turns
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import counted

_BOUND = re.compile(r"([0-9]{1,200000})(?:/(0*[1-9][0-9]{0,200000}))?")
_MOST_PLACES = 400  # the limit on a weight's decimal exponent, which keeps its fraction small
REMEDY = "give a .json file to which a scheduler or a shield was saved"
_OPENING = re.compile(r"\s*\[\s*(\]\s*\Z)?")
_BETWEEN = re.compile(r"\s*(?:,\s*|(\]\s*\Z))")


class Entries:
    """The items of a file's JSON list, decoded one at a time. Numbers with a point are decimals, so none is rounded."""

    def __init__(self, path: File) -> None:
        self._name, self._at = as_path(path), 0
        try:
            data = self._name.read_bytes()
            self._text = data.decode(json.detect_encoding(data))
        except UnicodeDecodeError:
            raise Error(f"{path}: this is not a text file; {REMEDY}") from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise Error(f"{path}: cannot read the file ({cause}); check the path") from None

    @property
    def place(self) -> str:
        """The position of the latest entry, as FILE:LINE:COLUMN."""
        line = self._text.count("\n", 0, self._at) + 1
        column = self._at - self._text.rfind("\n", 0, self._at)
        return f"{self._name}:{line}:{column}"

    def __iter__(self) -> Iterator[Any]:
        decoder = json.JSONDecoder(parse_float=lru_cache(1000)(Decimal))
        if not (gap := _OPENING.match(self._text)):
            raise Error(f"{self.place}: this is not a JSON list; {REMEDY}")
        while not gap[1]:
            self._at = gap.end()
            try:
                entry, end = decoder.raw_decode(self._text, self._at)
            except (ValueError, ArithmeticError, RecursionError) as error:
                self._at = getattr(error, "pos", self._at)
                raise Error(f"{self.place}: the JSON is damaged or cut short here; export it again") from None
            yield entry
            if not (gap := _BETWEEN.match(self._text, end)):
                self._at = end
                raise Error(f"{self.place}: the JSON is damaged or cut short here; export it again")


class _Malformed(Exception):
    """An entry does not have the layout of an export."""


def read_table(path: File, problem: Problem, deadline: Deadline) -> tuple[Table, Narrowing | None]:
    """Return the table in a file, and the terms on which data had narrowed the ranges for it, if they had.

    It checks that the choices belong to their states and that the weights sum to 1. A scheduler gets entries for the
    turns of other players.
    """
    if not isinstance(problem, Problem):
        raise Error(f"expected a problem after the path, not {problem!r}; make one with prism_safe.load(...)")
    entries, reader = Entries(path), _Reader(problem)
    storms: StormEntries | None = None
    for number, entry in enumerate(deadline.during(entries)):
        if number == 0 and is_storms(entry):
            if problem.objective and problem.objective.settled is not None:
                raise Error(
                    f"{path}: a scheduler of Storm's does not say where it settles, which this total needs; "
                    "verify it against the constraints on probabilities alone"
                )
            storms = StormEntries(problem)
        if has_memory(entry):
            raise Error(
                f"{entries.place}: this scheduler has Storm's memory, which is not read; give a memoryless one"
            )
        try:
            if storms and not is_storms(entry):
                raise _Malformed('the first entry has no phase "m", and this one is of another kind')
            for own in storms.translated(entry) if storms else [entry]:
                reader.add(own)
        except _Malformed as malformed:
            raise Error(f"{entries.place}: {malformed}; {REMEDY}") from None
        except Error as error:
            raise Refuted(f"{entries.place}: {error}") from None
    if storms:
        storms.check(str(path))
        for own in deadline.during(storms.rest()):
            reader.add(own)
    table = reader.table()
    if reader.budgets or reader.levels:
        table = _with_budgets(table, reader)
    repeated = table.find(table.state, table.phase, table.memory) != np.arange(len(table))
    for entry in np.flatnonzero(repeated)[:1]:
        raise Refuted(f"there are two entries for {table.describe(entry)}")
    if storms:
        table = in_all_phases(table, deadline)
    # An empty file may be a scheduler that never gets a turn.
    return table if table.permissive and len(table) else with_turns(table, deadline), reader.narrowing


def _with_budgets(table: Table, reader: _Reader) -> BudgetTable:
    """Return the table with the budgets and the levels that the reader has found."""
    count, size = len(table.problem.constraints), len(table)
    if table.bounds is None or not table.outright.all():
        raise Refuted("only a shield without mixes can have a budget")
    if len(reader.budgets) != count or len(reader.levels) != 2 * count * size:
        raise Refuted(
            f'a "budget", and the "levels" of each entry, are needed for {counted(count, "constraint")}'
        )
    starting, scales = zip(*reader.budgets, strict=True)
    floors = table.bounds[0] * np.array(scales, object)[:, None]
    for entry in np.flatnonzero((floors % table.bounds[1] != 0).any(axis=0))[:1]:
        raise Refuted(f"the bound of {table.describe(entry)} is no whole number of the budget's units")
    higher = np.array(reader.levels, object).reshape(size, count, 2).transpose(1, 2, 0)
    levels = np.concatenate([(floors // table.bounds[1])[:, None], higher], axis=1)
    return BudgetTable.over(table, np.array(reader.certain, np.bool_), levels, scales, starting)


class _Reader:
    """A builder that checks a file's entries one by one, and collects them into the arrays of a `Table`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model, self._remembered = problem, problem.model, problem.memory.variables
        self._groups = problem.model.mdp.choice_offsets.tolist()
        self._actions = problem.model.actions.tolist()
        self._labels = [[name] if name else [] for name in problem.model.action_names]
        self._places: list[int] = []  # state, phase and memory of each entry
        self._options, self._parts = [0], [0]
        self._choices: list[int] = []
        self._gives_up: list[bool] = []
        self._codes: list[int] = []
        self._weights: dict[Decimal | int, int] = {1: 0}
        self._bounds: list[int] = []
        self._phases: set[int] = set()
        self._permissive: bool | None = None
        self._tolerance: Fraction | None = None
        self.budgets: list[tuple[int, int]] = []  # for each constraint, the start and the scale
        self.narrowing: Narrowing | None = None
        self.levels: list[int] = []
        self.certain: list[bool] = []  # for each option of a shield with a budget

    def table(self) -> Table:
        """Return the table of the entries that have been added, without any budgets."""
        state, phase, memory = np.array(self._places, np.int64).reshape(-1, 3).T
        count = len(self._problem.constraints)
        if self._bounds:
            exact = np.array(self._bounds, object).reshape(-1, count, 2).T
        else:
            exact = np.empty((2, count, len(state)), object)
        return Table(
            problem=self._problem.with_tolerance(self._tolerance),
            state=state,
            phase=phase,
            memory=memory,
            option_offsets=np.array(self._options, np.int64),
            part_offsets=np.array(self._parts, np.int64),
            choice=np.array(self._choices, np.int64),
            gives_up=np.array(self._gives_up, np.bool_),
            weight_ids=np.array(self._codes, np.int64),
            weights=tuple(map(Fraction, self._weights)),
            bounds=None if self._permissive is False else (exact[0], exact[1]),
        )

    def add(self, entry: Any) -> None:
        """Add an entry. Raise `_Malformed` if its layout is wrong, and an `Error` if it does not fit the problem."""
        values, phase, choices = _field(entry, "s", dict), _field(entry, "m", int), _field(entry, "c", list)
        if phase not in self._phases and not phases.is_phase(self._problem, phase):
            if phase < 10 and len(self._problem.monitored) < 2:
                raise _Malformed(f'the phase "m" has to be 0, 1, 2 or 3, not {phase}')
            raise Error(f"this problem has no phase {phase}")
        self._phases.add(phase)
        memory = self._memory(values) if self._remembered else 0
        state = find_state(self._model, values)
        if not choices:
            raise Error(f"no choice is given for state {self._model.describe(state)}")
        if self._permissive is None:
            self._permissive = not (isinstance(choices[0], dict) and "prob" in choices[0])
        if self._permissive:
            self._add_bounds(entry)
            self._add_allowed(state, choices)
            if "levels" in entry:
                self._add_rationed(state, entry, len(choices))
        else:
            self._add_distribution(state, choices)
        self._places += state, phase, memory
        self._options.append(len(self._parts) - 1)
        if "tolerance" in entry or "budget" in entry:
            self._add_of_the_file(entry)
        if "narrowing" in entry:
            self._add_narrowing(_field(entry, "narrowing", dict))

    def _memory(self, values: dict[str, Any]) -> int:
        """Take the variables of the memory out of a state's values, and return their number."""
        layout, remembered = self._problem.memory, {name: values.pop(name, None) for name in self._remembered}
        for name, value in remembered.items():
            if type(value) is int and value in self._remembered[name]:
                continue
            if self._problem.counting and name == layout.step_name:
                raise Error(f'the state has no step count "{name}" that fits {self._problem.counting[0]}')
            raise Error(f'the state has no "{name}" that is a state of its monitor')
        return layout.number(remembered)

    def _add_rationed(self, state: int, entry: Any, certain: int) -> None:
        """Add the options of an entry that depend on the budget, which follow its `certain` ones, and its levels."""
        self._add_allowed(state, more := _field(entry, "more", list))
        self.certain += [True] * certain + [False] * len(more)
        pairs = _field(entry, "levels", list)
        if any(type(pair) is not list or len(pair) != 2 for pair in pairs):
            raise _Malformed('"levels" has to be a list of pairs')
        if len(pairs) != len(self._problem.constraints):
            raise Error(f"the entry has the levels of {counted(len(pairs), 'constraint')}")
        self.levels += [_whole(level, "levels") for pair in pairs for level in pair]

    def _add_of_the_file(self, entry: Any) -> None:
        """Take the tolerance and the starting budgets, which one entry has for the whole file."""
        if ("tolerance" in entry and self._tolerance is not None) or ("budget" in entry and self.budgets):
            raise _Malformed('only one entry may have the "tolerance", and one the "budget"')
        if "tolerance" in entry:
            self._tolerance = Fraction(*_fraction(entry["tolerance"], "tolerance"))
            if self._tolerance >= 1:
                raise _Malformed('"tolerance" has to be below 1')
        for item in _field(entry, "budget", list) if "budget" in entry else ():
            start, scale = (_whole(_field(item, name, str), name) for name in ("start", "scale"))
            if scale == 0:
                raise _Malformed('"scale" has to be above 0')
            self.budgets.append((start, scale))

    def _add_narrowing(self, terms: dict[str, Any]) -> None:
        """Take the confidence and the ties with which data had narrowed the ranges."""
        confidence, names = terms.get("safety_confidence"), terms.get("probability_depends_on")
        if self.narrowing:
            raise _Malformed('only one entry may have the "narrowing"')
        if not (isinstance(confidence, Decimal) and 0 < float(confidence) < 1):
            raise _Malformed('"safety_confidence" has to be a number above 0 and below 1')
        if names is not None and not (type(names) is list and all(type(name) is str for name in names)):
            raise _Malformed('"probability_depends_on" has to be a list of variables, or null')
        self.narrowing = Narrowing(float(confidence), None if names is None else tuple(names))
        if "budget" in terms:
            self._add_of_the_file({"budget": terms["budget"]})

    def _add_bounds(self, entry: Any) -> None:
        bounds = _field(entry, "bounds", list) if "bounds" in entry else [_field(entry, "bound", str)]
        if len(bounds) != (count := len(self._problem.constraints)):
            given, needed = counted(len(bounds), "bound"), counted(count, "constraint")
            raise Error(f"the entry has {given}, and the problem {needed}")
        for bound in bounds:
            self._bounds += _fraction(bound, "bound")

    def _add_allowed(self, state: int, choices: list[Any]) -> None:
        for item in choices:
            if isinstance(item, dict) and "mix" in item:
                self._add_distribution(state, _field(item, "mix", list))
            else:
                self._add_part(state, item, 1)
                self._parts.append(len(self._choices))

    def _add_distribution(self, state: int, parts: list[Any]) -> None:
        weights = [_weight(part) for part in parts]
        if weights != [1] and (min(weights, default=0) < 0 or sum(map(Fraction, weights)) != 1):
            listed = ", ".join(map(str, weights))
            raise Error(f"the weights [{listed}] in state {self._model.describe(state)} are no distribution")
        for part, weight in zip(parts, weights, strict=True):
            if weight:
                self._add_part(state, part, weight)
        self._parts.append(len(self._choices))

    def _add_part(self, state: int, part: Any, weight: Decimal | int) -> None:
        model = self._model
        index, labels = _field(part, "index", int), part.get("labels")
        if not self._groups[state] <= index < self._groups[state + 1]:
            raise Error(f"in {model.name}, choice {index} is not one of state {model.describe(state)}")
        if labels is not None and labels != self._labels[self._actions[index]]:
            raise Error(f"in {model.name}, choice {index} is {model.describe_choice(index)}, not {labels}")
        self._choices.append(index)
        self._gives_up.append(part.get("give_up") is True)
        self._codes.append(self._weights.setdefault(weight, len(self._weights)))


def _field(item: Any, name: str, kind: type) -> Any:
    """Return a field of a JSON object. Raise `_Malformed` unless it has exactly this type."""
    if type(item) is not dict or type(value := item.get(name)) is not kind:
        what = {dict: "an object", list: "a list", int: "a whole number", str: "a text"}[kind]
        raise _Malformed(f'expected an object in which "{name}" is {what}')
    return value


def _weight(part: Any) -> Decimal | int:
    weight = part.get("prob") if isinstance(part, dict) else None
    if type(weight) is int or (isinstance(weight, Decimal) and abs(weight.adjusted()) < _MOST_PLACES):
        return weight
    raise _Malformed('expected a choice in which "prob" is a number between 0 and 1')


def _fraction(text: Any, name: str) -> tuple[int, int]:
    if not (match := type(text) is str and _BOUND.fullmatch(text)):
        raise _Malformed(f'"{name}" has to be a fraction such as "3/32", not {str(text)[:40]!r}')
    return _integer(match[1]), _integer(match[2] or "1")


def _whole(text: Any, name: str) -> int:
    if not (match := type(text) is str and _BOUND.fullmatch(text)) or match[2]:
        raise _Malformed(f'"{name}" takes whole numbers as texts, such as "12", not {str(text)[:40]!r}')
    return _integer(match[1])


def _integer(digits: str) -> int:
    # Python refuses to read very long integers, but not decimals.
    return int(digits) if len(digits) < 600 else int(Decimal(digits))
