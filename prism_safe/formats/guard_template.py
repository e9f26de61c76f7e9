"""A shield that needs nothing but Python's standard library. prism_safe wrote this file.

    guard = Guard()
    guard.reset({"s": 0})       # the values of the model's variables in the first state
    guard.allowed()             # the names of the actions that may be taken now
    guard.step("a", {"s": 1})   # the action that was taken, and the state that followed

It keeps track of the phase, the steps and the budget. Whatever voids the guarantee raises a `GuardError`.
In a game, each turn is a step, and at another player's turn the one action is "pass".
"""

from __future__ import annotations

import json
import math
import random
from collections.abc import Mapping, Sequence  # noqa: F401
from fractions import Fraction
from functools import lru_cache
from typing import Any

from prism_safe.shields.budget_rule import expected_levels, share


class GuardError(ValueError):
    """The action is forbidden, or the system did something that the model rules out."""


class Guard:
    """A shield that follows one episode at a time. `seed` is for the draws of a randomised shield, and of `choose`."""

    def __init__(self, seed: int | None = None) -> None:
        self._random = random.Random(seed)
        self._state: int | None = None
        self._budgets: list[int] = []

    def reset(self, state: Mapping[str, Any]) -> None:
        """Begin an episode in a state, given by the values of its variables."""
        self._state, self._budgets = None, _data()["starting"]
        self._move([_data()["draw"]], state, "an episode cannot start in")

    def allowed(self) -> list[str]:
        """Return the names of the actions that may be taken now."""
        return list(self._current())

    def choose(self, wanted: str) -> str:
        """Return the wanted action if it is allowed, a draw from a mix that has it, or else any allowed action."""
        if wanted in self._current():
            return wanted
        for mix in self._mixes:
            if any(_name(part) == wanted for part in mix):
                self._keep_to(mix)
                break
        return self._random.choice(self.allowed())

    def step(self, action: str, state: Mapping[str, Any]) -> None:
        """Go on to the state that followed an action."""
        if action not in (allowed := self._current()):
            raise GuardError(f"the shield forbids {action!r} here; it allows {list(allowed)}")
        self._move(self._theirs or [allowed[action]], state, f"the model rules out that {action!r} leads to")

    @property
    def budget(self) -> float | tuple[float, ...] | None:
        """What is left of the bound, or of each of several; None if the shield has no budget."""
        self._current()
        amounts = tuple(float(Fraction(*pair)) for pair in zip(self._budgets, _data()["scales"], strict=True))
        return None if not amounts else amounts[0] if len(amounts) == 1 else amounts

    @property
    def safety_confidence(self) -> float | None:
        """The probability that the guarantee holds, if observed steps have narrowed the ranges; else None."""
        return _data()["safety_confidence"]

    def _current(self) -> dict[str, int]:
        """Return the part of each allowed action, by its name."""
        if self._state is None:
            raise GuardError("no episode is under way; call reset() first")
        return self._allowed

    def _move(self, parts: list[int], valuation: Mapping[str, Any], refusal: str) -> None:
        """Go on to the successor that has these values. `refusal` opens the message if none of the parts has one.

        If several may have led there, the run gets the least of the budgets that they would leave.
        """
        data, self._state = _data(), None
        ways = [
            (p, state, entry)
            for p in parts
            for state, _, entry, _ in _successors(p)
            if _fits(state, valuation)
        ]
        fitting = {(state, entry) for _, state, entry in ways}
        if not fitting:
            raise GuardError(f"{refusal} {valuation!r}; the variables are {list(data['variables'])}")
        if len(fitting) > 1:
            raise GuardError(
                f"{valuation!r} may be several states here; give all of {list(data['variables'])}"
            )
        ((state, entry),) = fitting
        if parts[0] >= 0:
            shares = [
                map(share, self._budgets, _expected(p), _levels(entry), data["caps"]) for p, _, _ in ways
            ]
            self._budgets = list(map(min, zip(*shares, strict=True)))
        self._enter(state, entry)

    def _enter(self, state: int, entry: int) -> None:
        """Work out what is allowed in a state, whose entry is -1 if the shield has none."""
        data = _data()
        if entry < 0:  # nothing is left to decide
            options = [[~choice] for choice in _span("choices", state)]
        else:
            options = [list(_span("parts", option)) for option in _span("options", entry)]
            options = [parts for parts in options if self._covers(parts[0])]
        # Of two options with the same action, the later one wins, and that should not give up.
        parts = sorted(
            (p for p, *others in options if not others), key=lambda p: p < 0 or not data["gives_up"][p]
        )
        self._allowed = {_name(part): part for part in parts}
        self._theirs = parts if state in data["opposed"] else []  # which every budget covers
        self._state, self._mixes = state, [option for option in options if len(option) > 1]
        if not parts:
            self._keep_to(self._mixes[0])

    def _covers(self, part: int) -> bool:
        return all(levels[0] <= budget for levels, budget in zip(_expected(part), self._budgets, strict=True))

    def _keep_to(self, mix: list[int]) -> None:
        """Draw one part of a mix, and allow only that: an agent that could still pick another would change the odds."""
        weights = [Fraction(*_data()["weights"][_data()["weight"][part]]) for part in mix]
        whole = math.lcm(*(weight.denominator for weight in weights))
        drawn = Fraction(self._random.randrange(whole), whole)
        part = next(part for i, part in enumerate(mix) if drawn < sum(weights[: i + 1]))
        self._allowed, self._mixes = {_name(part): part}, []


# A part is a choice as the shield offers it in one entry. Where there is no entry, it is the complement of the choice.
@lru_cache(maxsize=1)
def _data() -> dict[str, Any]:
    data = json.loads(_DATA)
    for name in "scales", "starting", "caps", "levels", "ends", "charges":  # whose numbers may be very long
        data[name] = _decoded(data[name])
    return data | {"opposed": set(data["opposed"])}


def _decoded(value: Any) -> Any:
    return [_decoded(item) for item in value] if isinstance(value, list) else value and int(value, 16)


def _span(name: str, index: int) -> range:
    return range(*_data()[name][index : index + 2])


def _choice(part: int) -> int:
    return ~part if part < 0 else _data()["choice"][part]


def _name(part: int) -> str:
    return _data()["action_names"][_data()["action"][_choice(part)]]


def _fits(state: int, valuation: Mapping[str, Any]) -> bool:
    """Return whether a state has these values. Optional variables may be left out."""
    variables, optional = _data()["variables"], _data()["optional"]
    return (
        isinstance(valuation, Mapping)
        and all(name in variables or name in optional for name in valuation)
        and all(
            valuation[name] == values[state] if name in valuation else name in optional
            for name, values in variables.items()
        )
    )


def _successors(part: int) -> list[tuple[int, int, int, int]]:
    """Return for each successor of a part its state, its probability's number, its entry, and what it violates.

    The last is a bit for each property.
    """
    data, transitions = _data(), _span("transitions", _choice(part))
    rest = [(-1, 0)] * len(transitions)
    if part >= 0:
        rest = [(data["entry"][branch], data["violates"][branch]) for branch in _span("branches", part)]
    return [
        (data["target"][t], data["probability"][t], *own) for t, own in zip(transitions, rest, strict=True)
    ]


def _levels(entry: int) -> list[list[int]]:
    return _data()["levels"][entry] if _data()["scales"] else []


@lru_cache(maxsize=100_000)
def _expected(part: int) -> list[list[int]]:
    """Return the expected levels of a part for each constraint."""
    data, successors = _data(), _successors(part)
    ends = [data["ends"][number] for _, number, _, _ in successors]
    ranges = [(Fraction(*low), Fraction(*high)) for low, high in ends]
    expected = []
    for i, (scale, bit) in enumerate(zip(data["scales"], data["bits"], strict=True)):
        charge = Fraction(*data["charges"][i][data["charge"][i][part]]) * scale
        spent = [charge + scale * bool(violates & bit) for *_, violates in successors]
        expected.append(expected_levels(ranges, spent, [_levels(entry)[i] for _, _, entry, _ in successors]))
    return expected


_DATA = "{}"
