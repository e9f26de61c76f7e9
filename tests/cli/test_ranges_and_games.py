"""Ranges, logs and games on the command line, and in the report."""

import pickle
import re
import shutil

import pytest

import prism_safe
from prism_safe.report.grid import Grid, chosen_axes
from prism_safe.report.route import Route
from tests.surface import CONFLICT, ROOT, cli, from_text

GATE, ICE, LOG = (ROOT / "tests/data/formats" / name for name in ("gate.prism", "ice.prism", "ice_log.csv"))
UNCERTAIN = "Safety holds with a confidence of 90%, and no longer for certain"


def figures(page):
    return re.findall(r'<figure id="([^"]+)"', page)


@pytest.mark.parametrize("command", ["solve", "learn"])
def test_a_tolerance_gives_the_worst_case_and_stays_certain(command):
    result = cli(command, CONFLICT, "--tolerance", 0.1, "--json").json
    assert (result["tolerance"], result["safety_confidence"]) == (0.1, None)
    assert result["risk"] == pytest.approx(0.64 * 0.44)  # 0.6 rises only as far as 0.4 can fall
    out = cli(command, CONFLICT, "--tolerance", 0.1).out
    assert "in the worst case" in out and "off by up to 10% of itself" in out and "confidence" not in out


def test_a_game_names_the_other_player(tmp_path):
    path = tmp_path / "shield.json"
    solved, shielded = cli("solve", GATE), cli("shield", GATE, "--export-shield", path)
    for ended in solved, shielded, cli("verify", path, GATE):
        assert ended.code == 0 and "whatever the other player (guard) does" in ended.out
    assert "in the worst case, a safe scheduler costs 4," in solved.out
    assert "inside it costs 4 in the worst case" in shielded.out


def test_with_a_log_safety_is_never_called_certain(tmp_path):
    path = tmp_path / "shield.json"
    given = ICE, "--data", LOG, "--safety-confidence", 0.9, "--probability-depends-on", "s"
    commands = ["solve"], ["learn", "--noise", 0.1], ["shield", "--export-shield", path], ["verify", path]
    for command in commands:
        ended, result = cli(*command, *given), cli(*command, *given, "--json").json
        assert ended.code == 0 and UNCERTAIN in ended.out and "Safety is certain" not in ended.out
        assert "the same action and the same values of s have" in ended.out
        assert (result["safety_confidence"], result["probability_depends_on"]) == (0.9, ["s"])


def test_safe_gives_both_bounds_and_says_why():
    ended, result = cli("solve", ICE, "--data", LOG), cli("solve", ICE, "--data", LOG, "--json").json
    assert (ended.code, result["status"]) == (0, "safe") and "The bounds differ because" in ended.out
    assert f"Safe: a safe scheduler costs {result['upper']:.7g} or less" in ended.out
    assert f"none costs less than {result['lower']:.7g}" in ended.out


def test_what_was_learned_is_shown_and_can_be_verified(tmp_path):
    shield, counts, page = (tmp_path / name for name in ("shield.json", "counts.csv", "report.html"))
    options = "--learn-probabilities", "--probability-depends-on", "", "--safety-confidence", 0.9
    exports = "--export-shield", shield, "--export-data", counts, "--report", page
    given = ICE, "--prop", 'P<=0.6 [ F "wet" ]', "--prop", 'R{"cost"}min=? [ F "goal" ]'
    result = cli(*given, *options, *exports, "--json").json
    widths = [row["width"] for row in result["iterations"]]
    assert widths == sorted(widths, reverse=True) and widths[-1] < 0.5
    assert result["probability_depends_on"] == [] and result["shield"]["safety_confidence"] == 0.9
    text = page.read_text()
    assert figures(text) == ["scheduler", "shield", "bounds", "violations", "widths", "ranges"]
    assert UNCERTAIN in text and "1 tied choice" in text and "<th>width</th>" in text
    ended = cli("verify", shield, *given, "--data", counts)
    assert ended.code == 0 and UNCERTAIN in ended.out and "the same action have the same" in ended.out


def test_the_report_shows_the_ranges_that_a_log_leaves():
    result = prism_safe.solve(prism_safe.load(ICE), data=LOG)
    page = pickle.loads(pickle.dumps(result))._repr_html_()
    assert "action [cross] in state (s=0): 1,000 steps" in page and "amid their ranges" in page
    low, high = map(float, re.search(r"\[0, 0.5\] → \[(.*?), (.*?)\]", page).groups())
    assert 0 < low < 20 / 1000 < high < 0.05


def test_the_maps_of_a_game_count_the_agents_turns_only(tmp_path):
    result = prism_safe.learn(problem := prism_safe.load(GATE))
    route = Route.of(result.scheduler._permissive, Grid.over(problem, ["s"]))
    assert {name for actions in route.actions.values() for name in actions} == {"window", "run", "go"}
    assert route.violations.sum() == pytest.approx(0.05 + 0.95 * 0.25)  # the guard listens half of the time
    result.report(path := tmp_path / "report.html")
    page = path.read_text()
    assert re.findall(r"s=(\d): allows", page) == ["0", "3"]
    assert "trade-off" not in figures(page) and "choose at random" in page


def test_whose_turn_it_is_makes_no_axis():
    text = """smg player a [go], [rest] endplayer player b [push] endplayer
    module m turn : [0..2]; x : [0..3];
      [go] turn=0 -> (turn'=1) & (x'=min(x+1, 3)); [push] turn=1 -> (turn'=2); [rest] turn=2 -> (turn'=0);
    endmodule"""
    assert chosen_axes(from_text(text, "<<a>> P<=1 [ F x=3 ]"), None) == ["x"]


@pytest.mark.parametrize("model", [[GATE], [ICE], [CONFLICT, "--tolerance", 0.1]])
@pytest.mark.parametrize(
    "words",
    [
        "solve --compare-storm",
        "learn --method paper",
        "learn --synthesis maxsmt",
        "shield --synthesis milp",
        "shield --conflicts",
    ],
)
def test_what_is_for_one_mdp_is_refused_by_name(words, model):
    command, flag = words.split(" ", 1)
    ended = cli(command, *model, *flag.split())
    assert (ended.code, ended.out) == (2, "") and flag in ended.err


@pytest.mark.parametrize(
    "words",
    [
        "learn --export-data",
        "learn --checkpoint",
        "solve --export-scheduler",
        "shield --export-shield",
        "sweep -o",
    ],
)
def test_no_output_overwrites_the_log(words, tmp_path):
    shutil.copy(LOG, log := tmp_path / "log.csv")
    ended = cli(*words.split(), log, ICE, "--data", log)
    assert ended.code == 2 and "would overwrite the input" in ended.err
    assert log.read_bytes() == LOG.read_bytes()


def test_the_counts_share_no_file_with_another_output(tmp_path):
    path = tmp_path / "both.csv"
    ended = cli(ICE, "--learn-probabilities", "--export-data", path, "--export-shield", path)
    assert ended.code == 2 and "two outputs" in ended.err


def test_a_sweep_takes_a_log(tmp_path):
    (row,) = cli("sweep", ICE, "--solve", "--data", LOG, "--json").json["runs"]
    assert (row["status"], row["safety_confidence"]) == ("safe", 0.95)
    for words, message in (
        (["--solve", "--learn-probabilities"], "--learn-probabilities is an option of learn"),
        (["--data", LOG, "--dask", ""], "a cluster cannot read"),
        (["--data", tmp_path / "none.csv"], "no such file"),
    ):
        ended = cli("sweep", ICE, *words)
        assert ended.code == 2 and message in ended.err
