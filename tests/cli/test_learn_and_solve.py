import os
import pty
import signal
from contextlib import suppress

import pytest

import prism_safe
from prism_safe.learning.run import Run
from tests.surface import CONFLICT, at_most, cli, finish, python, trap_arguments

SHIELD = {"risk", "reachable_states", "allowed_choices", "enabled_choices", "locally_maximal", "synthesis"}
SOLVE = {"constraints", "format", "model", "status", "reason", "lower", "upper", "risk"}
SOLVE |= {"tolerance", "safety_confidence", "probability_depends_on"}


def test_learn_is_the_default_and_prints_one_object():
    ended = cli(CONFLICT, "--json", "--seed", 1)
    result = ended.json
    assert ended.code == 0 and set(result) == SOLVE | {
        "episodes",
        "violations",
        "true_cost",
        "estimate",
        "confidence",
        "iterations",
        "shield",
    }
    assert (result["format"], result["status"], result["reason"]) == (1, "optimal", None)
    assert result["model"] == {"states": 5, "choices": 7, "transitions": 11}
    assert [result[name] for name in ("upper", "true_cost", "risk")] == pytest.approx([2.8, 2.8, 0.24])
    for row in result["iterations"]:
        assert set(row) == {"lower", "upper", "episodes", "violations", "seconds", "shield"}
        assert set(row["shield"]) == SHIELD
    assert "notice: assuming that each cost lies between 0 and 4" in ended.err


def test_the_table_and_the_verdict_go_to_a_pipe_without_colour():
    ended = cli(CONFLICT)
    lines = [line.split() for line in ended.out.splitlines()]
    first = lines.index(["#", "seconds", "states", "allowed", "episodes", "violations", "lower", "upper"]) + 1
    assert lines[first][0] == "1" and lines[first][2:4] == ["2", "3/4"]
    assert "Optimal: a safe scheduler costs 2.8" in ended.out and "\x1b" not in ended.out + ended.err


@pytest.mark.parametrize("command", ["learn", "solve"])
@pytest.mark.parametrize(
    ("options", "cost"),
    [((), 9), (("--randomized",), 8), (("--memoryless",), 11), (("--forbid", "ford"), 11)],
)
def test_the_class_of_schedulers(command, options, cost):
    result = cli(command, *trap_arguments("second_crossing", 0.25), "--json", *options).json
    assert result["upper"] == pytest.approx(cost, rel=1e-3)


def test_the_options_of_learn_reach_it():
    options = "--cost-lower", 1, "--cost-upper", 4, "--cost-depends-on", "s", "--gap", 0, "--method", "paper"
    ended = cli(CONFLICT, "--json", *options)
    assert "assuming" not in ended.err and ended.json["iterations"][0]["shield"]["synthesis"] == "smt"
    assert "outside its bounds" in cli(CONFLICT, "--cost-upper", 2).err


@pytest.mark.parametrize("command", ["learn", "solve"])
def test_infeasible_gives_the_least_risk_and_leaves_an_old_export(command, tmp_path):
    (old := tmp_path / "old.json").write_text("old")
    ended = cli(command, *trap_arguments("conflict", 0.1), "--json", "--export-scheduler", old)
    assert (ended.code, ended.json["status"], ended.json["upper"], ended.json["risk"]) == (
        1,
        "infeasible",
        "inf",
        None,
    )
    assert (
        ended.json["reason"].endswith("the least possible risk is 0.16.")
        and old.read_text() == "old"
        and "is not written" in ended.err
    )
    assert "Infeasible: no scheduler keeps" in cli(command, *trap_arguments("conflict", 0.1)).out


@pytest.mark.parametrize(("kappa", "code", "word"), [(3, 0, "Satisfied"), (2.5, 1, "Infeasible")])
def test_a_bound_on_the_cost(kappa, code, word):
    ended = cli("solve", CONFLICT, "--prop", at_most(0.3), "--prop", f'R{{"cost"}}<={kappa} [ F "goal" ]')
    assert ended.code == code and f"{word}:" in ended.out


def test_a_limit_stops_it_and_what_was_found_is_exported(tmp_path):
    ended = cli(CONFLICT, "--max-episodes", 1, "--json", "--export-shield", path := tmp_path / "shield.json")
    assert (ended.code, ended.json["status"], ended.json["episodes"]) == (3, "stopped", 1)
    assert "--max-episodes" in ended.json["reason"] and ended.json["lower"] <= 2.8 <= ended.json["upper"]
    assert cli("verify", path, CONFLICT).code == 0


@pytest.mark.parametrize("command", ["learn", "solve", "shield"])
@pytest.mark.parametrize("limit", [("--timeout", 1e-6), ("--max-states", 2)])
def test_a_limit_during_the_build_still_gives_one_object(command, limit):
    ended = cli(command, CONFLICT, "--json", *limit)
    assert (ended.code, ended.json["status"], ended.json["model"]) == (3, "stopped", None)
    assert limit[0] in ended.json["reason"] and "Stopped:" in cli(command, CONFLICT, *limit).out


def test_ctrl_c_during_the_build_still_gives_one_object():
    process = python("-m", "prism_safe", "janitor.prism", "--const", "N=40", "--json")
    assert "bundled" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    ended = finish(process)
    assert (ended.code, ended.json["status"], ended.json["reason"]) == (130, "stopped", "interrupted")
    assert "Traceback" not in ended.err


def test_ctrl_c_while_learning_reports_and_exports(tmp_path, monkeypatch):
    def explore_once(run, *arguments, explore=Run.explore):
        explore(run, *arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Run, "explore", explore_once)
    ended = cli(CONFLICT, "--json", "--export-scheduler", path := tmp_path / "best.json")
    assert (ended.code, len(ended.json["iterations"])) == (130, 1)
    assert cli("verify", path, CONFLICT).code == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--export-shield", "missing/s.json"), "create its folder first"),
        (("--export-shield", "s.xml"), "use one of .json, .csv, .txt, .drn"),
        (("--export-shield", "folder.json"), "is a folder"),
        (("--export-shield", "m.txt"), "would overwrite the input"),
        (("--export-shield", "link.json"), "would overwrite the input"),
        (("--checkpoint", "m.props"), "would overwrite the input"),
        (("--export-shield", "a.json", "--export-scheduler", "./a.json"), "two outputs"),
        (("--export-shield", "a.csv", "--export-scheduler", "a_config.json"), "two outputs"),
        (("--export-scheduler", "a.csv", "--randomized"), "cannot hold the probabilities"),
        (("--report", "r.pdf"), "ends in .html"),
        (("--checkpoint", ""), "is a folder"),
        (("--plot", "s"), "add --report"),
        (("--report", "r.html", "--plot", "s,t"), "no variable 't'"),
    ],
)
def test_a_bad_output_is_reported_before_the_work(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("prism_safe.api.learning.learn", None)
    (tmp_path / "m.txt").write_text(CONFLICT.read_text())
    (tmp_path / "m.props").write_text(CONFLICT.with_suffix(".props").read_text())
    (tmp_path / "link.json").symlink_to("m.txt")
    (tmp_path / "folder.json").mkdir()
    ended = cli("m.txt", "--json", *options)
    assert (ended.code, ended.out, len(list(tmp_path.iterdir()))) == (2, "", 4) and message in ended.err


def test_an_export_that_fails_late_loses_neither_the_others_nor_the_result(tmp_path, monkeypatch):
    def solve_and_lose_the_folder(*arguments, solve=prism_safe.solve, **options):
        (tmp_path / "gone").rmdir()
        return solve(*arguments, **options)

    (tmp_path / "gone").mkdir()
    monkeypatch.setattr("prism_safe.api.solving.solve", solve_and_lose_the_folder)
    exports = "--export-scheduler", tmp_path / "gone" / "a.json", "--export-scheduler", tmp_path / "b.txt"
    ended = cli("solve", CONFLICT, "--json", *exports)
    assert (ended.code, ended.json["status"]) == (2, "optimal") and "cannot write" in ended.err
    assert (tmp_path / "b.txt").read_text().startswith("(0),0=a\n(1),0=d\n")


@pytest.mark.parametrize(
    ("name", "bound", "options", "value", "note"),
    [
        ("conflict", 0.3, (), 2.2, "may randomise"),
        ("second_crossing", 0.25, ("--memoryless",), 8, "the options restrict"),
        ("free_idling", 0.1, ("--randomized",), 0, "never arrives"),
    ],
)
def test_storms_value_comes_with_the_reason_why_it_differs(name, bound, options, value, note):
    storm = cli("solve", *trap_arguments(name, bound), "--compare-storm", "--json", *options).json["storm"]
    assert (
        storm["value"] == pytest.approx(value, abs=1e-3) and storm["seconds"] >= 0 and note in storm["note"]
    )


def test_the_comparison_as_text():
    assert "Storm's multi(...): 2.2" in cli(CONFLICT, "--compare-storm").out
    assert "They agree" in cli("solve", *trap_arguments("conflict", 0.1), "--compare-storm").out


def test_a_terminal_gets_a_progress_bar_and_stdout_stays_clean():
    ours, theirs = pty.openpty()
    process = python("-m", "prism_safe", CONFLICT, "--json", stderr=theirs)
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # how Linux says that the other side has closed
        while piece := os.read(ours, 4096):
            shown += piece
    os.close(ours)
    assert finish(process).json["status"] == "optimal"
    assert b"0:00:0" in shown and b"notice: assuming" in shown


def test_what_a_plain_run_does_not_use_is_not_imported():
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    modules = finish(
        python("-c", f"{script}; from prism_safe.cli.main import main; main()", "solve", CONFLICT)
    ).out.split()
    assert "prism_safe.api.solving" in modules and not {
        "rich",
        "gymnasium",
        "distributed",
        "prism_safe.report.page",
    } & set(modules)
