"""The drawing of monitors in a report."""

import re

import numpy as np

import prism_safe
from prism_safe.report.monitors import letters_text
from tests.surface import from_text
from tests.test_monitors import PLAIN


def test_the_report_draws_small_monitors(tmp_path):
    problem = from_text(
        PLAIN, "P>=0.5 [ G (slip => X x<4) ]", "P>=0 [ G (slip => F<=30 x=1) ]", "Tmin=? [ F (x=1 & F x=4) ]"
    )
    prism_safe.shield(problem).report(path := tmp_path / "shield.html")
    page = path.read_text()
    assert re.findall(r'id="(monitor-\d)"', page) == ["monitor-1", "monitor-3"]
    assert "!(x&lt;4)" in page and "x<4" not in page and "the variable _rule3" in page


def test_the_text_of_a_step():
    alphabet = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.bool_)
    texts = [
        letters_text(alphabet, np.array(chosen, np.bool_), ['"a"', "x=1"])
        for chosen in ([0, 0, 1, 0], [1, 1, 0, 1], [1] * 4)
    ]
    assert texts == ['"a" & !(x=1)', '!"a" | x=1', "true"]
