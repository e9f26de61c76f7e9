"""The text of a model to its syntax tree."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache

from lark import Lark, Token, UnexpectedInput
from lark.parsers.lalr_interactive_parser import InteractiveParser

from prism_safe.language.builders import CURRENT_SOURCE, ModelBuilder
from prism_safe.language.declarations import File
from prism_safe.language.grammar import load_parser
from prism_safe.language.source import Source
from prism_safe.language.syntax_errors import explain
from prism_safe.limits import NEVER, Deadline


def parse_model(source: Source, deadline: Deadline = NEVER) -> File:
    """The declarations of a model file."""
    with reading(source, _model_parser()) as run:
        return parse_tokens(run, run.lexer_thread.lex(run.parser_state), deadline)


@contextmanager
def reading(source: Source, parser: Lark) -> Iterator[InteractiveParser]:
    previous, run = CURRENT_SOURCE.set(source), parser.parse_interactive(source.text)
    try:
        yield run
    except UnexpectedInput as error:
        raise explain(error, source, parser, run.parser_state) from None
    finally:
        CURRENT_SOURCE.reset(previous)


def parse_tokens(run: InteractiveParser, tokens: Iterable[Token], deadline: Deadline) -> File:
    token = None
    for count, token in enumerate(tokens):
        run.feed_token(token)
        if count % 4096 == 0:
            deadline.check()
    return run.feed_eof(token)


@cache
def _model_parser() -> Lark:
    return load_parser("model", "contextual", ModelBuilder())
