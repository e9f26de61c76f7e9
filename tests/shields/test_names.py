"""States by their values, and choices by their names."""

import numpy as np
import pytest

from prism_safe import Error
from tests.core import names
from tests.surface import from_text

TEXT = """mdp module m x : [-1..1] init 0; lit : bool;
  [go] x=0 -> (x'=1); [stop] x=0 -> (x'=-1) & (lit'=true); [go] x=0 -> (x'=1) & (lit'=true);
  [go] x=1 -> true; [] x=1 -> true;
  [] x=-1 -> true; [] x=-1 -> (x'=1);
endmodule"""


@pytest.fixture(scope="module")
def model():
    return from_text(TEXT, "P<=1 [ F x=-1 ]").model


def test_a_state_is_found_by_its_values_in_any_order(model):
    for x, lit in [(0, False), (1, False), (1, True), (-1, True)]:
        assert model.valuation(names.find_state(model, {"lit": lit, "x": np.int8(x)})) == {"x": x, "lit": lit}


@pytest.mark.parametrize(
    ("valuation", "message"),
    [
        ({"x": 0, "lit": True}, r"has no reachable state \(x=0, lit=true\)"),
        ({"x": [0], "lit": False}, r"has no reachable state \(x=\[0\], lit=false\)"),
        ({"x": 0}, "the state has no value for '?lit"),
        ({"x": 0, "litt": False}, "has no variable 'litt'; did you mean 'lit'"),
        ({"x": 0, "lit": False, "y": 1}, "has no variable 'y'"),
        ((0, False), r"a state is a mapping from variables to values, not \(0, False\)"),
    ],
)
def test_a_wrong_valuation_is_told_its_fault(model, valuation, message):
    with pytest.raises(Error, match=message):
        names.find_state(model, valuation)


@pytest.mark.parametrize(
    ("x", "expected"), [(0, ["go#1", "go#2", "stop"]), (1, ["[]", "go"]), (-1, ["[]#1", "[]#2"])]
)
def test_names_tell_the_choices_of_a_state_apart(model, x, expected):
    state = names.find_state(model, {"x": x, "lit": x != 0})
    choices = [names.find_choice(model, state, name) for name in expected]
    assert sorted(choices) == list(model.mdp.choices_of(state))
    assert [names.action_name(model, choice) for choice in choices] == expected
    assert "#" not in expected[0] or choices[0] < choices[1]


@pytest.mark.parametrize("action", ["go", "go#3", "", 0])
def test_an_ambiguous_or_unknown_action_is_refused(model, action):
    with pytest.raises(
        Error, match=rf"state \(x=0, lit=false\) has no action {action!r}; its actions .*go#1"
    ):
        names.find_choice(model, 0, action)
