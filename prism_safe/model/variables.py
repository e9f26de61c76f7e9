"""From a state as a user's code gives it to whole numbers and truth values under names."""

from __future__ import annotations

import enum
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from prism_safe.support.errors import Error
from prism_safe.support.wording import listing

Values = tuple[int | bool, ...]
_LONGEST = 16  # a row of up to so many whole numbers becomes as many variables
_LARGEST = 2**63 - 1
_WHOLE = {int, bool}


class Variables:
    """The variables of a system, as the first state that it is given shows them.

    A mapping has a variable for each key, and any other state is one named `state`. A short row of whole numbers,
    such as a position `pos`, becomes `pos0`, `pos1` and so on. Texts, sets and larger arrays are numbered as they come.
    """

    def __init__(self) -> None:
        self.names: tuple[str, ...] = ()
        self._widths: dict[Any, int | None] = {}  # by key, the length of a row; None for one variable
        self._numbers: dict[Any, dict[Hashable, int]] = {}  # by key, for those that are numbered
        self._is_mapping = False
        self.is_complete = False  # once set, a value that has no number yet gets -1, which no state has

    def values(self, state: Any) -> Values:
        """Return the value of each variable in a state."""
        if not self._widths:
            self._lay_out(state)
        if not isinstance(state, Mapping):
            if self._is_mapping:
                return self._in_order(state)
            return (state,) if type(state) is int and self._is_single("state") else self._of("state", state)
        if state.keys() != self._widths.keys():
            raise Error(
                f"a state has {listing(state)}, but the first had {listing(self._widths)}; give all the same"
            )
        values: Values = ()
        for key in self._widths:
            value = state[key]
            values += (value,) if type(value) in _WHOLE and self._is_single(key) else self._of(key, value)
        return values

    def _is_single(self, key: Any) -> bool:
        return self._widths[key] is None and key not in self._numbers

    def _in_order(self, state: Any) -> Values:
        """Read an observation that lists the variables in their order."""
        row = _plain(state)
        row = row if isinstance(row, tuple) else (row,)
        if len(row) != len(self.names) or not all(type(value) in _WHOLE for value in row):
            raise Error(f"{str(state)[:60]} does not have a value for each of {listing(self.names)}")
        return row

    def _lay_out(self, state: Any) -> None:
        self._is_mapping = isinstance(state, Mapping)
        for key, given in (state if self._is_mapping else {"state": state}).items():
            if not (isinstance(key, str) and key.isidentifier() and key.isascii()):
                raise Error(f"{key!r} cannot be the name of a variable; use letters, digits and _")
            value = _plain(given)
            is_row = (
                isinstance(value, tuple) and 0 < len(value) <= _LONGEST and set(map(type, value)) <= _WHOLE
            )
            self._widths[key] = len(value) if is_row else None
            self.names += tuple(f"{key}{i}" for i in range(len(value))) if is_row else (key,)
            if not (is_row or type(value) in _WHOLE):
                self._numbers[key] = {}
        if len(set(self.names)) < len(self.names) or not self.names:
            raise Error(f"a state needs variables with different names, but it has {listing(self.names)}")

    def _of(self, key: Any, given: Any) -> Values:
        value, width = _plain(given), self._widths[key]
        if (known := self._numbers.get(key)) is not None:
            return (known.get(value, -1) if self.is_complete else known.setdefault(value, len(known)),)
        row = value if width else (value,)
        if not (isinstance(row, tuple) and len(row) == (width or 1) and set(map(type, row)) <= _WHOLE):
            before = f"{width} whole numbers" if width else "a whole number"
            raise Error(
                f"{key} is {str(given)[:60]} in one state and {before} in another; give it as a text with str(...)"
            )
        return row


def _plain(value: Any) -> Any:
    """Return a value that can be hashed, made of Python's own types."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "iub" and value.ndim <= 1:
            return tuple(value.tolist()) if value.ndim else value.item()
        value = value.tolist()
    if isinstance(value, bool | str | bytes | None):
        return value
    if isinstance(value, numbers.Real):
        if not (abs(value) <= _LARGEST and int(value) == value):  # type: ignore[call-overload, operator]
            raise Error(
                f"a state has the value {value!r}, but it has to be discrete; describe it by whole numbers and truth "
                "values, which from_env takes from a function state=..."
            )
        return int(value)  # type: ignore[call-overload]
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, Mapping):
        return frozenset((key, _plain(item)) for key, item in value.items())
    if isinstance(value, set | frozenset):
        return frozenset(map(_plain, value))
    if isinstance(value, enum.Enum):
        return value.name
    raise Error(
        f"a state has a {type(value).__name__}; use whole numbers, truth values, texts, and lists or sets of them"
    )
