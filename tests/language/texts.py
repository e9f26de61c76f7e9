"""Short ways to run a text through the front end."""

from fractions import Fraction

import pytest

from prism_safe.building.prism.build import build
from prism_safe.checking.check import check
from prism_safe.language.parsing.parser import parse_model
from prism_safe.language.parsing.property_parser import parse_expression
from prism_safe.language.semantics.program import check_model
from prism_safe.language.semantics.scope import Scope
from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import Error


def walker(commands="[] x=0 -> (x'=1);", rest=""):
    """A model with `commands` in line 4 and `rest` from line 7."""
    return f"mdp\nmodule walker\nx : [0..3];\n{commands}\n[] x>0 -> true;\nendmodule\n{rest}"


def constant(text):
    return Scope(()).resolve(parse_expression(Source("e", text)))


def program(text):
    return check_model(parse_model(Source("m", text)))


def space(text, **limits):
    return build(program(text), **limits)


def answers(text, *properties, **options):
    found = list(check(Source("m", text), properties=properties, timeout=60, **options)[1])
    for answer in found:
        if answer.error:
            raise answer.error
    return [answer.value for answer in found]


def refusal(function, *arguments, **options):
    """The first line of the error that a call raises."""
    with pytest.raises(Error) as caught:
        function(*arguments, **options)
    return str(caught.value).splitlines()[0]


def choices(built, state=0):
    """The choices of a state as (action, {values of the successor: probability})."""

    def values(target):
        return tuple(column[target].item() for column in built.variables.values())

    return [
        (
            built.action_names[built.actions[choice]],
            {values(t): p for t, p in built.mdp.successors(choice)},
        )
        for choice in built.mdp.choices_of(state)
    ]


def fractions(*texts):
    return [Fraction(text) for text in texts]
