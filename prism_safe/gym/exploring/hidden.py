"""Tests that the state holds all that the future depends on.

The model takes each state's transitions from one snapshot. It is right if every other snapshot with that state has
the same ones. There may be very many, so they are tested in this order:

1. For each state and each attribute that it does not fix, snapshots with other values of that. An attribute with few
   values is tested with all of them, and any other with one at least. Their successors bring further snapshots.
2. Each state with its clocks, the attributes that count steps, set to the last step of an episode.
3. Long walks, which take rare outcomes as often as common ones.
4. Real episodes, in which nothing is scripted or restored. They show what the snapshots miss.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from prism_safe.building.explorer import Outcome, State
from prism_safe.gym.exploring.sandbox import Attribute, Snapshot
from prism_safe.gym.exploring.simulator import Branch, Moment, Simulator
from prism_safe.model.origin import REWARD
from prism_safe.model.variables import Values
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, notice

_FEW = 8  # values of an attribute
# Work is counted in runs of a step. Further snapshots, walks and real episodes each get a share of that of exploring.
_SHARE, _LEAST_WORK = 0.1, 250
_LONGEST_WALK = 1000  # without a horizon
_DIGITS = 12  # to which costs have to agree


class _Untested(NamedTuple):
    """A moment in a known state, at which some attributes have values that they have not had there."""

    moment: Moment
    attributes: list[Attribute]
    is_second: bool  # whether one of them has had only one value there so far


class StateTest:
    """Collects snapshots while a simulator is explored. `run` tests them, and raises an `Error` at a difference."""

    def __init__(self, simulator: Simulator, horizon: int | None, *, tests_early: bool = True) -> None:
        """With `tests_early`, exploring itself may raise that `Error`, when it expands the first state."""
        self._simulator, self._sandbox = simulator, simulator.sandbox
        self._horizon, self._random = horizon, np.random.default_rng(0)
        self._starts: list[Moment] = []
        # The attributes that every step so far has raised alike, each with that rate.
        self._clocks: dict[Attribute, float] | None = None
        self._hidden: set[Attribute] = set()  # those that have had two values in one state
        self._drawn: set[Attribute] = set()  # those that have had two in one start state
        self._values: dict[Attribute, set[Any]] = defaultdict(set)  # up to one more than `_FEW`
        self._met: dict[tuple[Values, Attribute], set[Any]] = defaultdict(set)
        self._waiting: deque[_Untested] = deque()
        simulator.on_moment = self._note
        if tests_early:
            simulator.on_expanded = self._test_early

    def run(self, starts: Mapping[State, Fraction]) -> None:
        """Test the model, once all its states are expanded."""
        simulator = self._simulator
        work, put_off = max(_LEAST_WORK, _SHARE * simulator.runs), list[Moment]()
        while self._waiting:
            moment, attributes, is_second = self._waiting.popleft()
            if is_second or any(len(self._values[attribute]) <= _FEW for attribute in attributes):
                self._test(moment)
            else:
                put_off.append(moment)
        end = simulator.runs + work
        for number in self._random.permutation(len(put_off)).tolist():
            if simulator.runs < end:
                self._test(put_off[number])
        self._test_late()
        end, tried = simulator.runs + work, Counter[tuple[Values, int]]()
        while self._hidden and simulator.runs < end:
            self._walk(tried)
        self._play(starts, work)

    def _note(self, before: Moment | None, moment: Moment) -> None:
        """Queue a moment for a test if it differs in a new way from the first one with its state."""
        if before is not None and self._clocks != {}:
            self._clocks = _still_clocks(self._clocks, before.snapshot, moment.snapshot)
        first = self._simulator.firsts[moment.values].snapshot
        is_new, new, is_second = first is moment.snapshot, [], False
        for attribute in () if is_new else first.differences(moment.snapshot):
            self._hidden.add(attribute)
            if before is None:
                self._drawn.add(attribute)
            if self._clocks and attribute in self._clocks:
                continue
            value, met = moment.snapshot.value(attribute), self._met[moment.values, attribute]
            if len(self._values[attribute]) <= _FEW:
                self._values[attribute].add(value)
            if value not in met and len(met) < _FEW:
                is_second |= not met
                met.add(value)
                new.append(attribute)
        if new:
            self._waiting.append(_Untested(moment, new, is_second))
        if before is None and (is_new or new):
            self._starts.append(moment)

    def _test_early(self, first: Moment) -> None:
        """Test the first state at once. A reset that draws something hidden then needs no long wait."""
        if first is self._starts[0]:
            for moment, _, is_second in self._waiting:
                if is_second and moment.values == first.values:
                    self._test(moment, goes_on=False)

    def _test(self, moment: Moment, *, goes_on: bool = True) -> None:
        if moment.depth == self._horizon:
            return
        simulator = self._simulator
        rows = simulator.steps(moment, simulator.actions, goes_on=goes_on)
        for action, branches in zip(simulator.actions, rows, strict=True):
            self._compare(moment, action, branches)
            for _, after in branches:
                if after is not None:
                    self._note(moment, after)

    def _test_late(self) -> None:
        """Test each state with its clocks set to the last step of an episode."""
        clocks = {one: rate for one, rate in (self._clocks or {}).items() if one in self._hidden}
        if not clocks or self._horizon is None:
            return
        simulator = self._simulator
        depth = min(self._horizon, simulator.time_limit or self._horizon) - 1
        for first in [one for one in simulator.firsts.values() if one.depth < depth]:
            direct = tuple(map(dict, first.snapshot.direct))
            for (layer, name), rate in clocks.items():
                direct[layer][name] += rate * (depth - first.depth)
            late, rows = Moment(first.values, first.snapshot._replace(direct=direct), depth), []
            with suppress(Error):  # no episode need be in this state so late, and the environment may object
                rows = simulator.steps(late, simulator.actions, goes_on=False)
            for action, branches in zip(simulator.actions, rows, strict=False):
                self._compare(late, action, branches)

    def _walk(self, tried: Counter[tuple[Values, int]]) -> None:
        """Walk through one episode. It prefers the actions that walks have tried least, and avoids an early end."""
        simulator, random = self._simulator, self._random
        moment: Moment | None = self._starts[random.integers(len(self._starts))]
        while moment is not None and moment.depth < (self._horizon or _LONGEST_WALK):
            here, moment = moment, None
            shuffled = random.permutation(simulator.actions).tolist()
            for action in sorted(shuffled, key=lambda one: tried[here.values, one]):
                tried[here.values, action] += 1
                (branches,) = simulator.steps(here, range(action, action + 1))
                self._compare(here, action, branches)
                if onward := [after for _, after in branches if after is not None]:
                    moment = onward[random.integers(len(onward))]
                    break

    def _play(self, starts: Mapping[State, Fraction], work: float) -> None:
        """Play real episodes, one after the other. Then test that they have not changed how an episode starts."""
        simulator, generator = self._simulator, self._simulator.generator
        self._sandbox.restore(self._starts[0].snapshot)
        while work > 0:
            snapshot, generator.is_real = self._sandbox.save(), True
            start, moment = simulator.reset()
            work -= 1
            if start.successor not in starts:
                generator.is_real = False
                self._compare_starts(starts, snapshot)
                raise self._unexplained("reset()", start)
            while moment is not None and moment.depth < (self._horizon or _LONGEST_WALK) and work > 0:
                action = simulator.actions[self._random.integers(len(simulator.actions))]
                (outcome, after), work = simulator.step(moment, action), work - 1
                known = self._distribution(self._known(moment, action), moment)
                if not self._distribution([outcome], moment).keys() <= known.keys():
                    generator.is_real = False
                    self._compare(moment, action, simulator.steps(moment, range(action, action + 1))[0])
                    raise self._unexplained(
                        f"action {action} in state {simulator.describe(moment.values)}", outcome
                    )
                moment = after
        generator.is_real = False
        self._compare_starts(starts, self._sandbox.save())

    def _compare_starts(self, starts: Mapping[State, Fraction], snapshot: Snapshot) -> None:
        """Raise an `Error` unless a reset from a snapshot gives the model's start states."""
        later: dict[State, Any] = defaultdict(Fraction)
        for outcome, _ in self._simulator.resets(snapshot):
            later[outcome.successor] += outcome.probability
        if later != starts:
            names = map(self._sandbox.name, self._starts[0].snapshot.differences(snapshot))
            raise Error(
                f"later episodes of {self._simulator.name} do not start as the first does, and a model has one way to "
                f"start; let reset() depend on nothing that episodes change, such as {listing(names)}"
            )

    def _known(self, moment: Moment, action: int) -> Sequence[Outcome]:
        rows = self._simulator.expanded(moment.values)
        assert rows is not None  # the model has each step so far, and expands all states before the horizon
        return rows[action - self._simulator.actions.start].outcomes

    def _compare(self, moment: Moment, action: int, branches: list[Branch]) -> None:
        """Raise an `Error` unless an action does at a moment what it does in the model. A reward may differ."""
        simulator, known, found = self._simulator, self._known(moment, action), [one for one, _ in branches]
        if found == known:
            return
        if self._distribution(found, moment) != self._distribution(known, moment):
            raise self._left_out(self._culprits(moment, action, with_reward=False), moment, action, found[0])
        ours, theirs = (self._distribution(one, moment, with_reward=True) for one in (found, known))
        if ours != theirs:
            simulator.other_rewards.update(float(one.rewards[REWARD]) for one in found)
            self._excuse_reward(moment, action, found[0])

    def _excuse_reward(self, moment: Moment, action: int, outcome: Outcome) -> None:
        """Give a notice of a reward that differs, unless it depends on what a reset has drawn and hidden.

        The first snapshot would then stand for one arbitrary draw, and the objective would mean nothing.
        """
        simulator = self._simulator
        differing = simulator.firsts[moment.values].snapshot.differences(moment.snapshot)
        if not simulator.has_fixed_rewards and not self._drawn.intersection(differing):
            return
        culprits = self._culprits(moment, action, with_reward=True)
        if self._drawn.intersection(culprits):
            raise self._left_out(culprits, moment, action, outcome)
        if simulator.has_fixed_rewards:
            simulator.has_fixed_rewards = False
            notice(
                "the rewards of %s also depend on %s, which the state leaves out. That does not affect safety; "
                "the objective counts each reward as it is at the earliest step",
                simulator.name,
                listing(map(self._sandbox.name, culprits))
                if culprits
                else "something besides its attributes",
            )

    def _left_out(self, culprits: list[Attribute], moment: Moment, action: int, outcome: Outcome) -> Error:
        state = self._simulator.describe(moment.values)
        if not culprits:
            return self._unexplained(f"action {action} in state {state}", outcome)
        return Error(
            f"the state of {self._simulator.name} leaves out something that matters: "
            f"{listing(map(self._sandbox.name, culprits))}. In state {state}, that decides what action {action} does; "
            "give state=... a function that includes it"
        )

    def _distribution(
        self, outcomes: Iterable[Outcome], moment: Moment, *, with_reward: bool = False
    ) -> dict[Any, Any]:
        """Return the probability of each successor with its costs. At the horizon, any episode is over."""
        found: dict[Any, Any] = defaultdict(Fraction)
        for probability, state, rewards in outcomes:
            amounts = (
                f"{amount + 0.0:.{_DIGITS}g}"
                for name, amount in rewards.items()
                if with_reward or name != REWARD
            )
            found[(state[:-1] if moment.depth + 1 == self._horizon else state, *amounts)] += probability
        return found

    def _culprits(self, moment: Moment, action: int, *, with_reward: bool) -> list[Attribute]:
        """Return the attributes that alone explain a difference from the first snapshot; or else all that differ."""
        simulator, sandbox = self._simulator, self._sandbox
        first = simulator.firsts[moment.values].snapshot
        known = self._distribution(self._known(moment, action), moment, with_reward=with_reward)
        differing, culprits = first.differences(moment.snapshot), []
        for attribute in differing:
            sandbox.restore(first)
            value = sandbox.get(attribute)
            sandbox.restore(moment.snapshot)
            sandbox.set(attribute, value)
            with suppress(Error):
                (branches,) = simulator.steps(
                    moment._replace(snapshot=sandbox.save()), range(action, action + 1)
                )
                if self._distribution((one for one, _ in branches), moment, with_reward=with_reward) == known:
                    culprits.append(attribute)
        return culprits or differing

    def _unexplained(self, call: str, outcome: Outcome) -> Error:
        simulator, uncopied = self._simulator, self._sandbox.uncopied
        suspects = f"an object that cannot be copied ({listing(sorted(uncopied))}), " * bool(uncopied)
        return Error(
            f"{simulator.name} does not repeat itself: {call} led to {simulator.describe(outcome.successor)}, which "
            f"its attributes and the draws of np_random do not explain. The cause may be {suspects}a global variable, "
            "a class attribute or other chance; keep all that changes in plain attributes, and draw from self.np_random"
        )


def _still_clocks(
    clocks: dict[Attribute, float] | None, before: Snapshot, after: Snapshot
) -> dict[Attribute, float]:
    """Return those of the clocks that a step has changed by their rate. For the first step, all numbers may be."""
    rates = {}
    for layer, name in before.differences(after) if clocks is None else clocks:
        earlier, later = before.direct[layer].get(name), after.direct[layer].get(name)
        if all(
            isinstance(one, int | float | np.number) and not isinstance(one, bool) for one in (earlier, later)
        ):
            rate = np.asarray(later).item() - np.asarray(earlier).item()
            if rate and (clocks is None or math.isclose(rate, clocks[layer, name])):
                rates[layer, name] = rate
    return rates
