"""Models on which Storm's iterations crawl, and the solver that stands in."""

import pytest

from prism_safe.checking import measures, turns
from prism_safe.storm import worker
from prism_safe.support.errors import LimitReached
from tests.checking.test_checking import RandomMdp
from tests.language.texts import answers
from tests.surface import FAULTS

DRIFT = (FAULTS / "rare_drift.prism").read_text()
AGROUND = 'Pmin=? [ F "aground" ]'


@pytest.fixture(autouse=True)
def short_turns(monkeypatch):
    monkeypatch.setattr(turns, "_FIRST_TURN", 0.3)


@pytest.mark.parametrize("tiny", [1e-6, 1e-9])
def test_a_rare_drift(tiny):
    # The first step may drift aground. After a drift the other way, so may the step back to the middle.
    found, is_below = answers(DRIFT, AGROUND, f'Pmin<={1.1 * tiny} [ F "aground" ]', constants={"tiny": tiny})
    assert found == pytest.approx(tiny + tiny**2, rel=1e-8) and is_below is True


def test_a_rare_drift_within_intervals():
    text = DRIFT.replace("1-2*tiny :", "[1-5*tiny,1-tiny] :").replace("+ tiny :", "+ [tiny/2,2*tiny] :")
    found = answers(text, AGROUND, AGROUND.replace("Pmin", "Pminmax"))
    assert found == pytest.approx([5e-7 + 25e-14, 2e-6 + 4e-12], rel=1e-8)


def test_a_rare_switch_in_the_long_run():
    assert answers((FAULTS / "rare_switch_long_run.prism").read_text(), 'S=? [ "fast" ]') == [0.5]


@pytest.mark.parametrize("seed", range(25))
def test_our_solver_agrees_with_storms_rationals(seed, monkeypatch):
    text = RandomMdp(seed).text
    paths = 'P%s=? [ "a" U "b" ]', 'P%s=? [ G "a" ]', 'P%s=? [ F>=2 "b" ]', 'R%s=? [ F "b" ]', "R%s=? [ C ]"
    properties = [f"filter(printall, {path % best})" for path in paths for best in ("min", "max")]
    expected, call = answers(text, *properties), worker.call

    def only_bounded(function, *arguments, deadline):
        if function.endswith(":values") and "I=" not in arguments[0].formula:
            assert not arguments[0].exact, "our solver gave no answer"
            monkeypatch.setattr(deadline, "_end", 0)
            raise LimitReached("too slow")
        return call(function, *arguments, deadline=deadline)

    monkeypatch.setattr(measures, "_FEW_STATES", 0)
    monkeypatch.setattr(worker, "call", only_bounded)
    assert answers(text, *properties) == pytest.approx(expected, rel=1e-8, abs=1e-12)
