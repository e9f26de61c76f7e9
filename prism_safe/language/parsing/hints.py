"""Remedies for the syntax errors that other languages, other tools and word processors invite."""

from __future__ import annotations

import re

from prism_safe.language.syntax.expressions import FUNCTIONS
from prism_safe.support.wording import suggestion

# Each pattern is searched in the text round the error, in which @ marks the place.
_HINTS = (
    (r"@[^\x00-\x7f]", "outside comments only ASCII is read, so retype it"),
    (r"@/\*|/@\*|@#", "comments start with //"),
    (r"=@=", "equality is written ="),
    (r"&@&|@and\b", "'and' is written &"),
    (r"\|@\||@\|\||@or\b", "'or' is written |"),
    (r"@%|%[^;]*@\^", "a % next to a % or a ^ has no agreed meaning; add parentheses"),
    (r"\d\s*%\s*@\[", "a probability is a number from 0 to 1: write 0.1 for 10%"),
    (r"<@>", "inequality is written !="),
    (r"\d@,\d", "a decimal is written with a point: 0.5"),
    (r'@"[^"\n]*(\n|$)', "close the quotation on the same line"),
    (r"@'\w+'", 'names of labels and rewards go in double quotes: "goal"'),
    (r"->[^;]*(?<![(\w])\w+@'", "each assignment needs its own parentheses: (x'=1) & (y'=2)"),
    (r"@'", "a primed variable belongs in an update, after the ->: [] x=0 -> (x'=1);"),
    (
        r"->\s*(\(\s*\w+\s*'[^;:]*|true\s*)@\+",
        "updates joined by + each need a probability: 0.5:(x'=1) + ...",
    ),
    (r"->([^;]*:)?\s*\(\s*\w+\s*(=[^;']*@;|@=)", "an update needs a prime: (x'=1)"),
    (r"\bconst\s+\w+\s+@\w", "the types of constants are int, double and bool"),
    (
        r"(;|\bmodule\s+\w+)\s*\w+\s*@[=<>][^;:]*->",
        "a command starts with its action in brackets: [] or [go]",
    ),
    (r"\b[PRT](min|max)?\s*\?\s*@", "a question is written with =?, as in Pmax=? [ F goal ]"),
    (r"\[\s*C\s*\{[^]]*@|\[\s*C\s*@\^", "a reward bound on C is not supported; use a step bound, C<=k"),
    (r"\}\s*@/\s*\{", "ratios of rewards are not supported; check each reward on its own"),
    (
        r"\bquantile\s*\([^;[]*,[^;[]*@(,|\w+\s*,)",
        "a quantile of several bounds is not supported; fix all but one",
    ),
    (r"@\[\[", "the quantifier [[...]] is not supported; name the other players in <<...>>"),
    (r"@<<|<@<|>>\s*@", 'a coalition stands right before one P, R or T: <<robot>> Pmax=? [ F "goal" ]'),
    (
        r"\[[^]]*@[FGXUW]\b",
        "tools differ on how far a temporal operator reaches; add parentheses: (F a) & (G b)",
    ),
)


def hint(before: str, after: str) -> str | None:
    """Return the remedy for a syntax error of a known kind, or None, given the text before and after its place."""
    text = f"{before.replace('@', ' ')}@{after.replace('@', ' ')}"
    for pattern, remedy in _HINTS:
        if re.search(pattern, text):
            return remedy
    if call := re.search(r"([A-Za-z_]\w*)@\(", text):
        known = f"the functions are {', '.join(FUNCTIONS)}"
        return f"'{call[1]}' is no function; {suggestion(call[1], FUNCTIONS, known)}"
    return None
