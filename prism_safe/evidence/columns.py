"""Which column of a log holds what."""

from __future__ import annotations

from collections.abc import Sequence

from prism_safe.evidence.cells import text_of
from prism_safe.model.model import Model
from prism_safe.model.names import unused
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing


class Columns:
    """The names of the columns that mean something in a log of a model.

    Where a variable is itself named `action`, `count` or `episode`, the log's own column has an underscore before it.
    """

    def __init__(self, model: Model) -> None:
        self._model, own = model, ("action", "count", "episode", "_deployment")
        self.action, self.count, self.episode, self.deployment = (unused(one, model.variables) for one in own)
        self.sources, self.successors = list(model.variables), [f"{name}'" for name in model.variables]
        names = [*self.sources, *self.successors, self.action, self.count, self.episode, self.deployment]
        self._by_lower_case: dict[str, list[str]] = {}
        for name in names:
            self._by_lower_case.setdefault(name.lower(), []).append(name)
        self._needed = [name for name in self.sources if name not in model.defaults]
        self._renamed = [name for name in own if name in model.variables]

    def meaning(self, heading: object) -> str | None:
        """Return the name that a heading stands for, or None if its column is ignored."""
        text = "".join(text_of(heading).lstrip("#").split())  # numpy writes a # before the headings
        fitting = self._by_lower_case.get(text.lower(), [])
        return text if text in fitting else fitting[0] if len(fitting) == 1 else None

    def lacking(self, headings: Sequence[object]) -> list[str]:
        """Return the columns that a log needs beside those with these headings."""
        found = set(map(self.meaning, headings))
        by_episode = self.episode in found and found.isdisjoint(self.successors)
        primed = [] if by_episode else [f"{name}'" for name in self._needed]
        return [name for name in (*self._needed, self.action, *primed) if name not in found]

    def positions(self, headings: Sequence[object]) -> dict[str, int]:
        """Return the position of each column that means something, or raise an `Error` if they do not make a log."""
        hints = "".join(
            f"; {name} is a variable here, so name the log's own column {unused(name, self.sources)}"
            for name in self._renamed
        )
        positions: dict[str, int] = {}
        for position, name in enumerate(map(self.meaning, headings)):
            if name and positions.setdefault(name, position) != position:
                raise Error(f"two columns are named {name}{hints or '; rename or remove one'}")
        if lacking := self.lacking(headings):
            found = listing((text_of(heading)[:30] for heading in headings), '"')
            raise Error(
                f"there is no column {listing(lacking)} among {found}; a log of {self._model.name} has the columns "
                f"{listing(self._needed)} and {self.action}, and either the successor's variables with a prime or "
                f"a column {self.episode}{hints}"
            )
        return positions
