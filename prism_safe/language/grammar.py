"""Builds lark's parsers, and keeps their tables beside the compiled modules for the next run."""

from __future__ import annotations

import os
import sys
import threading
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import lark
from lark import Lark, Transformer

from prism_safe.resources import GRAMMARS

_CACHE = Path(__file__).parent / "__pycache__"


def load_parser(name: str, lexer: str, builder: Transformer, parts: Sequence[str] = ()) -> Lark:
    """The parser of a grammar that extends the expression grammar. It can also start at the rules `parts`."""
    text = "\n".join((GRAMMARS / f"{part}.lark").read_text("utf-8") for part in ("expression", name))
    versions = f"{text}{parts}{lark.__version__}{sys.version}"
    tables = _CACHE / f"{name}-{zlib.crc32(versions.encode()):08x}.tables"
    draft = tables.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
    # lark checks a stored table against the grammar, and builds anew if it cannot read or write the file.
    with suppress(OSError):
        _CACHE.mkdir(exist_ok=True)
    known = os.access(tables, os.R_OK)
    parser = Lark(
        text,
        parser="lalr",
        start=["start", *parts],
        lexer=lexer,
        transformer=builder,
        cache=str(tables if known else draft),
    )
    if not known:
        with suppress(OSError):
            draft.replace(tables)  # in one step, so that a parallel run never reads half of it
    return parser
