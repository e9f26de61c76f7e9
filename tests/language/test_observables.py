"""An MDP or DTMC may declare what a POMDP would observe."""

import logging

import pytest

from tests.language.texts import answers, program, refusal, space, walker


@pytest.mark.parametrize("kind", ["mdp", "dtmc", ""])
@pytest.mark.parametrize(
    "lines", ['observable "a" = x>0; observable "b" = x;', "observables x endobservables"]
)
def test_observables_are_ignored_with_one_notice(kind, lines, caplog):
    with caplog.at_level(logging.WARNING, "prism_safe"):
        assert space(walker(rest=lines).replace("mdp", kind)).variables["x"].tolist() == [0, 1]
    (notice,) = caplog.messages
    assert notice.startswith("m:7:")
    assert "observables are ignored" in notice


def test_a_boolean_observable_is_a_label_unless_one_has_its_name():
    rest = 'observable "one" = x=1; observable "two" = x=1; label "two" = x=2;'
    assert answers(walker(rest=rest), 'Pmax=? [ F "one" ]', 'Pmax=? [ F "two" ]') == [1, 0]


@pytest.mark.parametrize("start", ["pomdp\n", "pomdp ", 'observable "a" = x>0; pomdp '])
def test_a_pomdp_is_still_refused(start):
    text = f"{start}observables x endobservables module m x : [0..1]; endmodule"
    assert "this model is a POMDP" in refusal(program, text)
