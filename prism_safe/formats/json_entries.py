"""The entries of a JSON list, one at a time, so that a file of a million takes little memory."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from typing import Any

from prism_safe.errors import Error
from prism_safe.formats.files import File, as_path

REMEDY = "give a .json file to which a scheduler or a shield was saved"
_OPENING = re.compile(r"\s*\[\s*(\]\s*\Z)?")
_BETWEEN = re.compile(r"\s*(?:,\s*|(\]\s*\Z))")


class Entries:
    """Numbers with a point are read as decimals, so nothing is rounded."""

    def __init__(self, path: File) -> None:
        self._name, self._at = as_path(path), 0
        try:
            data = self._name.read_bytes()
            self._text = data.decode(json.detect_encoding(data))
        except UnicodeDecodeError:
            raise Error(f"{path}: this is not a text file; {REMEDY}") from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise Error(f"{path}: cannot read the file ({cause}); check the path") from None

    @property
    def place(self) -> str:
        """FILE:LINE:COLUMN of the latest entry."""
        line, column = self._text.count("\n", 0, self._at) + 1, self._at - self._text.rfind("\n", 0, self._at)
        return f"{self._name}:{line}:{column}"

    def __iter__(self) -> Iterator[Any]:
        decoder = json.JSONDecoder(parse_float=lru_cache(1000)(Decimal))
        if not (gap := _OPENING.match(self._text)):
            raise Error(f"{self.place}: this is not a JSON list; {REMEDY}")
        while not gap[1]:
            self._at = gap.end()
            try:
                entry, end = decoder.raw_decode(self._text, self._at)
            except (ValueError, ArithmeticError, RecursionError) as error:
                self._at = getattr(error, "pos", self._at)
                raise Error(f"{self.place}: the JSON is damaged or cut short here; export it again") from None
            yield entry
            if not (gap := _BETWEEN.match(self._text, end)):
                self._at = end
                raise Error(f"{self.place}: the JSON is damaged or cut short here; export it again")
