"""Files that releases wrote for the model beside them. They stay as they are: later versions open them."""

import shutil

import pytest

import prism_safe
from prism_safe.learning.episodes.simulator import Simulator
from tests.surface import ROOT

SAMPLES = ROOT / "tests" / "data" / "formats"


@pytest.fixture(scope="module")
def problem():
    return prism_safe.load(SAMPLES / "river.prism")


@pytest.mark.parametrize(
    ("name", "risk"), [("scheduler", 0.2), ("mixed_scheduler", 0.25), ("shield", 0.2), ("mixed_shield", 0.24)]
)
def test_json_files_verify(problem, name, risk):
    assert prism_safe.verify(SAMPLES / f"{name}.json", problem).risk == risk


@pytest.mark.parametrize(
    "name", ["shield.json", "shield.csv", "shield_config.json", "shield.txt", "shield.drn"]
)
def test_the_shield_loads_and_is_written_as_it_was(problem, tmp_path, name):
    prism_safe.Shield.load(SAMPLES / "shield.json", problem).save(
        tmp_path / name.replace("_config.json", ".csv")
    )
    assert (tmp_path / name).read_text() == (SAMPLES / name).read_text()


@pytest.mark.parametrize(("name", "tolerance"), [("budget_shield", 0), ("tolerant_shield", 0.1)])
def test_a_budget_and_a_tolerance_load_and_are_written_as_they_were(problem, tmp_path, name, tolerance):
    shield = prism_safe.Shield.load(SAMPLES / f"{name}.json", problem)
    shield.save(path := tmp_path / "shield.json")
    assert shield.tolerance == tolerance and path.read_text() == (SAMPLES / f"{name}.json").read_text()


@pytest.mark.parametrize(("name", "risk"), [("scheduler", 0.325), ("shield", 0.325), ("budget_shield", 0.4)])
def test_the_files_of_a_game_verify(name, risk):
    verdict = prism_safe.verify(SAMPLES / f"game_{name}.json", prism_safe.load(SAMPLES / "gate.prism"))
    assert verdict.risk == pytest.approx(risk)


@pytest.mark.parametrize(
    ("name", "model", "data"),
    [
        ("game_shield", "gate", None),
        ("game_budget_shield", "gate", None),
        ("data_shield", "ice", SAMPLES / "ice_log.csv"),
        ("data_budget_shield", "ice", SAMPLES / "ice_log.csv"),
    ],
)
def test_shields_for_a_game_and_for_data_load_and_are_written_as_they_were(tmp_path, name, model, data):
    problem = prism_safe.load(SAMPLES / f"{model}.prism")
    prism_safe.Shield.load(SAMPLES / f"{name}.json", problem, data=data).save(
        path := tmp_path / "shield.json"
    )
    assert path.read_text() == (SAMPLES / f"{name}.json").read_text()


def test_the_states_of_monitors_keep_their_numbers(tmp_path):
    problem = prism_safe.load(SAMPLES / "river.prism", SAMPLES / "rules.props")
    verdict = prism_safe.verify(SAMPLES / "rules_shield.json", problem)
    # By hand: both scrapes happen with 0.2 · 0.5, and the shield forbids the bridge after the first.
    assert [one.value for one in verdict.constraints] == pytest.approx([0.9, 0.1])
    prism_safe.Shield.load(SAMPLES / "rules_shield.json", problem).save(path := tmp_path / "shield.json")
    assert path.read_text() == (SAMPLES / "rules_shield.json").read_text()


def test_the_checkpoint_resumes(problem, tmp_path, monkeypatch):
    monkeypatch.delattr(Simulator, "run")  # it holds all that there is to learn
    result = prism_safe.learn(problem, checkpoint=shutil.copy(SAMPLES / "checkpoint.jsonl", tmp_path))
    assert result.status == "optimal" and result.upper == pytest.approx(9)
