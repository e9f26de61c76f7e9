"""A path formula of LTL as a text that Storm can read in only one way.

Every operator gets parentheses, since Storm's precedences are not PRISM's. W, R, =>, <=> and step bounds are
spelt out with X, F and U, so that their meaning is PRISM's too.
"""

from __future__ import annotations

from collections.abc import Callable

from prism_safe.language.checked_input import CheckedInput
from prism_safe.language.syntax.expressions import Expression, Operation
from prism_safe.language.syntax.properties import Temporal

MAX_STEPS = 100  # the largest step bound. Each step is one more X, and the automaton can double with each
_MAX_LENGTH = 100_000  # characters. Spelling out repeats operands, so nesting multiplies a formula's length


def is_path(part: Expression) -> bool:
    """Return whether the expression has a temporal operator that no P, R or filter encloses."""
    return isinstance(part, Temporal) or (isinstance(part, Operation) and any(map(is_path, part.operands)))


def check_path(path: Expression) -> None:
    """Raise an `Error` unless the outermost operator of a path formula is one of LTL."""
    match path:
        case Temporal(rewards=(first, *_)):
            raise first.at.error("a reward bound inside LTL is not supported; use it on a single F, G or U")
        case Temporal(operator="X", steps=(_, *_)):
            raise path.at.error("X takes no step bound; write F=k for the state after k steps")
        case Operation(operator=operator) if operator not in ("!", "&", "|", "=>", "<=>"):
            raise path.at.error("path formulas cannot be joined like this; use !, &, |, => or <=>")


def ltl_text(path: Expression, checked: CheckedInput, atom: Callable[[Expression], str]) -> str:
    """Return a path formula as text for Storm. `atom` gives the label that stands for a condition on states."""
    if not is_path(path):
        return atom(path)
    parts = [ltl_text(child, checked, atom) for child in path.children]
    check_path(path)
    match path:
        case Temporal():
            text = _temporal(path, parts, *checked.window(path))
        case Operation(operator="&" | "|"):
            text = f"({f' {path.operator} '.join(parts)})"
        case Operation(operator="!"):
            text = _not(parts[0])
        case Operation(operator="=>"):
            text = f"({_not(parts[0])} | {parts[1]})"
        case _:  # <=>
            text = f"(({parts[0]} & {parts[1]}) | ({_not(parts[0])} & {_not(parts[1])}))"
    if len(text) > _MAX_LENGTH:
        raise path.at.error("with its step bounds spelt out this LTL formula is too long; simplify it")
    return text


def _temporal(path: Temporal, parts: list[str], first: int, last: int | None) -> str:
    if max(first, last or 0) > MAX_STEPS:
        raise path.at.error(
            f"a step bound above {MAX_STEPS} inside LTL is not supported; count the steps in a variable"
        )
    left, right = parts[0], parts[-1]
    match path.operator:
        case "X":
            return f"(X {right})"
        case "F":
            return _until(None, right, first, last)
        case "G":
            return _not(_until(None, _not(right), first, last))
        case "W":
            return _not(_until(_not(right), f"({_not(left)} & {_not(right)})", first, last))
        case "R":
            return _not(_until(_not(left), _not(right), first, last))
    return _until(left, right, first, last)


def _until(left: str | None, right: str, first: int, last: int | None) -> str:
    """Return the text of `left U right` from step `first` to step `last`. A `left` of None makes it `F right`."""

    def step(rest: str) -> str:
        return f"({left} & (X {rest}))" if left else f"(X {rest})"

    text = right if last is not None else f"({left} U {right})" if left else f"(F {right})"
    for _ in range(first, last or 0):
        text = f"({right} | {step(text)})"
    for _ in range(first):
        text = step(text)
    return text


def _not(text: str) -> str:
    return f"(!{text})"
