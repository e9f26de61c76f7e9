"""The text of properties to syntax trees."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import replace
from functools import cache

from lark import Lark, Token

from prism_safe.language.declarations import File
from prism_safe.language.expressions import Expression, Node
from prism_safe.language.grammar import load_parser
from prism_safe.language.keywords import DECLARING, mark_keywords
from prism_safe.language.parser import parse_tokens, reading
from prism_safe.language.properties import Property
from prism_safe.language.property_builder import PropertyBuilder, text_between
from prism_safe.language.source import Source
from prism_safe.limits import NEVER, Deadline


def parse_properties(source: Source, declared: Container[str] = (), deadline: Deadline = NEVER) -> File:
    """The properties and declarations of a property file, given the names that the model declares."""
    with reading(source, _property_parser()) as run:
        tokens = list(run.lexer_thread.lex(run.parser_state))
        mark_keywords(tokens, declared)
        file = parse_tokens(run, tokens, deadline)
        return replace(file, items=tuple(_with_texts(file, tokens)))


def parse_expression(source: Source, declared: Container[str] = ()) -> Expression:
    """A text that is one expression and nothing else."""
    file = parse_properties(source, declared)
    match file.items:
        case (Property(name=None, value=value),):
            return value
    at = file.items[-1].at if file.items else file.at
    raise at.error("expected exactly one expression; join conditions with & or |")


def _with_texts(file: File, tokens: list[Token]) -> Iterator[Node]:
    """The items of a file, each property with its text, which the tree has lost the parentheses of."""
    position = {token.start_pos: index for index, token in enumerate(tokens)}
    starts = [position[item.at.offset] for item in file.items]
    for number, item in enumerate(file.items):
        openers = ("(",) if isinstance(item, Property) else DECLARING
        while starts[number] and tokens[starts[number] - 1] in openers:
            starts[number] -= 1
    for item, first, end in zip(file.items, starts, [*starts[1:], len(tokens)], strict=False):
        if isinstance(item, Property):
            own = [token for token in tokens[first + (0 if item.name is None else 2) : end] if token != ";"]
            item = replace(item, text=text_between(own[0].start_pos or 0, own[-1].end_pos or 0))
        yield item


@cache
def _property_parser() -> Lark:
    return load_parser("properties", "basic", PropertyBuilder())
