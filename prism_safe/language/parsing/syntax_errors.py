"""Turns the parser's complaints into messages with a cause and a remedy."""

from __future__ import annotations

import re

from lark import Lark, UnexpectedInput, UnexpectedToken
from lark.parsers.lalr_parser_state import ParserState

from prism_safe.language.parsing.hints import hint
from prism_safe.language.syntax.source import Place, Source
from prism_safe.support.errors import Error
from prism_safe.support.wording import suggestion

_OTHER_TYPES = {
    "ctmc": "a CTMC",
    "stochastic": "a CTMC",
    "ctmdp": "a CTMDP",
    "ma": "a Markov automaton (MA)",
    "pta": "a PTA",
    "pomdp": "a POMDP",
    "popta": "a POPTA",
    "csg": "a concurrent stochastic game (CSG)",
    "tsg": "a stochastic game (TSG)",
    "tptg": "a timed game (TPTG)",
    "lts": "an LTS",
    "ipomdp": "an interval POMDP",
}
_TELLTALES = {"clock": "pta", "invariant": "pta"}  # keywords that give a model's type away
_TYPE_LINE = re.compile(rf"^[ \t]*({'|'.join(_OTHER_TYPES)})[ \t]*(//.*)?$", re.MULTILINE)
_LEXEME = re.compile(r"""\w+'?|"[^"\n]*"|/\*|&&|\|\||[-=<>!]=?>?|.""", re.DOTALL)
_OPERATORS = set("? => <=> | & = != < <= > >= + - * / ^ %".split())  # noqa: SIM905
_STRAYS = set("#$@\\`~'\"")  # no token starts with these
_KINDS = {
    "NAME": "a name",
    "STRING": "a name in double quotes",
    "PRIMED": "a primed variable, as in (x'=1)",
    "UNARY_TEMPORAL": "F, G or X",
    "DIRECTION": "min or max",
}
_STARTS_OF_EXPRESSIONS = {"NAME", "STRING", "TRUE", "FALSE", "LPAR", "NOT", "MINUS"}


def explain(error: UnexpectedInput, source: Source, parser: Lark, state: ParserState) -> Error:
    """Return the error to show for a text that does not parse."""
    if other := _TYPE_LINE.search(source.text):
        return _wrong_type(Place(source, other.start(1)), other[1])
    code = re.sub(r"//.*", lambda comment: " " * len(comment[0]), source.text)
    ended = isinstance(error, UnexpectedToken) and error.token.type == "$END"
    offset = len(code.rstrip()) if ended else error.pos_in_stream or 0
    before = code[:offset].rstrip()
    lexeme = None if ended else _LEXEME.match(code, offset)
    found = lexeme[0] if lexeme else ""
    at = Place(source, offset)
    if kind := _other_type(found, before):
        return _wrong_type(at, kind)
    if opening := _opening_inside_module(before, found):
        at = Place(source, opening)
        return at.error("a module is still open here; close the module above with endmodule")
    remedy = hint(code[max(0, offset - 200) : offset], code[offset : offset + 40])
    if remedy is None:
        expected = _expected(parser, state)
        if "';'" in expected and "\n" in code[len(before) : offset] and found[:1] not in _STRAYS:
            return Place(source, len(before)).error("the statement ends without a ';'; add one here")
        remedy = _choice(found, expected)
    return at.error(f"unexpected {_shown(found)}; {remedy}")


def _opening_inside_module(before: str, found: str) -> int | None:
    """Return the offset of a declaration whose keyword was taken for a variable of an unclosed module, or None."""
    opening = re.search(r"\b(label|rewards|formula|const|module|global|player)$", before[-20:])
    if opening is None or not re.match(r'[\w"\[]', found):
        return None
    offset = len(before) - len(opening[0])
    return offset if re.findall(r"\b(?:end)?module\b", before[:offset])[-1:] == ["module"] else None


def _wrong_type(at: Place, kind: str) -> Error:
    return at.error(
        f"this model is {_OTHER_TYPES[kind]}; only MDPs, DTMCs and turn-based games (smg) are supported"
    )


def _other_type(found: str, before: str) -> str | None:
    """Return the unsupported type of model that the word at the error, or the one before it, gives away."""
    if found in _OTHER_TYPES:
        return found
    word = re.search(r"\w*$", before[-20:])
    return _TELLTALES.get(found) or ("pta" if word and word[0] == "invariant" else None)


def _shown(found: str) -> str:
    if not found:
        return "end of the text"
    if len(found) == 1 and not (found.isascii() and found.isprintable()):
        return f"character {found!r} (U+{ord(found):04X})"
    return repr(found[:40])


def _expected(parser: Lark, state: ParserState) -> list[str]:
    """Return what could have come in place of the faulty token, in the user's terms."""
    names = _acceptable(state) - {"OBSERVABLE", "OBSERVABLES"}  # which would only be ignored
    texts = {t.name: t.pattern.value for t in parser.terminals if t.pattern.type == "str"}
    expected = []
    if "NUMBER" in names:
        expected.append("an expression")
        names -= _STARTS_OF_EXPRESSIONS
    if "TIMES" in names:
        expected.append("an operator")
        names = {name for name in names if texts.get(name) not in _OPERATORS}
    words = [f"'{texts[name]}'" if name in texts else _KINDS.get(name) for name in sorted(names)]
    return [word for word in words if word] + expected


def _acceptable(state: ParserState) -> set[str]:
    """Return the terminals that the parser would shift. lark's own `accepts` copies the whole tree for each."""
    table = state.parse_conf.states
    names = set()
    for name in filter(str.isupper, table[state.position]):
        stack = list(state.state_stack)
        while (entry := table[stack[-1]].get(name)) and not isinstance(entry[1], int):
            del stack[len(stack) - len(entry[1].expansion) :]
            stack.append(table[stack[-1]][entry[1].origin.name][1])
        if entry:
            names.add(name)
    return names


def _choice(found: str, expected: list[str]) -> str:
    """Return the remedy that lists what was expected, or suggests the keyword that is closest to the word found."""
    if not expected:
        return "remove or correct it"
    options = expected[0] if len(expected) == 1 else f"{', '.join(expected[:-1])} or {expected[-1]}"
    keywords = [word.strip("'") for word in expected if word.strip("'").isalpha()]
    return suggestion(found, keywords, f"expected {options}")
