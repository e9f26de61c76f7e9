"""The JSON of a JANI file, in which each object knows its place and each number is exact."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar

from prism_safe.language.syntax.source import Place, Source
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import suggestion

Kind = TypeVar("Kind")

_STRING_OR_BRACE = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}]')
_KINDS = {str: "a string", list: "a list", bool: "true or false", int: "an integer"}
_UNSUPPORTED = {
    "rate": "a rate is for continuous time, which is not supported",
    "time-progress": "a time progress condition is for clocks, which are not supported",
    "input-enable": "input-enabled actions are not supported",
}


@dataclass(frozen=True, eq=False)
class Entry:
    """A JSON object. Its methods raise an `Error` at its place for a member that is missing or of the wrong kind."""

    members: Mapping[str, Any]
    at: Place

    def __contains__(self, key: str) -> bool:
        return key in self.members

    def __getitem__(self, key: str) -> Any:
        if key not in self.members:
            raise self.at.error(f'this object has no "{key}"; add it')
        return self.members[key]

    def get(self, key: str, kind: type[Kind], default: Kind | None = None) -> Kind:
        """Return a member of a certain kind. It may be missing only if there is a default."""
        if default is not None and key not in self:
            return default
        if type(value := self[key]) is not kind:
            raise self.at.error(
                f'the "{key}" of this object must be {_KINDS.get(kind, "an object")}; correct it'
            )
        return value

    def entries(self, key: str) -> list[Entry]:
        """Return the objects of a list, which is empty if it is missing."""
        items = self.get(key, list, [])
        if not all(isinstance(item, Entry) for item in items):
            raise self.at.error(f'the "{key}" of this object must be a list of objects; correct it')
        return items

    def named(self, key: str) -> dict[str, Entry]:
        """Return the objects of a list by their names."""
        found: dict[str, Entry] = {}
        for item in self.entries(key):
            if (first := found.setdefault(name := item.get("name", str), item)) is not item:
                raise item.at.error(f"'{name}' is already declared at {first.at}; rename one of them")
        return found

    def only(self, *keys: str) -> Entry:
        """Return the object if it has no other members, since to skip one could change the model's meaning."""
        for key, value in self.members.items():
            if key in keys or key == "comment" or key.startswith("x-") or value == []:
                continue
            if key in _UNSUPPORTED:
                raise self.at.error(f"{_UNSUPPORTED[key]}; give a plain mdp or dtmc")
            remedy = suggestion(key, keys, "remove it", '"')
            raise self.at.error(f'the member "{key}" of this object is not supported; {remedy}')
        return self


def read_document(source: Source, deadline: Deadline) -> Entry:
    """Return the object that a JANI file consists of."""
    open_ones, starts = [], []
    for match in deadline.during(_STRING_OR_BRACE.finditer(source.text)):
        if match[0] == "{":
            open_ones.append(match.start())
        elif match[0] == "}" and open_ones:
            starts.append(open_ones.pop())
    places = deadline.during(starts)  # in the order in which the objects end, as the decoder reports them

    def entry(pairs: list[tuple[str, Any]]) -> Entry:
        at = Place(source, next(places))
        if len(members := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            twice = next(key for key in keys if keys.count(key) > 1)
            raise at.error(f'this object has "{twice}" twice; keep one')
        return Entry({key: value for key, value in members.items() if value is not None}, at)

    try:
        root = json.loads(source.text, object_pairs_hook=entry, parse_float=_exact)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting").lower()
        raise Place(source, error.pos).error(
            f"this is not the JSON of a JANI file ({cause}); check that the file is complete"
        ) from None
    except ValueError:
        raise Place(source, 0).error("a number in this file has too many digits; round it") from None
    if not isinstance(root, Entry) or "jani-version" not in root:
        raise Place(source, 0).error(
            'this JSON is no JANI model, as it has no "jani-version"; check the path'
        )
    return root


def _exact(text: str) -> Fraction | float:
    """Return a number as a fraction, or as a float if it is beyond the range of doubles."""
    rounded = float(text)
    if not text.lower().partition("e")[0].strip("-0."):
        return Fraction(0)
    return Fraction(Decimal(text)) if sys.float_info.min <= abs(rounded) <= sys.float_info.max else rounded
