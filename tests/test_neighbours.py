"""The library shares a process with the user's own solvers and threads."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import prism_safe
from tests.surface import ENVIRONMENT, ROOT, trap

PROGRAM = """
import highspy, prism_safe

def theirs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 2)
    highs.addVar(1, 2)
    assert highs.run() == highspy.HighsStatus.kOk

def ours():
    properties = ['P<=0.3 [ F "bad" ]', "P<=0.55 [ F s=1 ]", 'R{"cost"}min=? [ F "goal" ]']
    result = prism_safe.solve(prism_safe.load("conflict.prism", properties=properties), randomized=True)
    assert result.status == "optimal", result
    assert prism_safe.shield(prism_safe.load("conflict.prism"), synthesis="milp").most_permissive
"""


@pytest.mark.parametrize("calls", ["theirs(); ours(); theirs()", "ours(); theirs(); ours()"])
def test_highs_with_other_settings_works_before_and_after_us(calls):
    ended = subprocess.run(
        [sys.executable, "-c", PROGRAM + calls], env=ENVIRONMENT, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr


@pytest.mark.parametrize("engine", ["milp", "maxsmt", "smt"])
def test_shields_in_threads(engine):
    problem = prism_safe.load(ROOT / "models" / "ladder.prism")
    problems = [problem, trap("conflict", 0.3)] * 4
    expected = [prism_safe.shield(one, synthesis=engine).allowed_choices for one in problems[:2]] * 4
    with ThreadPoolExecutor(4) as pool:
        shields = pool.map(lambda one: prism_safe.shield(one, synthesis=engine), problems)
        assert [shield.allowed_choices for shield in shields] == expected
