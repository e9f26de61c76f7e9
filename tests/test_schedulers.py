import numpy as np
import pytest

import prism_safe
from prism_safe import Error, Shield
from tests.surface import entries_of, trap


@pytest.fixture(scope="module")
def crossing():
    return prism_safe.shield(trap("second_crossing", 0.25))


def test_the_facts_are_attributes(crossing):
    assert crossing.risk == 0.2
    assert (crossing.reachable_states, crossing.allowed_choices, crossing.enabled_choices) == (2, 2, 3)
    assert (crossing.locally_maximal, crossing.synthesis, crossing.most_permissive) == (True, "z3", None)


def test_what_is_allowed_depends_on_the_phase(crossing):
    assert crossing.allowed({"s": 2}) == ["bridge"]
    assert crossing.allowed({"s": np.int64(2)}, phase=1) == ["ford", "bridge"]


def test_the_default_phase_is_the_one_on_entering_the_state(crossing):
    assert crossing.allowed({"s": 1}) == ["go"]  # a hazard, which is covered in phase 1 only
    with pytest.raises(Error, match="it has that state in phase 1"):
        crossing.allowed({"s": 1}, phase=0)


def test_everything_is_allowed_where_nothing_is_left_to_decide(crossing):
    assert crossing.allowed({"s": 4}, phase=1) == ["[]"]


def test_risk_goes_on_after_the_goal():
    shield = prism_safe.shield(trap("hazard_after_goal", 0.1))
    assert shield.allowed({"s": 2}) == ["moor"]
    with pytest.raises(Error, match=r"does not cover state \(s=1\) in phase 2"):
        shield.allowed({"s": 1})


@pytest.mark.parametrize(
    ("valuation", "phase", "message"),
    [
        ({"S": 1}, None, "no variable 'S'; did you mean 's'"),
        ({"s": 1, "t": 0}, None, "no variable 't'"),
        ({}, None, "no value for s"),
        ({"s": 17}, None, r"no reachable state \(s=17\)"),
        ({"s": "2"}, None, r"no reachable state \(s='2'\)"),
        ({"s": [2]}, None, "no reachable state"),
        ((2,), None, "a state is a mapping"),
        (np.array([2]), None, "a state is a mapping"),
        ({"s": 2}, 7, "the phase has to be"),
    ],
)
def test_a_bad_question_is_an_error(crossing, valuation, phase, message):
    with pytest.raises(Error, match=message):
        crossing.allowed(valuation, phase)


def test_choices_that_share_a_name_stay_apart():
    shield = prism_safe.shield(trap("unnamed_choices", 0.2))
    assert (shield.allowed({"s": 0}), shield.allowed({"s": 1})) == (["[]#2"], ["go#2"])
    assert shield.risk_if_allowed({"s": 1}, "go#1") == pytest.approx(0.5)
    with pytest.raises(Error, match="its actions are go#1, go#2"):
        shield.risk_if_allowed({"s": 1}, "go")


def test_the_risk_of_a_forbidden_action(crossing):
    assert crossing.risk_if_allowed({"s": 2}, "ford") == pytest.approx(0.2 + 0.8 * 0.5)
    assert crossing.risk_if_allowed({"s": 2}, "bridge") == crossing.risk


def test_the_risk_of_an_action_that_leads_to_new_states():
    assert prism_safe.shield(trap("hazard_after_goal", 0.1)).risk_if_allowed(
        {"s": 0}, "near"
    ) == pytest.approx(0.5)
    assert prism_safe.shield(trap("loitering", 0.01)).risk_if_allowed({"s": 0}, "patrol") == pytest.approx(1)


def test_a_step_bound_adds_the_count_to_the_state():
    # "bad" is two steps away at the least, so only a run that has not waited can be hit.
    shield = prism_safe.shield(trap("free_idling", 'P<=0 [ F<=2 "bad" ]'))
    assert shield.allowed({"s": 0, "_steps": 0}) == ["wait"]
    assert shield.allowed({"s": 0, "_steps": 2}) == shield.allowed({"s": 0, "_steps": 40}) == ["wait", "dash"]
    with pytest.raises(Error, match="add the number of steps so far as '_steps'"):
        shield.allowed({"s": 0})


def test_a_randomised_shield_has_mixes_and_keeps_them_in_its_file(tmp_path):
    problem = trap("second_crossing", 0.25)
    _, path = entries_of(prism_safe.shield(problem, randomized=True), tmp_path)
    shield = Shield.load(path, problem)
    (mix,) = shield.mixes({"s": 2})
    assert shield.allowed({"s": 2}) == ["bridge"]
    assert 0 < mix["ford"] <= 1 / 8 and mix["ford"] + mix["bridge"] == pytest.approx(1)
    assert shield.risk == pytest.approx(0.2 + 0.4 * mix["ford"])
    assert shield.risk_if_allowed({"s": 2}, "ford") == pytest.approx(0.6)


def test_a_scheduler_gives_its_distribution():
    scheduler = prism_safe.solve(trap("second_crossing", 0.25), randomized=True, gap=1e-6).scheduler
    assert scheduler.distribution({"s": 2}) == pytest.approx({"ford": 1 / 8, "bridge": 7 / 8})
    assert scheduler.distribution({"s": 2}, phase=1) == {"ford": 1}


def test_a_loaded_shield_is_the_saved_one(crossing, tmp_path):
    _, path = entries_of(crossing, tmp_path)
    loaded = Shield.load(path, trap("second_crossing", 0.25))
    assert (loaded.risk, loaded.allowed_choices, loaded.enabled_choices, loaded.synthesis) == (
        0.2,
        2,
        3,
        "file",
    )
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()


def test_loading_refuses_what_it_cannot_confirm(crossing, tmp_path):
    _, path = entries_of(crossing, tmp_path)
    with pytest.raises(Error, match=r"is 0\.2, which breaks P<=0\.1"):
        Shield.load(path, trap("second_crossing", 0.1))
    prism_safe.solve(trap("second_crossing", 0.25)).scheduler.save(path)
    with pytest.raises(Error, match="this is a scheduler"):
        Shield.load(path, trap("second_crossing", 0.25))


def test_loading_drops_entries_that_no_run_reaches_and_so_none_has_checked(tmp_path):
    problem = trap("hazard_after_goal", 0.1)
    _, path = entries_of(prism_safe.shield(problem), tmp_path)
    stray = '[{"s": {"s": 1}, "m": 2, "c": [{"index": 2}], "bound": "0"},'
    path.write_text(path.read_text().replace("[", stray, 1))
    with pytest.raises(Error, match="does not cover"):
        Shield.load(path, problem).allowed({"s": 1})
