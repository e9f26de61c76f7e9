"""What users of other tools write is read, or refused with advice that is true."""

import re

import pytest

from tests.language.texts import answers, choices, refusal, space, walker
from tests.surface import FAULTS, cli

LAMP, GAME = ((FAULTS / f"{name}.prism").read_text() for name in ("lamp", "negative_reward"))


def test_temporal_operators_without_spaces_and_the_mean_payoff():
    properties = (
        'Pmin=? [ GF "on" ]',
        "Pmax=? [ FG on ]",
        'Pmax=? [ XX "on" ]',
        "Pmax=? [ XF<=1 on ]",
        "Rmax=? [ MP ]",
    )
    assert answers(LAMP, *properties) == pytest.approx([0, 1, 0.75, 0.75, 1])
    assert answers(LAMP + "formula GF = on;", "Pmin=? [ F GF ]", "Pmax=? [ F GF ]") == [0, 1]


@pytest.mark.parametrize("constants", ["K=3;p=0.25", "K=3 p=1/4;", "K = min(3, 4) ; p = 0.25"])
def test_separators_between_constants(constants):
    assert answers(LAMP, 'Pmax=? [ X "on" ]', constants=constants) == [0.25]


@pytest.mark.parametrize(
    ("name", "words"), [("m.tra", "explicit format"), ("m.jani", "JANI"), ("m.drn", "DRN")]
)
def test_other_formats_are_named(name, words, tmp_path):
    (tmp_path / name).write_text("3 4 5\n0 0 1 0.5\n")
    for arguments in [tmp_path / name], [FAULTS / "lamp.prism", tmp_path / name]:
        ended = cli("check", *arguments)
        assert ended.code == 2 and words in ended.err


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("E [ F on ]", True),
        ("A [ G !on ]", False),
        ("E [ X on ]", True),
        ("A [ F<=3 on ]", False),
        ("E [ G<=3 !on ]", True),
    ],
)
def test_the_advice_for_ctl_asks_the_same(formula, truth):
    advised = re.search(r"write (\S+) in its place", refusal(answers, LAMP, formula))[1]
    assert answers(LAMP, advised + formula[1:]) == [truth]


@pytest.mark.parametrize("formula", ["E [ G !on ]", "A [ F on ]", "A [ !on U on ]", "E [ F G on ]"])
def test_ctl_that_no_probability_asks_gets_no_advice(formula):
    assert "no probability asks the same" in refusal(answers, LAMP, formula)


def test_constants_that_divide_evenly_are_integers():
    assert answers((FAULTS / "integer_division.prism").read_text(), "Pmax=? [ F x=N ]") == [0.5]
    rest = "const int N = 6; const int HALF = N/2; formula third = N/3;"
    text = walker("[] x=0 -> (x'=min(x + third, mod(HALF*3, N/1) - 2/2 + 1));", rest)
    assert answers(text, "Pmax=? [ F<=N/6 x=2 ]", "pow(N/3, -1)") == [1, 0.5]


@pytest.mark.parametrize("value", ["N/4", "(5/2)*2", "x/1", "D/2", "4.0/2", "E"])
def test_other_divisions_are_not(value):
    text = walker(f"[] x=0 -> (x'={value});", "const int N = 6; const double D = 4; const double E = N/3;")
    assert "must be an integer" in refusal(answers, text, "true")


def test_one_word_is_for_the_scheduler_and_for_nature():
    text = walker(
        "[] x=0 -> [0,1] : (x'=1) + [0.1,0.2] : (x'=2); [] x=0 -> [0.5,0.6] : (x'=1) + [0.4,0.5] : (x'=2);"
    )
    words = "max", "min", "maxmin", "minmax"
    assert answers(text, *(f"P{word}=? [ F x=1 ]" for word in words)) == pytest.approx([0.9, 0.5, 0.8, 0.6])


def test_an_interval_from_0_is_cut_to_what_the_others_leave():
    assert choices(space(walker("[] x=0 -> [0,0.3] : (x'=1) + [1,1] : (x'=2);"))) == [("", {(2,): 1})]


def test_negative_rewards_of_a_chain():
    properties = (
        "R=? [ F gone ]",
        "R=? [ C ]",
        "R=? [ C<=2 ]",
        "R>=-8 [ F gone ]",
        "R>-8 [ F gone ]",
        "R=? [ F false ]",
    )
    assert answers(GAME, *properties) == [-8, -8, -3.5, True, False, float("inf")]
    both = GAME.replace("endrewards", "!gone : 3; gone : -1; endrewards")
    assert answers(both, "R=? [ F gone ]", "R=? [ S ]", "R=? [ I=1 ]", "R=? [ C ]") == [
        4,
        -1,
        2,
        float("-inf"),
    ]


def test_negative_rewards_of_an_mdp_point_to_solve(tmp_path):
    (tmp_path / "m.prism").write_text(GAME.replace("dtmc", "mdp"))
    arguments = tmp_path / "m.prism", "--prop", "Rmin=? [ F gone ]", "--json"
    assert "ask solve" in cli("check", *arguments).err
    assert cli("solve", *arguments).json["upper"] == pytest.approx(-8)
