"""Models in Storm's explicit format, DRN."""

import logging
import re

import pytest

import prism_safe
from prism_safe.checking.check import check
from prism_safe.language.syntax.source import Source
from tests.surface import COST, LADDER, at_most, cli

# The bridge costs 1+1 and fails with 1/4. The road costs 1+4, and then 2 for each of two tries on average.
FORD = """// A comment
@type: MDP
@value_type: double
@parameters

@reward_models
cost fuel
@nr_states
5
@nr_choices
6
@model
state 0 [1, 0] init
//[x=0]
\taction bridge [1, 0.5]
\t\t2 : 0.75
\t\t3 : 0.25
\taction road [4, 0]
\t\t1 : 1
state 1 [0, 0] "on the road"
\taction __NOLABEL__ [2, 0]
\t\t1 : 1/2
\t\t2 : 5e-1
state 2 [0, 0] goal
\taction 0 [0, 0]
\t\t2 : 1
state 3 [0, 0] bad goal deadlock
\taction 0 [0, 0]
\t\t3 : 1
state 4 [0, 0] far
\taction 0 [0, 0]
\t\t4 : 1
"""
QUESTIONS = ('Pmax=? [ F "bad" ]', COST, 'R{"cost"}max=? [ F "goal" ]', 'R{"fuel"}max=? [ F "goal" ]')


def values(text, *properties):
    answers = list(check(Source("m.drn", text), properties=properties)[1])
    assert [answer.error for answer in answers if answer.error] == []
    return [answer.value for answer in answers]


def changed(*pairs):
    text = FORD
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


@pytest.mark.parametrize(
    "text",
    [
        FORD,
        "\ufeff" + FORD.replace("\n", "\r\n"),
        FORD.replace("\t", "  ").replace("\n", " // more\n\n"),
        changed("@nr_choices\n6\n", "", "@value_type: double\n", ""),
        changed(
            "@reward_models",
            "@placeholders\n$0 : 3/4\n$1 : 4\n@reward_models",
            ": 0.75",
            ": $0",
            "[4,",
            "[$1,",
        ),
        changed("2 : 0.75", "2 : 0.5\n2:.25\n4 : 0"),
    ],
)
def test_spellings_of_one_model(text):
    assert values(text, *QUESTIONS) == pytest.approx([0.25, 2, 9, 0.5])


def test_names(caplog):
    problem = prism_safe.load(Source("m.drn", FORD), properties=[at_most(0.1), COST])
    assert problem.model.label_names == ("on the road", "goal", "bad", "far")
    assert set(problem.model.action_names) == {"", "bridge", "road", "0"}
    questions = 'Pmax=? [ F "on the road" ]', "Pmax=? [ F state=3 ]", 'Pmax=? [ F "deadlock" ]'
    assert values(FORD, *questions, 'Pmax=? [ F "far" ]') == [1, 0.25, 0.25, 0]
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_state_keeps_its_number():
    text = changed("[1, 0] init", "[1, 0]", '"on the road"', "init")
    assert values(text, "state", "filter(count, true)") == [1, 2]


def test_several_initial_states():
    assert values(changed('"on the road"', "init"), COST) == [(2, 4)]


def test_rewards_without_a_name_are_called_by_their_position():
    assert values(changed("cost fuel", " fuel "), 'R{"1"}min=? [ F "goal" ]') == [2]


def test_rounded_probabilities_are_normalised(caplog):
    text = changed("2 : 0.75", "2 : 0.333333\n1 : 0.333333", "3 : 0.25", "3 : 0.333333")
    assert values(text, 'Pmax>=1/3 [ F "bad" ]', 'P<=1/3 [ F "bad" ]') == [True, True]
    assert "m.drn:15:2: the probabilities of this action just miss" in caplog.text


def test_intervals():
    text = changed(": 0.75", ": [0, 1]", ": 0.25", ": [0.1, 0.3]", "[4, 0]", "[[4, 4], [0, 0]]")
    assert values(text, 'Pmaxmax=? [ F "bad" ]', 'Pmaxmin=? [ F "bad" ]') == pytest.approx([0.3, 0.1])


@pytest.mark.parametrize(
    ("pairs", "line", "cause"),
    [
        (("MDP", "CTMC"), 2, "CTMC"),
        (("MDP", "Markov Automaton"), 2, "Markov automaton"),
        (("MDP", "POMDP"), 2, "POMDP"),
        (("MDP", "SMG"), 2, "stochastic game"),
        (("MDP", "DTMC"), 18, "only one action"),
        (("double", "parametric"), 3, "parametric"),
        (("@parameters\n", "@parameters\np q"), 5, "parametric"),
        (("@type: MDP\n", ""), 11, "no @type"),
        (("@parameters", "@colours"), 4, "unknown section"),
        (("states\n5", "states\n6"), 9, "6 states, but the file has 5"),
        (("states\n5", "states\nfive"), 9, "whole number"),
        (("choices\n6", "choices\n5"), 11, "5 choices, but the file has 6"),
        (("3 : 0.25", "5 : 0.25"), 17, "out of range"),
        (("3 : 0.25", "-3 : 0.25"), 17, "out of range"),
        (("0.25", "0.15"), 15, "sum to 0.9"),
        (("4 : 1", "4 : 0.5"), 31, "sum to 0.5"),
        (("0.25", "-0.25"), 17, "negative"),
        (("0.25", "1e308"), 17, "above 1"),
        *((("0.25", word), 17, "not a finite number") for word in ("nan", "inf", "1/0", "0,25", "1-p")),
        (("[4,", "[1e999,"), 18, "beyond the range"),
        (("[4,", "[inf,"), 18, "not a finite number"),
        (("0.25", "$7"), 17, "unknown placeholder"),
        (("[4, 0]", "[4]"), 18, "1 reward, but the header has 2"),
        (("[4, 0]", "[[3, 4], 0]"), 18, "interval as a reward"),
        (("0.25", "[0.3, 0.2]"), 17, "is empty"),
        (("0.25", "[0.3, 0.4]"), 15, "lower ends"),
        (("state 1", "state 2"), 20, "expected state 1"),
        (("state 1", "state 1 !2.5"), 20, "continuous time"),
        (("state 1", "state 1 {0}"), 20, "POMDP"),
        (("\t\t1 : 1\n", ""), 18, "no transition"),
        ((" init", ""), 12, "no state is initial"),
    ],
)
def test_faults(pairs, line, cause):
    with pytest.raises(prism_safe.Error, match=rf"^m\.drn:{line}:\d+: .*{re.escape(cause)}"):
        check(Source("m.drn", changed(*pairs)))


def test_a_negative_reward_is_a_fault_only_where_none_is_allowed():
    text = changed("[4, 0]", "[4, -1]")
    refused, answered = check(Source("m.drn", text), properties=[QUESTIONS[3], COST])[1]
    assert str(refused.error).startswith('m.drn:18:2: the reward "fuel" is negative (-1)')
    assert answered.value == 2


def test_every_truncation_is_refused():
    for length in range(len(FORD.rstrip())):
        with pytest.raises(prism_safe.Error, match=r"^m\.drn:\d+:"):
            check(Source("m.drn", FORD[:length]))


def test_limits():
    with pytest.raises(prism_safe.LimitReached, match="more than 3 states"):
        check(Source("m.drn", FORD), max_states=3)
    with pytest.raises(prism_safe.LimitReached):
        check(Source("m.drn", FORD), timeout=0)


def test_our_exports_read_back(tmp_path):
    problem = prism_safe.load(LADDER)
    result, shield = prism_safe.solve(problem), prism_safe.shield(problem)
    result.scheduler.save(chain := tmp_path / "scheduler.drn")
    shield.save(allowed := tmp_path / "shield.drn")
    found = values(chain.read_text(), 'P=? [ F "violated" ]', 'R=? [ F "arrived" ]')
    assert found == pytest.approx([result.risk, result.upper])
    assert values(allowed.read_text(), 'Pmax=? [ F "violated" ]') == pytest.approx([shield.risk])


def test_the_commands(tmp_path):
    (model := tmp_path / "ford.drn").write_text(FORD)
    model.with_suffix(".props").write_text(f"{at_most(0.1)}\n{COST}")
    assert cli("solve", model, "--json", "--export-scheduler", saved := tmp_path / "s.json").json[
        "upper"
    ] == pytest.approx(9)
    assert re.search(r'"state": ?1', saved.read_text())
    assert cli("verify", saved, model).code == 0
    assert "a DRN model, not properties" in cli("check", LADDER, model).err


def test_an_export_with_odd_action_names_reads_back(tmp_path):
    problem = prism_safe.from_function(0, lambda _: {'a[1] // "b': [(1, 1, -3, True)]})
    prism_safe.solve(problem).scheduler.save(chain := tmp_path / "scheduler.drn")
    assert values(chain.read_text(), 'P=? [ X "arrived" ]') == [1]
