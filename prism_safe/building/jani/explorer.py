"""A JANI file as an `Explorer`, over the states and transitions that Storm builds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_safe.building.explorer import Choice, Explorer, Outcome, Request, Rewards, State
from prism_safe.building.jani.document import read_document
from prism_safe.building.jani.network import Network
from prism_safe.building.jani.normalised import Normalised
from prism_safe.building.jani.order import order_assignments
from prism_safe.building.jani.properties import own_properties
from prism_safe.building.jani.rewards import Structures
from prism_safe.building.space import too_many_states
from prism_safe.language.semantics.evaluation import Array, States, evaluate
from prism_safe.language.semantics.rationals import UNDEFINED, Rationals
from prism_safe.language.syntax.expressions import Expression, Name, Operation
from prism_safe.language.syntax.source import Source
from prism_safe.storm import worker
from prism_safe.storm.built import Built, Overflow
from prism_safe.support.errors import Error, StormFailure


class JaniExplorer(Explorer):
    """The model of a JANI file. Storm builds it when the first state is asked for."""

    def __init__(self, source: Source, request: Request) -> None:
        self.name, self._request = source.name, request
        with _shallow(source.name):
            root = read_document(source, request.deadline)
            self._network = network = Network(root, request.constants, request.deadline)
            order_assignments(network)
            self._structures = structures = Structures(network)
            self.properties = own_properties(root, network, structures)
        self.kind, self.scope = network.kind, network.scope
        self.variables = [
            *(automaton.name for automaton in network.automata if len(automaton.numbers) > 1),
            *(variable.name for variable in network.variables if not variable.is_transient),
        ]
        self.reward_names, self.averaged_rewards = list(structures.by_name), structures.averaged()

    def starts(self) -> Mapping[State, Fraction]:
        return dict.fromkeys(self._listing.starts, Fraction(1, len(self._listing.starts)))

    def choices(self, state: State) -> Iterable[Choice]:
        return self._listing.choices(state)

    def rewards(self, state: State) -> Rewards:
        return self._listing.rewards(state)

    @cached_property
    def _listing(self) -> _Listing:
        limit, deadline = self._request.max_states, self._request.deadline
        with _shallow(self.name):
            normalised = Normalised(self._network, deadline)
        try:
            built = worker.call("prism_safe.storm.jani:build", normalised.text, limit, deadline=deadline)
        except StormFailure as failure:
            raise type(failure)(f"{self.name}: {failure}") from None
        if built is None:
            raise too_many_states(self.name, limit)
        if isinstance(built, Overflow):
            raise normalised.blame(*built)
        if not built.initial:
            raise Error(f'{self.name}: no state is initial; weaken the "restrict-initial"')
        return _Listing(built, self._network, normalised, self._structures, Rationals(deadline))


@contextmanager
def _shallow(name: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise Error(f"{name}: an expression is nested too deeply; simplify it") from None


class _Listing:
    """What Storm built, under the model's own names. We compute the rewards of states, as Storm drops a deadlock's."""

    def __init__(
        self,
        built: Built,
        network: Network,
        normalised: Normalised,
        structures: Structures,
        rationals: Rationals,
    ) -> None:
        self._built, self._network, self._rationals = built, network, rationals
        count, table = len(built.groups) - 1, _table(built, network, normalised)
        self._everywhere = States(table, np.arange(count))
        self._states: list[State] = list(
            zip(*(column.tolist() for column in table.values()), strict=True)
        ) or [()]
        self._numbers = {state: number for number, state in enumerate(self._states)}
        self.starts = [self._states[number] for number in built.initial]
        self._actions = {theirs: ours for ours, theirs in normalised.actions.items()}
        self._check_settings()
        self._of_states: dict[str, list[Fraction]] = {}
        self._of_steps: dict[str, list[Fraction]] = {}
        for name, (of_state, of_step) in structures.by_name.items():
            if of_state:
                self._of_states[name] = self._exact(of_state)
            if isinstance(of_step, Name) and of_step.name in structures.numbers:
                if codes := built.rewards.get(normalised.names[of_step.name]):
                    self._of_steps[name] = [built.values[code] for code in codes]
            elif of_step:
                self._of_steps[name] = self._exact(of_step)[:1] * len(built.actions)

    def choices(self, state: State) -> Iterator[Choice]:
        """Yield the choices of a state, but not the loop that Storm gave to a deadlock."""
        built, number = self._built, self._numbers[state]
        if number in built.deadlocks:
            return
        for choice in range(built.groups[number], built.groups[number + 1]):
            outcomes = [
                Outcome(built.values[built.probabilities[entry]], self._states[built.targets[entry]])
                for entry in range(built.rows[choice], built.rows[choice + 1])
            ]
            if any(outcome.probability.numerator < 0 for outcome in outcomes):  # type: ignore[union-attr]
                cause = "a probability is just below 0"
                raise self._everywhere.fault(number, self._network.at, cause, "correct its rounding")
            rewards = {name: own[choice] for name, own in self._of_steps.items() if own[choice]}
            yield Choice(self._actions.get(built.actions[choice], ""), outcomes, rewards)

    def rewards(self, state: State) -> Rewards:
        """Return the rewards for leaving a state."""
        number = self._numbers[state]
        return {name: own[number] for name, own in self._of_states.items() if own[number]}

    def _exact(self, reward: Expression) -> list[Fraction]:
        resolved = self._network.scope.typed(reward, "double", "a reward")
        codes = self._rationals.evaluate(resolved, self._everywhere)
        if (undefined := codes == UNDEFINED).any():
            cause = "this reward is undefined or infinite"
            raise self._everywhere.fault(int(np.argmax(undefined)), reward.at, cause, "correct it")
        return [self._rationals.values[code] for code in codes.tolist()]

    def _check_settings(self) -> None:
        """Refuse a transient variable to which two locations give different values in one state."""
        for variable in self._network.variables:
            for here, value in variable.settings[1:]:
                differs = Operation("&", (here, Operation("!=", (value, Name(variable.name)))))
                if (clash := evaluate(self._network.scope.resolve(differs), self._everywhere)).any():
                    cause = f"locations give different values to {variable.name}"
                    raise self._everywhere.fault(
                        int(np.argmax(clash)), value.at, cause, "let only one set it"
                    )


def _table(built: Built, network: Network, normalised: Normalised) -> dict[str, Array]:
    """Return a column for each variable of the state."""
    table = {}
    for number, automaton in enumerate(network.automata):
        if len(automaton.numbers) > 1:
            table[automaton.name] = np.array(automaton.numbers)[built.columns[f"_loc_m{number}"]]
    for variable in network.variables:
        if not variable.is_transient:
            table[variable.name] = built.columns[normalised.names[variable.name]]
    return table
