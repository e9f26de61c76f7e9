"""Files that rest on a log. In the log of `ice.prism`, the first stretch broke in 20 of 1,000 crossings."""

import json
import runpy

import pytest

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv, Shielded
from tests.budget_trials import check_guard
from tests.surface import ROOT, entries_of, from_text

SAMPLES = ROOT / "tests" / "data" / "formats"
LOG, SHIELD = SAMPLES / "ice_log.csv", SAMPLES / "data_shield.json"
TIED = {"data": LOG, "probability_depends_on": []}


@pytest.fixture(scope="module")
def ice():
    return prism_safe.load(SAMPLES / "ice.prism")


def test_the_files_terms_are_the_defaults(ice):
    verdict = prism_safe.verify(SHIELD, ice, data=LOG)
    assert (verdict.safety_confidence, verdict.probability_depends_on) == (0.99, ())
    assert 1 - 0.98**2 < verdict.risk < 0.2
    assert prism_safe.verify(SHIELD, ice, data=LOG, safety_confidence=0.9).safety_confidence == 0.9
    assert not prism_safe.verify(SHIELD, ice, data=LOG, safety_confidence=0.999999)
    assert not prism_safe.verify(SHIELD, ice, data=LOG, probability_depends_on="s")
    assert prism_safe.Shield.load(SHIELD, ice, data=LOG).safety_confidence == 0.99


def test_without_the_log_a_file_holds_only_if_it_does_not_need_it(ice, tmp_path):
    assert "give their log with data" in prism_safe.verify(SHIELD, ice).reason
    with pytest.raises(Error, match="give their log with data"):
        prism_safe.Shield.load(SHIELD, ice)
    with pytest.raises(Error, match="says how observed steps narrow the ranges"):
        prism_safe.verify(SHIELD, ice, safety_confidence=0.9)
    _, path = entries_of(prism_safe.solve(ice, forbid="cross", **TIED).scheduler, tmp_path)
    verdict = prism_safe.verify(path, ice)
    assert (verdict.risk, verdict.safety_confidence) == (0, None)


@pytest.mark.parametrize("budget", [False, True])
def test_the_tolerance_comes_before_the_log(budget, tmp_path):
    text = (SAMPLES / "ice.prism").read_text().replace("[0,0.5]", "0.03").replace("[0.5,1]", "0.97")
    problem = from_text(text, 'P<=0.095 [ F "wet" ]', 'R{"cost"}min=? [ F "goal" ]')
    _, path = entries_of(prism_safe.shield(problem, tolerance=0.9, budget=budget, **TIED), tmp_path)
    verdict = prism_safe.verify(path, problem, data=LOG)
    assert (verdict.tolerance, verdict.safety_confidence) == (0.9, 0.95)
    assert budget or not prism_safe.verify(path, problem)
    with pytest.raises(Error, match="memory" if budget else "observed steps have narrowed"):
        prism_safe.Shield.load(path, problem, data=LOG).save(tmp_path / "shield.drn")


def test_without_the_log_a_budget_is_shared_out_for_the_wider_ranges(ice, tmp_path, caplog):
    _, path = entries_of(prism_safe.shield(ice, budget=True, **TIED), tmp_path)
    assert prism_safe.Shield.load(path, ice, data=LOG).allowed({"s": 0}, budget=0.2) == ["cross", "round"]
    assert prism_safe.Shield.load(path, ice).allowed({"s": 0}, budget=0.2) == ["round"]
    assert "may allow less" in caplog.text


def test_the_guard_has_the_narrowed_ranges_and_says_so(ice, tmp_path):
    shield = prism_safe.shield(ice, budget=True, **TIED)
    shield.save(tmp_path / "guard.py")
    module = runpy.run_path(tmp_path / "guard.py")
    guard = module["Guard"]()
    guard.reset({"s": 0})
    assert "cross" in guard.allowed() and guard.safety_confidence == 0.95
    assert "with a confidence of 0.95." in module["__doc__"]
    check_guard(ice, shield, 0)
    assert Shielded(PrismEnv(ice), shield).reset(seed=0)[1]["budget"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    "terms", [3, {}, {"safety_confidence": 1.0}, {"safety_confidence": 0.9, "probability_depends_on": "s"}]
)
def test_damaged_terms_are_an_error(ice, terms, tmp_path):
    first, *rest = json.loads(SHIELD.read_text())
    (path := tmp_path / "damaged.json").write_text(json.dumps([first | {"narrowing": terms}, *rest]))
    with pytest.raises(Error, match=r"damaged\.json:1:2: "):
        prism_safe.verify(path, ice, data=LOG)
