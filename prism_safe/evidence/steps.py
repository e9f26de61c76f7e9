"""From the cells of a log to the states, choices and transitions of a model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from operator import getitem
from typing import Any

import numpy as np

from prism_safe.evidence.cells import ESCAPE, is_missing, shown, text_of, truth_value, whole_number
from prism_safe.model.model import Model
from prism_safe.model.names import UNNAMED, action_numbers
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, state_text

States = tuple[int, ...]  # those that fit a row, which may leave variables out

_MOST_REMEMBERED = 2**17


class Memo(dict[Any, Any]):
    """The values of a function, by its argument. It forgets them all when it is full, so its memory is bounded."""

    def __init__(self, function: Callable[[Any], Any], size: int = _MOST_REMEMBERED) -> None:
        self._function, self._size = function, size

    def __missing__(self, key: Hashable) -> Any:
        if len(self) >= self._size:
            self.clear()
        value = self[key] = self._function(key)
        return value


def state_finder(model: Model, names: Sequence[str], prime: str = "") -> Memo:
    """Return a mapping from the cells of these variables to all the states that have those values."""
    states: dict[tuple[Any, ...], States] = {}
    columns = [model.variables[name].tolist() for name in names]
    for state, values in enumerate(zip(*columns, strict=True) if names else [()]):
        states[values] = (*states.get(values, ()), state)
    readers = [
        Memo(partial(truth_value, column=name + prime))
        if (values_of := model.variables[name]).dtype == np.bool_
        else Memo(partial(whole_number, column=name + prime, largest=int(np.abs(values_of).max())))
        for name in names
    ]

    def find(cells: tuple[Any, ...]) -> States:
        if (values := tuple(map(getitem, readers, cells))) not in states:
            state = state_text({name + prime: value for name, value in zip(names, values, strict=True)})
            raise Error(f"{model.name} has no reachable state {state}; check the values and the constants")
        return states[values]

    return Memo(find)


class Steps:
    """Finds the transition of a step. It settles the variables that a log leaves out, or refuses the step."""

    def __init__(self, model: Model) -> None:
        self._model, mdp = model, model.mdp
        self._names, numbers = action_numbers(model)
        # Views give Python's integers, much faster than arrays do and without a copy.
        self._numbers, self._choices, self._entries, self.targets = (
            np.ascontiguousarray(array).data
            for array in (numbers, mdp.choice_offsets, mdp.entry_offsets, mdp.targets)
        )
        self._actions, self._choices_of = Memo(self._action), Memo(self._fitting_choices)
        self._exact = {name: number for number, name in enumerate(self._names)}
        self._loose: dict[str, list[int]] = {}
        for name, number in self._exact.items():
            self._loose.setdefault(text_of(name).lower(), []).append(number)
        flags = model.origin.flags.values() if model.origin else ()
        self._assumed = {name: value for name, value in model.defaults.items() if name not in flags}

    def transition(self, sources: States, action: object, successors: States) -> int:
        """Return the one transition that leads from one of the sources to one of the successors by this action."""
        entries, targets, model = self._entries, self.targets, self._model
        choices = self._choices_of[sources, action]
        found = [t for c in choices for t in range(entries[c], entries[c + 1]) if targets[t] in successors]
        if len(found) == 1:
            return found[0]
        if not found:
            possible = listing(model.describe(target) for target, _ in model.mdp.successors(choices[0]))
            raise Error(
                f"{model.name} rules out that {model.describe_choice(choices[0])} leads to "
                f"{model.describe(successors[0])}; it leads to {possible}"
            )
        origins = model.mdp.sources[model.mdp.entry_choices(found)]
        unknown = [
            name + prime
            for prime, states in (("", origins), ("'", model.mdp.targets[found]))
            for name, values in model.variables.items()
            if len(set(values[states].tolist())) > 1
        ]
        raise Error(
            f"this step fits {len(found)} transitions of {model.name}, which differ in {listing(unknown)}; "
            "add a column for each of these"
        )

    def first(self, states: States) -> States:
        """Return those of the states in which an episode can start, or all of them if it can start in none."""
        if len(states) == 1:
            return states
        return tuple(state for state in states if state in self._model.initial_distribution) or states

    def is_no_action(self, cell: object) -> bool:
        """Return whether a cell is empty. A word such as `none` may also be the name of an action."""
        return is_missing(cell) and text_of(cell).lower() not in self._loose

    def hides_outcome(self, sources: States, action: object) -> bool:
        """Return whether an episode whose last row has this action leaves out a step with several outcomes.

        Raise an `Error` if just some of those end a run, since a log without such steps makes them look rare.
        """
        if self.is_no_action(action) or self._is_final[list(sources)].any():
            return False
        choice = self._choices_of[sources, action][0]
        ends = self._is_final[[target for target, _ in self._model.mdp.successors(choice)]]
        if ends.any() and not ends.all():
            raise Error(
                f"the episode ends without the outcome of {self._model.describe_choice(choice)}, and leaving out such "
                "steps would make the outcomes that end a run look rare; end each episode with a row that has its "
                "last state and no action"
            )
        return len(ends) > 1

    @cached_property
    def _is_final(self) -> Bools:
        """A mask of the states that no run leaves."""
        mdp = self._model.mdp
        stays = mdp.targets == mdp.entry_sources()
        return np.logical_and.reduceat(stays, mdp.entry_offsets[mdp.choice_offsets[:-1]])

    def _fitting_choices(self, key: tuple[States, object]) -> list[int]:
        """Return the choices with an action's name in some states."""
        (states, action), model, offsets = key, self._model, self._choices
        for name, value in self._assumed.items():
            states = tuple(state for state in states if model.variables[name][state] == value) or states
        number = self._actions[action]
        choices = [c for state in states for c in range(offsets[state], offsets[state + 1])]
        if not (fitting := [choice for choice in choices if self._numbers[choice] == number]):
            names = listing(dict.fromkeys(self._names[self._numbers[choice]] for choice in choices))
            fault = f"has no action {shown(action)}" if text_of(action) else "needs an action in this row"
            raise Error(f"state {model.describe(states[0])} {fault}; its actions are {names}")
        return fitting

    def _action(self, cell: object) -> int | None:
        """Return the number of the action that a cell names: as it is written, or else as the only one like it."""
        given, text = "" if cell is None else str(cell), text_of(cell)
        for name in given.removeprefix(ESCAPE), given, text:
            if name in self._exact:
                return self._exact[name]
        spellings = [text, text.removeprefix(ESCAPE), text.removeprefix("[").removesuffix("]")]
        with suppress(Error):
            spellings.append(str(whole_number(cell, "action", len(self._names))))
        for spelling in spellings + [UNNAMED] * is_missing(cell):
            if len(numbers := self._loose.get(spelling.lower(), [])) == 1:
                return numbers[0]
        return None
