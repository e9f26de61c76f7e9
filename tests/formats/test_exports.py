import json
import os
from fractions import Fraction

import pytest
import stormpy

import prism_safe
from prism_safe import Error
from prism_safe.formats.listings import fraction_text, weight_text
from tests.surface import CONFLICT, COST, JANITOR, entries_of, from_text, trap

SWITCH = """mdp module m on : bool; x : [-1..0] init -1;
  [flip] !on -> (on'=true);
  [move] on & x<0 -> (x'=0);
  [] x=0 -> true;
endmodule"""


def storm_values(path, *properties):
    model = stormpy.build_model_from_drn(str(path))
    (initial,) = model.initial_states
    return [stormpy.model_checking(model, stormpy.parse_property(text))[initial].value for text in properties]


def test_a_scheduler_has_storms_layout(tmp_path):
    entries, _ = entries_of(prism_safe.solve(trap("conflict", 0.3)).scheduler, tmp_path)
    assert entries[:2] == [
        {"s": {"s": 0}, "m": 0, "c": [{"index": 0, "labels": ["a"], "prob": 1.0}]},
        {"s": {"s": 1}, "m": 0, "c": [{"index": 3, "labels": ["d"], "prob": 1.0}]},
    ]


def test_a_shield_has_bounds_and_no_weights(tmp_path):
    entries, _ = entries_of(prism_safe.shield(trap("conflict", 0.3), forbid="c"), tmp_path)
    both = [{"index": 0, "labels": ["a"]}, {"index": 1, "labels": ["b"]}]
    assert entries[0] == {"s": {"s": 0}, "m": 0, "c": both, "bound": "6/25"}


def test_booleans_and_negative_values_in_each_format(tmp_path):
    scheduler = prism_safe.solve(from_text(SWITCH, "P<=1 [ F x=0 ]", "Tmin=? [ F x=0 ]")).scheduler
    for name in ("s.txt", "s.CSV"):
        scheduler.save(tmp_path / name)
    assert '{"s": {"on": true, "x": -1}' in entries_of(scheduler, tmp_path)[1].read_text()
    assert (tmp_path / "s.txt").read_text() == "(false,-1),0=flip\n(true,-1),0=move\n"
    assert (tmp_path / "s.CSV").read_text() == "#NON-PERMISSIVE\n#BEGIN 3 1\n0,-1,0,1\n1,-1,0,2\n"
    names = json.loads((tmp_path / "s_config.json").read_text())
    assert names["x_column_names"] == ["on", "x", "_phase"]
    assert names["y_category_names"] == {"0": ["[]", "flip", "move"]}


def test_a_shield_has_a_csv_row_for_each_allowed_pair(tmp_path):
    prism_safe.shield(trap("conflict", 0.3), forbid="c").save(path := tmp_path / "shield.csv")
    assert path.read_text().startswith("#PERMISSIVE\n#BEGIN 2 1\n0,0,1\n0,0,2\n1,0,4\n")


def test_the_step_count_is_part_of_the_state(tmp_path):
    entries, _ = entries_of(prism_safe.shield(trap("free_idling", 'P<=0 [ F<=2 "bad" ]')), tmp_path)
    assert [(entry["s"]["_steps"], entry["m"]) for entry in entries if entry["s"]["s"] == 0] == [
        (0, 0),
        (2, 3),
    ]


def test_mixes_are_written_as_text_and_refused_as_csv(tmp_path):
    scheduler = prism_safe.solve(trap("second_crossing", 0.25), randomized=True, gap=1e-6).scheduler
    scheduler.save(tmp_path / "s.txt")
    (mix,) = (line.removeprefix("(2),0=") for line in (tmp_path / "s.txt").read_text().split() if "+" in line)
    weights = {action: Fraction(weight) for weight, action in (part.split(":") for part in mix.split("+"))}
    assert weights["ford"] == pytest.approx(1 / 8) and sum(weights.values()) == 1
    with pytest.raises(Error, match="cannot hold the probabilities"):
        scheduler.save(tmp_path / "s.csv")


@pytest.mark.parametrize(
    ("name", "bound", "randomized", "risk", "cost"),
    [
        ("second_crossing", 0.25, True, 0.25, 8),
        ("hazard_after_goal", 0.1, True, 0.1, 4.2),
        ("unnamed_choices", 0.2, False, 0.1, 5),
    ],
)
def test_storm_confirms_a_schedulers_risk_and_cost(tmp_path, name, bound, randomized, risk, cost):
    prism_safe.solve(trap(name, bound), randomized=randomized, gap=1e-6).scheduler.save(
        path := tmp_path / "s.drn"
    )
    queries = 'P=? [F "bad"]', 'P=? [F "violated"]', 'R{"cost"}=? [F "goal"]', 'R{"cost"}=? [F "arrived"]'
    assert storm_values(path, *queries) == pytest.approx([risk, risk, cost, cost], rel=1e-5)


def test_storm_confirms_a_shields_worst_risk(tmp_path):
    shield = prism_safe.shield(prism_safe.load(JANITOR, constants={"N": 4}), synthesis="numeric")
    shield.save(path := tmp_path / "shield.drn")
    risk, arrival = storm_values(path, 'Pmax=? [F "crash"]', 'Pmax=? [F "goal"]')
    assert risk == pytest.approx(shield.risk, rel=1e-5) and arrival == 1


@pytest.mark.parametrize(("safety", "risk"), [('P<=0.9 [ F<=1 "bad" ]', 0.2), ("P<=1 [ F s=0 ]", 1)])
def test_the_label_violated_follows_the_property(tmp_path, safety, risk):
    prism_safe.shield(trap("second_crossing", safety, None)).save(path := tmp_path / "shield.drn")
    assert storm_values(path, 'Pmax=? [F "violated"]') == pytest.approx([risk])


def test_labels_that_hold_nowhere_can_still_be_asked_for(tmp_path):
    problem = from_text(CONFLICT.read_text() + 'label "never" = s=1;', 'P<=0 [ F "never" & s=0 ]', COST)
    prism_safe.solve(problem).scheduler.save(path := tmp_path / "s.drn")
    assert storm_values(path, 'P=? [F "violated"]', 'P=? [F "never"]') == pytest.approx([0, 0.6])


def test_names_with_other_characters_are_made_words(tmp_path):
    labels = 'label "not violated" = s!=2; label "not_violated" = s=1; label "2 init" = s=3;'
    text = CONFLICT.read_text().replace('"cost"', '"my cost"') + labels
    problem = from_text(text, 'P<=0.3 [ F "bad" ]', 'Rmin=? [ F "goal" ]')
    prism_safe.solve(problem).scheduler.save(path := tmp_path / "s.drn")
    queries = (f'P=? [F "{name}"]' for name in ("violated", "not_violated", "_not_violated", "_2_init"))
    assert storm_values(path, *queries, 'R{"my_cost"}=? [F "goal"]') == pytest.approx(
        [0.24, 0.6, 1, 0.4, 2.8]
    )


def test_numbers_lose_no_digit():
    assert weight_text(Fraction(1, 10**15)) == "0.000000000000001"
    assert fraction_text(1, 10**5000) == "1/1" + "0" * 5000


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(28, "No space left on device")

    shield = prism_safe.shield(trap("conflict", 0.3))
    (path := tmp_path / "shield.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(Error, match=r"shield\.json: cannot write the file \(No space"):
        shield.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(tmp_path):
    (target := tmp_path / "target.txt").touch(0o600)
    (link := tmp_path / "link.txt").symlink_to(target)
    prism_safe.shield(trap("conflict", 0.3)).save(link)
    assert link.is_symlink() and target.read_text().startswith("(0),0=")
    assert target.stat().st_mode & 0o777 == 0o600
