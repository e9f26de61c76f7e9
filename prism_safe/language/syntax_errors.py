"""Turns the parser's complaints into messages with a cause and a remedy."""

from __future__ import annotations

import re
from typing import Any

from lark import Lark, UnexpectedInput, UnexpectedToken

from prism_safe.errors import Error
from prism_safe.language.expressions import FUNCTIONS
from prism_safe.language.source import Place, Source, suggestion

_OTHER_TYPES = {
    "ctmc": "a CTMC",
    "stochastic": "a CTMC",
    "ctmdp": "a CTMDP",
    "ma": "a Markov automaton (MA)",
    "pta": "a PTA",
    "pomdp": "a POMDP",
    "popta": "a POPTA",
    "smg": "a stochastic game (SMG)",
    "csg": "a concurrent stochastic game (CSG)",
    "tsg": "a stochastic game (TSG)",
    "tptg": "a timed game (TPTG)",
    "lts": "an LTS",
    "idtmc": "an interval DTMC",
    "imdp": "an interval MDP",
    "ipomdp": "an interval POMDP",
}
_TELLTALES = {
    "clock": "pta",
    "invariant": "pta",
    "observables": "pomdp",
    "observable": "pomdp",
    "player": "smg",
}
_TYPE_LINE = re.compile(rf"^[ \t]*({'|'.join(_OTHER_TYPES)})[ \t]*(//.*)?$", re.MULTILINE)
_LEXEME = re.compile(r"""\w+'?|"[^"\n]*"|/\*|&&|\|\||[-=<>!]=?>?|.""", re.DOTALL)
_HABITS = {
    "/*": "comments start with //",
    "#": "comments start with //",
    "==": "equality is written =",
    "&&": "'and' is written &",
    "and": "'and' is written &",
    "||": "'or' is written |",
    "or": "'or' is written |",
    "<>": "inequality is written !=",
    '"': "close the quotation on the same line",
    "'": 'names of labels and rewards go in double quotes: "goal"',
}
_OPERATORS = set("? => <=> | & = != < <= > >= + - * / ^ %".split())  # noqa: SIM905
_KINDS = {
    "NAME": "a name",
    "STRING": "a name in double quotes",
    "PRIMED": "a primed variable, as in (x'=1)",
    "UNARY_TEMPORAL": "F, G or X",
    "DIRECTION": "min or max",
}
_STARTS_OF_EXPRESSIONS = {"NAME", "STRING", "TRUE", "FALSE", "LPAR", "NOT", "MINUS"}


def explain(error: UnexpectedInput, source: Source, parser: Lark) -> Error:
    """The error to show for a text that does not parse."""
    if other := _TYPE_LINE.search(source.text):
        return _wrong_type(Place(source, other.start(1)), other[1])
    code = re.sub(r"//.*", lambda comment: " " * len(comment[0]), source.text)
    ended = isinstance(error, UnexpectedToken) and error.token.type == "$END"
    offset = len(code.rstrip()) if ended else error.pos_in_stream or 0
    before = code[:offset].rstrip()
    lexeme = None if ended else _LEXEME.match(code, offset)
    found, at = lexeme[0] if lexeme else "", Place(source, offset)
    if kind := _other_type(found, before):
        return _wrong_type(at, kind)
    expected = _expected(error, parser)
    if "';'" in expected and "\n" in code[len(before) : offset] and found not in _HABITS:
        return Place(source, len(before)).error(
            "a ';' is missing here, or the next line does not continue it"
        )
    remedy = _habit(code, offset, found, before) or _choice(found, expected)
    return at.error(f"unexpected {_shown(found)}; {remedy}")


def _wrong_type(at: Place, kind: str) -> Error:
    return at.error(f"this model is {_OTHER_TYPES[kind]}; only MDPs and DTMCs are supported")


def _other_type(found: str, before: str) -> str | None:
    if found == "[" and re.search(r"(->|\)\s*\+)$", before[-80:]):
        return "idtmc" if re.search(r"\b(dtmc|probabilistic)\b", before) else "imdp"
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


def _habit(code: str, offset: int, found: str, before: str) -> str | None:
    """The remedy for a mistake that other languages or word processors invite."""
    tail = before[-200:]
    for text in (found, code[max(0, offset - 1) : offset + 1]):
        if text in _HABITS:
            return _HABITS[text]
    if not found.isascii():
        return "outside comments only ASCII is read, so retype it"
    if found == "+" and re.search(r"->\s*(\(\s*\w+\s*'[^;:]*|true)$", tail):
        return "updates joined by + each need a probability: 0.5:(x'=1) + 0.5:(x'=2)"
    if found in (";", "+") and re.search(r"(->|:)\s*\(\s*\w+\s*=[^;]*$", tail) and "->" in tail:
        return "an update needs a prime: (x'=1)"
    if found.endswith("'") and not tail.endswith("("):
        return "each assignment needs parentheses: (x'=1) & (y'=2)"
    if found == "(" and (word := re.search(r"[A-Za-z_]\w*$", code[max(0, offset - 50) : offset])):
        known = f"the functions are {', '.join(FUNCTIONS)}"
        return f"'{word[0]}' is no function; {suggestion(word[0], FUNCTIONS, known)}"
    return None


def _expected(error: UnexpectedInput, parser: Lark) -> list[str]:
    """What could have come instead, in the user's terms."""
    run = getattr(error, "interactive_parser", None)
    names = _acceptable(run.parser_state) if run else set()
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


def _acceptable(state: Any) -> set[str]:
    """The terminals that the parser would shift. lark's own `accepts` copies the whole tree for each."""
    table, names = state.parse_conf.states, set()
    for name in filter(str.isupper, table[state.position]):
        stack = list(state.state_stack)
        while (entry := table[stack[-1]].get(name)) and not isinstance(entry[1], int):
            del stack[len(stack) - len(entry[1].expansion) :]
            stack.append(table[stack[-1]][entry[1].origin.name][1])
        if entry:
            names.add(name)
    return names


def _choice(found: str, expected: list[str]) -> str:
    if not expected:
        return "remove or correct it"
    options = expected[0] if len(expected) == 1 else f"{', '.join(expected[:-1])} or {expected[-1]}"
    keywords = [word.strip("'") for word in expected if word.strip("'").isalpha()]
    return suggestion(found, keywords, f"expected {options}")
