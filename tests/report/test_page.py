import html
import json
import os
import re
import shutil
import subprocess

import pytest

from prism_safe.report.front import pareto_front
from tests.surface import CONFLICT, JANITOR, at_most, cli, trap, trap_arguments

HOSTILE = "<img src=x onerror=alert(1)>&amp;.prism"
# Runs in a page of its own, since the report allows no script.
INSPECTOR = """<iframe src="report.html" width="1200" height="900" onload="
  const page = this.contentDocument, inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1
    && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
  document.body.textContent = JSON.stringify({
    title: page.querySelector('h1').textContent,
    foreign: page.querySelectorAll('img, script, link').length,
    plots: [...page.querySelectorAll('svg')].map(svg => ({
      width: svg.getBoundingClientRect().width,
      marks: [...svg.querySelectorAll('circle, rect')].filter(mark => mark.getBBox().width > 0).length,
      whole: [...svg.querySelectorAll('circle, rect, text')].every(
        mark => !mark.getBBox().width || inside(mark.getBoundingClientRect(), svg.getBoundingClientRect())),
    })),
  })"></iframe>"""


def report(folder, *arguments):
    cli(*arguments, "--report", path := folder / "report.html")
    return path.read_text()


def figures(page):
    return re.findall(r'<figure id="([^"]+)"', page)


@pytest.fixture
def hostile(tmp_path):
    shutil.copy(CONFLICT, tmp_path / HOSTILE)
    return report(tmp_path, tmp_path / HOSTILE, CONFLICT.with_suffix(".props"))


def test_it_has_every_plot_needs_nothing_else_and_keeps_names_as_text(hostile):
    assert figures(hostile) == ["scheduler", "shield", "bounds", "violations", "trade-off"]
    assert html.escape(HOSTILE) in hostile and not re.search(r"<(img|script|link)|url\(|https?:", hostile)
    assert "P&lt;=0.3" in hostile and "Optimal: a safe scheduler costs 2.8" in hostile
    assert "<title>s=0: a 100%; 1 steps" in hostile and "<title>s=1: d 100%; 0.6 steps" in hostile


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (("solve", *trap_arguments("second_crossing", 0.25), "--randomized"), ["scheduler", "trade-off"]),
        (("shield", CONFLICT, "--prop", at_most(0.3)), ["shield"]),
        (("learn", *trap_arguments("conflict", 0.1)), ["trade-off"]),
        (("learn", *trap_arguments("fatal_crash", 0.1)), []),
        (("learn", CONFLICT, "--prop", "P<=1 [F s=0]", "--prop", "Tmin=? [F s=0]"), ["trade-off"]),
    ],
)
def test_it_shows_what_there_is(tmp_path, arguments, expected):
    page = report(tmp_path, *arguments)
    assert [name for name in figures(page) if name not in ("bounds", "violations")] == expected
    assert not re.search(r"\b(nan|inf)\b", "".join(re.findall("<svg.*?</svg>", page)))


def test_the_map_is_over_the_position_or_the_chosen_variables(tmp_path):
    arguments = "solve", JANITOR, "--randomized"
    assert "<title>x=1, y=1: " in report(tmp_path, *arguments)
    assert "<title>heading=0, jx=2: " in report(tmp_path, *arguments, "--plot", "heading,jx")


def test_a_wide_range_is_binned(tmp_path):
    (model := tmp_path / "wide.prism").write_text(
        "mdp module m x:[0..599]; [] true -> (x'=min(x+1,599)); endmodule"
    )
    page = report(tmp_path, "shield", model, "--prop", "P<=0 [F x<0]")
    assert page.count("<rect") == 32 and "<title>x=19..37: allows 19 of 19 choices</title>" in page


def test_the_front_has_the_corners_that_the_four_schedulers_give():
    # Of bd (0.16, 5.2), bc (0.24, 4.4), ad (0.24, 2.8) and ac (0.36, 1.6), the second is dominated.
    corners = [number for corner in pareto_front(trap("conflict", 0.3)) for number in corner]
    assert corners == pytest.approx([0.16, 5.2, 0.24, 2.8, 0.36, 1.6])


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium")
@pytest.mark.usefixtures("hostile")
def test_a_browser_draws_it(tmp_path):
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = [
        "--headless",
        "--no-first-run",
        "--allow-file-access-from-files",
        *(f"--disable-{x}" for x in quiet),
    ]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = ["chromium", *flags, "--dump-dom", (tmp_path / "inspector.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert (seen["title"], seen["foreign"], len(seen["plots"])) == (HOSTILE, 0, 5)
    assert all(plot["width"] > 300 and plot["marks"] and plot["whole"] for plot in seen["plots"])
