"""The updates in a ROW, the grammar's token for many updates whose probabilities are plain numbers.

The rows of a table lead to the same states again and again. So the parser reads each distinct text of
assignments once in a module, and the updates that repeat it share its tree.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from fractions import Fraction

from prism_safe.language.syntax.declarations import Assignment, Update
from prism_safe.language.syntax.expressions import literal, numeral
from prism_safe.language.syntax.source import Place, Source

# The grammar has vouched for the token, so this only has to find the parts.
_UPDATE = re.compile(
    r"""(?> (?: \s | \+ | //.* )* ) \(? \s* ([^\s/:)]+) \s* (?: / \s* ([^\s:)]+) )? [\s)]* : \s*
        ( true | (?: [\s&]* \( (?: [^()]++ | \( [^()]* \) )* \) )+ )""",
    re.VERBOSE,
)


class Rows:
    """A reader of the ROW tokens of one source. `parse` reads the assignments between two offsets of the source."""

    def __init__(self, source: Source, parse: Callable[[int, int], tuple[Assignment, ...]]) -> None:
        self._source, self._parse = source, parse
        self._known: dict[str, tuple[tuple[Assignment, ...], int]] = {}

    def forget(self) -> None:
        """Drop the known assignments at the end of a module, because the next may not be allowed the same ones."""
        self._known.clear()

    def updates(self, start: int, end: int) -> list[Update]:
        """Return the updates of the ROW token between two offsets."""
        updates = []
        for match in _UPDATE.finditer(self._source.text, start, end):
            number, divisor, text = match.groups()
            at, offset = Place(self._source, match.start(1)), match.start(3)
            if text not in self._known:
                self._known[text] = self._parse(offset, match.end()), offset
            assignments, first = self._known[text]
            probability = literal(Fraction(int(number), int(divisor)), at) if divisor else numeral(number, at)
            updates.append(Update(probability, assignments, offset - first, at=at))
        return updates
