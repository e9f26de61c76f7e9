"""Parses the text of properties into syntax trees. A faulty property does not keep the others from being read."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

from lark import Lark, Token, UnexpectedCharacters

from prism_safe.language.parsing import keywords
from prism_safe.language.parsing.grouping import grouped
from prism_safe.language.parsing.parser import load_parser, parse_tokens, reading
from prism_safe.language.parsing.property_builder import PropertyBuilder, text_between
from prism_safe.language.syntax.declarations import Constant, File, Formula, Label
from prism_safe.language.syntax.expressions import Expression, Part
from prism_safe.language.syntax.properties import Property, Unreadable
from prism_safe.language.syntax.source import Place, Source
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import NEVER, Deadline

_MOST_FAULTS = 100  # faulty items in a file. Each costs a pass over the text, and more suggest the wrong file


def parse_properties(source: Source, declared: Iterable[str] = (), deadline: Deadline = NEVER) -> File:
    """Return the properties and declarations of a property file, given the names that the model declares.

    An item with a syntax error has an `Unreadable` value, and the others are read as usual.
    """
    tokens = _tokens(source, deadline)
    reader = _Reader(source, {*declared, *keywords.declared_in(tokens)}, deadline)
    items = [item for statement in _statements(tokens) for item in reader.recovering(statement)]
    return File(tuple(items), at=Place(source, 0))


def parse_expression(source: Source, declared: Container[str] = ()) -> Expression:
    """Parse a text that is one expression and nothing else."""
    file = _Reader(source, declared, NEVER).parse(_tokens(source, NEVER))
    match file.items:
        case (Property(name=None, value=value),):
            return value
    at = file.items[-1].at if file.items else file.at
    raise at.error("expected exactly one expression; join conditions with & or |")


@dataclass
class _Reader:
    """A parser for the tokens of one text, which keeps the messages of the faults that it has met."""

    source: Source
    declared: Container[str]  # the names that the model or the text itself declares
    deadline: Deadline
    faults: tuple[str, ...] = ()

    def parse(self, unmarked: list[Token]) -> File:
        for token in unmarked:
            if token.type == "COALITION" and ":" in token:
                raise Place(self.source, token.start_pos or 0).error(
                    "equilibria between coalitions are not supported; name one, which all other players oppose"
                )
        tokens = keywords.split_temporal(unmarked, self.declared)
        keywords.mark_keywords(tokens, self.declared)
        with reading(self.source, _property_parser()) as run:
            file = parse_tokens(run, grouped(tokens), self.deadline)
            return replace(file, items=tuple(_with_texts(file, tokens)))

    def recovering(self, tokens: list[Token]) -> list[Part]:
        """Return the items of one statement, with a stand-in for each faulty one.

        Semicolons are optional, so after a fault the line breaks have to tell the items apart.
        """
        try:
            return list(self.parse(tokens).items)
        except LimitReached:
            raise
        except Error as error:
            message = str(error)
        if len(pieces := list(_pieces(tokens))) > 1:
            return [item for piece in pieces for item in self.recovering(piece)]
        own = Source(self.source.name, self.source.text[: tokens[-1].end_pos])
        try:
            replace(self, source=own, deadline=NEVER).parse(tokens)
        except Error as error:  # the same fault, but a premature end is now placed at the end of this item
            message = str(error)
        self.faults += (message,)
        if len(self.faults) > _MOST_FAULTS:
            raise Error(self.faults[0])
        return [_unreadable(tokens, Unreadable(message, at=Place(self.source, tokens[0].start_pos or 0)))]


def _tokens(source: Source, deadline: Deadline) -> list[Token]:
    """Return the tokens of a text. A character that starts no token becomes a STRAY, which no rule takes."""
    run = _property_parser().parse_interactive(source.text)
    tokens = []
    while True:
        try:
            for token in run.lexer_thread.lex(run.parser_state):
                tokens.append(token)
                if len(tokens) % 4096 == 0:
                    deadline.check()
            return tokens
        except UnexpectedCharacters as error:
            deadline.check()
            start, line = error.pos_in_stream or 0, error.line
            tokens.append(Token("STRAY", error.char, start, line, end_line=line, end_pos=start + 1))
            run.lexer_thread.state.line_ctr.feed(error.char)  # type: ignore[union-attr]


def _statements(tokens: list[Token]) -> Iterator[list[Token]]:
    """Yield the tokens in runs that each end with a semicolon or with the text."""
    start = 0
    for end, token in enumerate(tokens, 1):
        if token == ";" or end == len(tokens):
            yield tokens[start:end]
            start = end


def _pieces(tokens: list[Token]) -> Iterator[list[Token]]:
    """Yield the tokens of a faulty statement, cut at each line that seems to start another item."""
    start = depth = 0
    neighbours = zip(tokens, tokens[1:], [*tokens[2:], tokens[-1]], strict=False)
    for index, (before, token, after) in enumerate(neighbours, 1):
        depth += (before in ("(", "[", "{")) - (before in (")", "]", "}"))
        if keywords.starts_anew(before, token, after, nested=depth > 0):
            yield tokens[start:index]
            start, depth = index, 0
    yield tokens[start:]


def _unreadable(tokens: list[Token], value: Unreadable) -> Part:
    """Return the item that faulty tokens were meant to be, so that whatever uses its name meets the fault."""
    words = [*map(str, tokens[:3]), "", ""]
    at = value.at
    match words:
        case ["const", "int" | "double" | "bool" as kind, name, *_] if name.isidentifier():
            return Constant(name, kind, value, at=at)
        case ["const", name, *_] if name.isidentifier():
            return Constant(name, "int", value, at=at)
        case ["formula", name, *_] if name.isidentifier():
            return Formula(name, value, at=at)
        case ["label", name, *_] if name.strip('"').isidentifier():
            return Label(name.strip('"'), value, at=at)
    titled = tokens[0].type == "STRING" and words[1] == ":"
    text = at.source.text[tokens[1].end_pos if titled else at.offset : tokens[-1].end_pos]
    text = " ".join(re.sub(r"//.*", "", text).removesuffix(";").split())
    return Property(words[0].strip('"') if titled else None, value, text, at=at)


def _with_texts(file: File, tokens: list[Token]) -> Iterator[Part]:
    """Yield the items of a file, and give each property its text, with the parentheses that the tree has lost."""
    position = {token.start_pos: index for index, token in enumerate(tokens)}
    starts = [position[item.at.offset] for item in file.items]
    for number, item in enumerate(file.items):
        openers = ("(",) if isinstance(item, Property) else keywords.DECLARING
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
