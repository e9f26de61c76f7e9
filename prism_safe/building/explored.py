"""From an `Explorer` to its state space, by breadth-first search."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from prism_safe.building.explorer import Choice, Explorer, Outcome, State, as_rational
from prism_safe.building.intervals import inside, tightened
from prism_safe.building.space import DEFAULT_MAX_STATES, StateSpace, make_mdp, state_limit, too_many_states
from prism_safe.language.semantics.program import Signature
from prism_safe.language.semantics.rationals import ZERO, Rationals
from prism_safe.language.semantics.scope import Scope
from prism_safe.language.syntax.declarations import Label, VariableDeclaration
from prism_safe.language.syntax.source import Place, Source
from prism_safe.model.outcomes import Outcomes, unordered
from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import NEVER, Deadline

Number = Fraction | float


@dataclass
class Structure:
    """The rewards of one structure, by the number of the state, choice or transition. Those left out are 0."""

    states: dict[int, Number] = field(default_factory=dict)
    choices: dict[int, Number] = field(default_factory=dict)
    transitions: dict[int, Number] = field(default_factory=dict)
    # For a transition that stands for outcomes with different rewards: those, each with its probability.
    varying: dict[int, list[tuple[Fraction, Number]]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExploredSpace(StateSpace):
    """A state space whose rewards are listed."""

    structures: Mapping[str, Structure]
    negative_at: Mapping[tuple[State, str], Place]
    listed_outcomes: Outcomes | None

    def outcomes(self) -> Outcomes:
        return self.listed_outcomes or unordered(self.signature.name)

    def transition_rewards(self, name: str) -> Floats:
        """Return the reward of each transition, or its mean where that varies."""
        return _dense(self.structures[name].transitions, self.mdp.transitions)

    def varying_rewards(self, name: str) -> dict[int, tuple[float, ...]]:
        """Return the different rewards of each transition that has several."""
        varying = self.structures[name].varying
        return {entry: tuple(sorted({float(reward) for _, reward in own})) for entry, own in varying.items()}

    def depends_on_outcome(self, name: str) -> bool:
        rewards, firsts = self.transition_rewards(name), self.mdp.entry_offsets[:-1]
        is_uneven = np.minimum.reduceat(rewards, firsts) < np.maximum.reduceat(rewards, firsts)
        return bool(is_uneven.any() or self.structures[name].varying or super().depends_on_outcome(name))

    def rewards(self, name: str) -> tuple[Floats, Floats]:
        listed, mdp = self.structures[name], self.mdp
        expected = np.add.reduceat(mdp.probabilities * self.transition_rewards(name), mdp.entry_offsets[:-1])
        return _dense(listed.states, mdp.states), _dense(listed.choices, mdp.choices) + expected

    def exact_rewards(self, name: str, rationals: Rationals) -> tuple[Ints, Ints]:
        listed, mdp = self.structures[name], self.mdp
        of_states = {state: as_rational(reward) for state, reward in listed.states.items()}
        of_choices = defaultdict(Fraction, {c: as_rational(reward) for c, reward in listed.choices.items()})
        owners = mdp.entry_choices(list(listed.transitions))
        for choice, (entry, reward) in zip(owners.tolist(), listed.transitions.items(), strict=True):
            outcomes = listed.varying.get(entry) or [(mdp.fractions[mdp.probability_ids[entry]], reward)]
            of_choices[choice] += sum(p * as_rational(own) for p, own in outcomes)
        codes = np.full(mdp.states, ZERO), np.full(mdp.choices, ZERO)
        for column, exact in zip(codes, (of_states, of_choices), strict=True):
            column[list(exact)] = [rationals.code(reward) for reward in exact.values()]
        return codes

    def blame_negative(self, name: str, remedy: str) -> Error:
        of_states, of_choices = self.rewards(name)
        least = np.minimum(of_states, np.minimum.reduceat(of_choices, self.mdp.choice_offsets[:-1]))
        cause = f'the reward "{name}" is negative ({least.min():g})'
        row = int(least.argmin())
        message = f"{cause} in state {self.states().describe(row)}; {remedy}"
        at = self.negative_at.get((tuple(column[row].item() for column in self.variables.values()), name))
        return at.error(message) if at else Error(f"{self.signature.name}: {message}")


def explore(
    explorer: Explorer,
    max_states: int = DEFAULT_MAX_STATES,
    deadline: Deadline = NEVER,
    depth: int | None = None,
) -> ExploredSpace:
    """Return the states that an explorer can reach from its start states, with their transitions.

    A state that takes `depth` steps to reach only gets a loop. That suits properties that look no further.
    """
    limit, starts = state_limit(max_states), explorer.starts()
    search, level, next_level = _Search(explorer, list(starts)), 0, len(starts)
    for number, state in enumerate(deadline.during(search.states)):  # which grows
        if number == next_level:
            level, next_level = level + 1, len(search.states)
        search.expand(
            number,
            state,
            [Choice("", [Outcome(Fraction(1), state)])] if level == depth else list(explorer.choices(state)),
        )
        if len(search.states) > limit:
            raise too_many_states(explorer.name, limit)
    space = search.space(list(starts.values()))
    if search.added_loops:  # an explorer may also give the label "deadlock" to states with loops of their own
        space.notice_deadlocks()
    return space


def signature_of(explorer: Explorer, states: Sequence[State] = ()) -> Signature:
    """Return what an explorer declares, without exploring. Any `states` that are known save asking for one."""
    at = Place(Source(explorer.name, ""), 0)
    return Signature(
        name=explorer.name,
        kind=explorer.kind,
        kind_at=at,
        scope=explorer.scope or _scope(explorer, next(iter(states or explorer.starts())), at),
        reward_names=tuple(explorer.reward_names),
        has_intervals=explorer.has_intervals,
        properties=tuple(explorer.properties),
        averaged_rewards=tuple(explorer.averaged_rewards),
    )


def _scope(explorer: Explorer, state: State, at: Place) -> Scope:
    """Return the scope of an explorer's variables and labels. The state shows the types of the variables."""
    declared = [
        VariableDeclaration(name, "bool" if isinstance(value, bool | np.bool_) else "int", None, None, at=at)
        for name, value in zip(explorer.variables, state, strict=True)
    ]
    return Scope(declared, [Label(name, None, at=at) for name in explorer.label_names])


class _Search:
    """Collects the arrays of an MDP. The transitions of a choice keep the order of its outcomes."""

    def __init__(self, explorer: Explorer, starts: list[State]) -> None:
        self.states, self._explorer, self._rationals = starts, explorer, Rationals()
        self._numbers = {state: number for number, state in enumerate(starts)}
        self._action_numbers, self.added_loops = {"": 0}, False
        self._labels: dict[str, list[int]] = defaultdict(list)
        self._structures: dict[str, Structure] = defaultdict(Structure)
        self._counts, self._lengths, self._actions, self._targets, self._codes = (
            list[int]() for _ in range(5)
        )
        self._outcome_offsets, self._positions, self._entries = array("q", [0]), array("i"), array("q")
        self._averaged: set[str] = (
            set()
        )  # the structures whose mean on some transition moves within the ranges

    def expand(self, number: int, state: State, choices: list[Choice]) -> None:
        """Add the next state's labels, rewards and choices."""
        for label in (*self._explorer.labels(state), *["deadlock"] * (not choices)):
            self._labels[label].append(number)
        for name, reward in self._explorer.rewards(state).items():
            self._structures[name].states[number] = reward
        self._counts.append(len(choices) or 1)
        self.added_loops |= not choices
        for choice in choices or [Choice("", [Outcome(Fraction(1), state)])]:
            self._add_choice(state, choice)

    def _add_choice(self, state: State, choice: Choice) -> None:
        outcomes = self._checked(state, choice)
        by_successor: dict[State, list[Outcome]] = {}
        entries: dict[State, int] = {}
        for position, outcome in zip(choice.positions or range(len(outcomes)), outcomes, strict=True):
            if outcome.probability:
                by_successor.setdefault(outcome.successor, []).append(outcome)
                if self._explorer.has_ordered_outcomes:
                    self._positions.append(position)
                    self._entries.append(
                        entries.setdefault(outcome.successor, len(self._targets) + len(entries))
                    )
        self._outcome_offsets.append(len(self._positions))
        for name, reward in choice.rewards.items():
            self._structures[name].choices[len(self._actions)] = reward
        self._actions.append(self._action_numbers.setdefault(choice.action, len(self._action_numbers)))
        self._lengths.append(len(by_successor))
        for successor, merged in by_successor.items():
            if (target := self._numbers.setdefault(successor, len(self.states))) == len(self.states):
                self.states.append(successor)
            self._add_transition(target, merged, outcomes)

    def _checked(self, state: State, choice: Choice) -> Sequence[Outcome]:
        """Return the outcomes of a choice with tightened ranges. Raise an `Error` if no distribution fits them."""
        probabilities = [outcome.probability for outcome in choice.outcomes]
        total = Range.of(sum(probabilities, Fraction(0)))
        if not total.low <= 1 <= total.high:
            place = f"action [{choice.action}] in state {state}"
            raise Error(f"{self._explorer.name}: the probabilities of {place} do not sum to 1")
        if total.low == total.high:
            return choice.outcomes
        pairs = zip(choice.outcomes, tightened(probabilities), strict=True)
        return [outcome._replace(probability=p) for outcome, p in pairs]

    def _add_transition(self, target: int, merged: list[Outcome], outcomes: Sequence[Outcome]) -> None:
        """Add the transition that stands for those of a choice's `outcomes` that are `merged`."""
        entry, (first, *others) = len(self._targets), merged
        probability = sum((one.probability for one in others), first.probability)
        self._targets.append(target)
        self._codes.append(self._rationals.code(probability))
        for name in {name for outcome in merged for name in outcome.rewards} if others else first.rewards:
            listed = self._structures[name]
            listed.transitions[entry] = reward = first.rewards.get(name, 0)
            if any(outcome.rewards.get(name, 0) != reward for outcome in others):
                if isinstance(probability, Range) and probability.low < probability.high:
                    self._averaged.add(name)
                listed.varying[entry] = [
                    (p, one.rewards.get(name, 0))
                    for one, p in zip(outcomes, _distribution(outcomes), strict=True)
                    if p and one.successor == first.successor
                ]
                listed.transitions[entry] = _mean(listed.varying[entry])

    def space(self, start_weights: Sequence[Fraction]) -> ExploredSpace:
        """Return the state space, once all states are expanded."""
        explorer, everywhere = self._explorer, np.arange(len(self.states))
        variables = dict(zip(explorer.variables, map(np.array, zip(*self.states, strict=True)), strict=True))
        targets, codes = np.array(self._targets, np.int32), np.array(self._codes)
        mdp = make_mdp(np.array(self._counts), np.array(self._lengths), targets, codes, self._rationals)
        averaged = (*explorer.averaged_rewards, *sorted(self._averaged))
        outcomes = Outcomes(*map(np.array, (self._outcome_offsets, self._positions, self._entries)))
        return ExploredSpace(
            signature=replace(
                signature_of(explorer, self.states), has_intervals=bool(mdp.ranges), averaged_rewards=averaged
            ),
            variables=variables,
            labels={
                name: np.isin(everywhere, self._labels[name]) for name in (*explorer.label_names, "deadlock")
            },
            mdp=mdp,
            action_names=tuple(self._action_numbers),
            actions=np.array(self._actions, np.int32),
            initials=len(start_weights),
            start_weights=start_weights,
            structures={name: self._structures[name] for name in explorer.reward_names},
            negative_at=dict(explorer.negative_at),
            listed_outcomes=outcomes if explorer.has_ordered_outcomes else None,
        )


def _distribution(outcomes: Sequence[Outcome]) -> list[Fraction]:
    """Return the probability of each outcome, or one distribution inside their ranges."""
    given = [outcome.probability for outcome in outcomes]
    numbers = [p for p in given if not isinstance(p, Range)]
    return numbers if len(numbers) == len(given) else [p for p, _ in inside(given)]


def _mean(outcomes: list[tuple[Fraction, Number]]) -> float:
    """Return the mean of some rewards, weighted by their probabilities."""
    total, mean = outcomes[0][0], float(outcomes[0][1])
    for probability, reward in outcomes[1:]:
        total += probability
        mean = float(reward) + (mean - float(reward)) * float(1 - probability / total)
    return mean


def _dense(listed: Mapping[int, Number], size: int) -> Floats:
    values = np.zeros(size)
    values[list(listed)] = list(listed.values())
    return values
