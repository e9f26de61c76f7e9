import itertools
from fractions import Fraction
from random import Random

import numpy as np
import pytest

from prism_safe.language.for_storm.normalised import normalise
from prism_safe.language.parsing.property_parser import parse_expression
from prism_safe.language.semantics.evaluation import States, evaluate
from prism_safe.language.semantics.rationals import Rationals
from prism_safe.language.syntax.source import Source
from prism_safe.storm import worker
from tests.language.random_expressions import printed, python_value, random_expression
from tests.language.texts import constant, program, refusal

DECLARATIONS = "x : [-3..3]; y : [-2..2]; b : bool;"
GRID = list(itertools.product(range(-3, 4), range(-2, 3), [False, True]))
STATES = [dict(zip("xyb", row, strict=True)) for row in GRID]


def samples(seed, count, depth=4):
    random = Random(seed)
    return [random_expression(random, random.choice(["bool", "int", "double"]), depth) for _ in range(count)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - 2 - 3", -4),
        ("1 - (2 - 3)", 2),
        ("8 / 4 / 2", 1.0),
        ("7 / 2 * 2", 7.0),
        ("-2^2", 4),
        ("2^3^2", 512),
        ("2.0^-1", 0.5),
        ("2 * 7 % 4", 6),
        ("mod(-3, 3) + mod(-1, 3)", 2),
        ("round(2.5) + round(-2.5)", 1),
        ("round(0.49999999999999994)", 0),
        ("floor(log(1000, 10))", 2),
        ("log(8, 2)", 3.0),
        ("func(max, 1, 2.5)", 2.5),
        ("true ? 1 : 0.5", 1.0),
        ("false ? 1 : false ? 2 : 3", 3),
        ("false => false => false", True),
        ("true | false <=> false", False),
        ("!1 = 2", True),
        ("1 < 2 = true", True),
        ("0.1 + 0.2 = 0.3", False),
        ("1e2 + .5 + 1.", 101.5),
        ("65536 * 65536", 2**32),
    ],
)
def test_constants_have_prisms_value_and_type(text, value):
    folded = constant(text).value
    assert (folded, type(folded)) == (value, type(value))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("0.1 + 0.2", Fraction(3, 10)),
        ("1 - 0.9 - 0.1", 0),
        ("1/3", Fraction(1, 3)),
        ("pow(0.5, 8/2 + 1)", Fraction(1, 32)),
        ("pow(0.01, 0.5)", Fraction(1, 10)),
        ("pow(2, 0.5)", Fraction(2**0.5)),
        ("1e-9 * 1e-9", Fraction(1, 10**18)),
        ("min(0.3, 1/0)", Fraction(3, 10)),
        ("1/0", None),
    ],
)
def test_doubles_keep_the_rational_of_their_text(text, exact):
    assert constant(text).exact == exact


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + true", "e:1:5: an operand of '+' must be a number"),
        ("1 & true", "e:1:1: an operand of '&' must be a Boolean"),
        ("1 = true", "e:1:5: like the first, each side of '=' must be a number"),
        ("mod(1.5, 2)", "e:1:5: an operand of 'mod' must be an integer"),
        ("pow(2)", "e:1:1: pow is given 1 argument(s)"),
        ("17 % 5 % 3", "e:1:8: unexpected '%'; a % next to a %"),
        ("1e999", "e:1:1: this number is too large"),
        ("1e99999999", "e:1:1: this number is too long"),
        ("9007199254740993", "e:1:1: integers end at 2^53"),
    ],
)
def test_wrong_expressions_are_refused(text, message):
    assert refusal(constant, text).startswith(message)


def test_printing_and_parsing_gives_the_same_tree():
    for tree in samples(seed=1, count=500):
        assert parse_expression(Source("e", printed(tree))) == tree, printed(tree)


def test_evaluators_agree_with_python():
    scope = program(f"module m {DECLARATIONS} endmodule").scope
    table = {name: np.array([state[name] for state in STATES]) for name in "xyb"}
    states, rationals = States(table, np.arange(len(GRID))), Rationals()
    for tree in samples(seed=2, count=300):
        expected, resolved = [python_value(tree, state) for state in STATES], scope.resolve(tree)
        assert evaluate(resolved, states).tolist() == expected, printed(tree)
        if resolved.type != "bool":
            assert [rationals.values[code] for code in rationals.evaluate(resolved, states)] == expected


def test_storm_agrees_with_python_after_normalisation():
    """Storm visits the whole grid, and from each of its states stores the expression's value in `out`."""
    for tree in samples(seed=3, count=120, depth=3):
        boolean = isinstance(python_value(tree, STATES[0]), bool)
        stored = f"({printed(tree)}) ? 1 : 0" if boolean else f"floor(16 * ({printed(tree)}))"
        checked = program(f"""
            module m {DECLARATIONS} done : bool; out : [-100000000..100000000] init 0;
              [] !done -> (x'=min(x+1, 3)); [] !done -> (y'=min(y+1, 2)); [] !done -> (b'=true);
              [] !done -> (done'=true) & (out'={stored});
            endmodule""")
        text = normalise(checked, [variable.initial for variable in checked.variables])
        names = {f"v{index}": variable.type == "bool" for index, variable in enumerate(checked.variables)}
        columns, _ = worker.call("prism_safe.storm.explorer:explore", text, names, 1000)
        found = {
            (x, y, b): out for x, y, b, done, out in zip(*(c.tolist() for c in columns), strict=True) if done
        }
        values = [python_value(tree, state) for state in STATES]
        assert found == {row: v if boolean else 16 * v // 1 for row, v in zip(GRID, values, strict=True)}, (
            text
        )
