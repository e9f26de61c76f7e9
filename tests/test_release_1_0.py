"""The two promises: programs written against release 1.0.0 run, and the files that it wrote open whole.

The data folder is never regenerated. Its files are from `learn` on the janitor model beside them.
"""

import json
import shutil

import pytest

import prism_safe
from prism_safe.gym import PrismEnv
from tests.surface import ROOT, finish, python

RELEASE = ROOT / "tests" / "data" / "release_1_0"
STORED = json.loads((RELEASE / "result.json").read_text())
OPTIMUM = 76.619345


@pytest.fixture(scope="module")
def janitor():
    return prism_safe.load(RELEASE / "janitor.prism")


def test_a_program_with_every_public_name_runs(tmp_path):
    ended = finish(python(RELEASE / "program.py", cwd=tmp_path))
    assert ended.code == 0, ended.err


def test_the_scheduler_verifies_with_its_risk(janitor):
    assert prism_safe.verify(RELEASE / "scheduler.json", janitor).risk == pytest.approx(STORED["risk"])


def test_the_shield_loads_whole(janitor, tmp_path):
    shield, stored = (
        prism_safe.Shield.load(RELEASE / "shield.json", janitor),
        STORED["iterations"][-1]["shield"],
    )
    for field in ("risk", "reachable_states", "allowed_choices", "enabled_choices"):
        assert getattr(shield, field) == stored[field]
    shield.save(tmp_path / "shield.json")
    assert json.loads((tmp_path / "shield.json").read_text()) == json.loads(
        (RELEASE / "shield.json").read_text()
    )


def test_the_checkpoint_resumes_with_no_episode_repeated(janitor, tmp_path):
    result = prism_safe.learn(janitor, checkpoint=shutil.copy(RELEASE / "checkpoint.jsonl", tmp_path))
    assert (result.status, result.episodes) == ("optimal", STORED["episodes"])
    assert result.lower <= OPTIMUM <= result.upper


def test_the_checkpoint_of_an_environment_goes_on_from_its_1400_episodes(janitor, tmp_path):
    path = shutil.copy(RELEASE / "unfinished_checkpoint.jsonl", tmp_path)
    result = prism_safe.learn(janitor, environment=PrismEnv(janitor), checkpoint=path, max_episodes=1500)
    assert result.episodes == 1500 and result.iterations[0].episodes >= 1400
    assert 71 < result.lower <= OPTIMUM <= result.upper < 91  # as close as the 1,400 had brought them
