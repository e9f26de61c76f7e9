"""Parses the text of a model into its syntax tree, and loads lark's parsers."""

from __future__ import annotations

import os
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import lark
from lark import Lark, Token, Transformer, UnexpectedInput
from lark.parsers.lalr_interactive_parser import InteractiveParser

from prism_safe.language.memory import uncollected
from prism_safe.language.parsing.builders import CURRENT_ROWS, CURRENT_SOURCE, ModelBuilder
from prism_safe.language.parsing.rows import Rows
from prism_safe.language.parsing.syntax_errors import explain
from prism_safe.language.syntax.declarations import Assignment, File
from prism_safe.language.syntax.source import Source
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.support.resources import GRAMMARS

_CACHE = Path(__file__).parent / "__pycache__"  # the folder for lark's parse tables


def parse_model(source: Source, deadline: Deadline = NEVER) -> File:
    """Return the declarations of a model file."""
    with uncollected(), reading(source, _model_parser()) as run:
        return parse_tokens(run, run.lexer_thread.lex(run.parser_state), deadline)


def _parse_assignments(source: Source, start: int, end: int) -> tuple[Assignment, ...]:
    """Parse the assignments of one update, which lie between two offsets of the source."""
    run = _model_parser().parse_interactive(source.text[start:end], "assignments")
    fed = None
    try:
        for fed in run.lexer_thread.lex(run.parser_state):
            fed.start_pos += start
            run.feed_token(fed)
        return run.feed_eof()
    except UnexpectedInput as error:
        if fed is None or getattr(error, "token", None) is not fed:  # the lexer counts from `start`
            error.pos_in_stream += start  # type: ignore[operator, assignment]
        raise explain(error, source, _model_parser(), run.parser_state) from None


@contextmanager
def reading(source: Source, parser: Lark) -> Iterator[InteractiveParser]:
    """Yield a run of the parser on the source, and turn a syntax error in the block into an `Error` with a remedy."""
    run = parser.parse_interactive(source.text, "start")
    outer_source = CURRENT_SOURCE.set(source)
    outer_rows = CURRENT_ROWS.set(Rows(source, partial(_parse_assignments, source)))
    try:
        yield run
    except UnexpectedInput as error:
        raise explain(error, source, parser, run.parser_state) from None
    finally:
        CURRENT_SOURCE.reset(outer_source)
        CURRENT_ROWS.reset(outer_rows)


def parse_tokens(run: InteractiveParser, tokens: Iterable[Token], deadline: Deadline) -> File:
    """Feed all tokens to a run of a parser, and return the tree."""
    token = None
    for token in tokens:
        run.feed_token(token)
        deadline.check()
    return run.feed_eof(token)


@cache
def _model_parser() -> Lark:
    return load_parser("model", "contextual", ModelBuilder(), ["assignments"])


def load_parser(name: str, lexer: str, builder: Transformer, parts: Sequence[str] = ()) -> Lark:
    """Return the parser of a grammar that extends the expression grammar. It can also start at the rules `parts`."""
    text = "\n".join((GRAMMARS / f"{part}.lark").read_text("utf-8") for part in ("expression", name))
    versions = f"{text}{parts}{lark.__version__}{sys.version}"
    tables = _CACHE / f"{name}-{zlib.crc32(versions.encode()):08x}.tables"
    draft = tables.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
    # lark checks a stored table against the grammar, and builds anew if it cannot read or write the file.
    with suppress(OSError):
        _CACHE.mkdir(exist_ok=True)
    known = os.access(tables, os.R_OK)
    file = str(tables if known else draft)
    parser = Lark(text, parser="lalr", start=["start", *parts], lexer=lexer, transformer=builder, cache=file)
    if not known:
        with suppress(OSError):
            draft.replace(tables)  # in one step, so that a parallel run never reads half of it
    return parser
