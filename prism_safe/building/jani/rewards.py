"""The reward structures of a JANI model: one for each transient number, and those that its properties need."""

from __future__ import annotations

import re
from typing import NamedTuple

from prism_safe.building.jani.network import Network, Variable
from prism_safe.language.syntax.expressions import Expression, Literal, Name
from prism_safe.model.names import unused


class Structure(NamedTuple):
    """What a step earns by the state that it leaves, and by the edges that it takes."""

    of_state: Expression | None
    of_step: Expression | None  # a constant, or the name of a transient variable that edges assign


class Structures:
    """The structures `by_name`. Their expressions are not yet resolved."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.numbers = {v.name: v for v in network.variables if v.is_transient and v.type != "bool"}
        self.by_name = {
            item.title: _parts(item, bool(item.settings) or not item.is_assigned, item.is_assigned)
            for item in self.numbers.values()
        }

    def averaged(self) -> list[str]:
        """Return the structures that differ between the destinations of an edge, of which Storm gives the mean."""
        return [
            name
            for name, (_, of_step) in self.by_name.items()
            if isinstance(of_step, Name)
            and of_step.name in self.numbers
            and self.numbers[of_step.name].varies
        ]

    def name_for(self, value: Expression, at_exit: bool, on_steps: bool, title: str) -> str:
        """Return the name of a structure that accumulates a value in these ways. A new one is named by `title`."""
        resolved = self._network.scope.typed(value, "double", "a reward")
        if isinstance(value, Name) and value.name in self.numbers:
            variable = self.numbers[value.name]
            if self.by_name[variable.title] == (wanted := _parts(variable, at_exit, on_steps)):
                return variable.title
        else:
            if on_steps and not isinstance(self._network.step_scope().resolve(value), Literal):
                raise value.at.error(
                    "a reward on steps is supported only as a constant or one transient variable; "
                    "assign this value to one"
                )
            wanted = Structure(value if at_exit else None, resolved if on_steps else None)
        self.by_name[name := unused(re.sub(r'["\n]', "_", title), self.by_name)] = wanted
        return name


def _parts(variable: Variable, at_exit: bool, on_steps: bool) -> Structure:
    """Return a variable's structure, without a part that is always 0."""
    name = Name(variable.name, at=variable.at)
    is_free = isinstance(variable.initial, Literal) and variable.initial.value == 0
    of_step = name if variable.is_assigned else None if is_free else variable.initial
    return Structure(
        name if at_exit and (variable.settings or not is_free) else None, of_step if on_steps else None
    )
