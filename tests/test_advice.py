"""The options that a refusal advises are taken from its text, and then have to work."""

import re

import pytest

from tests.surface import COST, FAULTS, ROOT, at_most, cli

FLAG = r"--[a-z-]+"
# For an option that is advised without a value.
VALUES = {
    "--failure-cost": "10",
    "--max-states": "1000",
    "--max-iterations": "100",
    "--max-episodes": "100000",
    "--timeout": "600",
    "--report": "page.html",
    "--forbid": "leave",
}
LEDGE = ROOT / "tests" / "data" / "objectives" / "ledge.prism"


def problem(model, *properties):
    return [str(model), *(word for text in properties for word in ("--prop", text))]


# Only a mix of a and b keeps both.
MIXED = problem("conflict", "P<=0.55 [ F s=1 ]", "P>=0.45 [ F s=1 ]", COST)
CASES = {
    "a mix": ["solve", *MIXED],
    "a mixed shield": ["shield", *MIXED],
    "a goal that may be missed": [
        "solve",
        *problem(LEDGE, 'R{"effort"}min=? [ F "home" ]', 'P>=0.05 [ F "fallen" ]'),
    ],
    "a tolerance": ["shield", *problem("conflict", at_most(0.17)), "--tolerance", "0.5"],
    "a tolerance with a budget": [
        "shield",
        *problem("conflict", at_most(0.17)),
        "--budget",
        "--tolerance",
        "0.5",
    ],
    "states": ["solve", "ladder", "--max-states", "2"],
    "counted rewards": [
        "check",
        *problem(FAULTS / "lamp.prism", 'Pmax=? [ F{"light"}>=9 on ]'),
        "--max-states",
        "6",
    ],
    "deployments": ["learn", "conflict", "--max-iterations", "0"],
    "episodes": ["learn", "conflict", "--max-episodes", "0"],
    "time": ["solve", "conflict", "--timeout", "1e-9"],
    "nodes": ["solve", "explorer", "--max-iterations", "1"],
    "a plot": ["solve", "conflict", "--plot", "s"],
    "a cycle that gains": ["solve", *problem(FAULTS / "lamp.prism", "Tmax=? [ F on ]")],
    "conflicts under a tolerance": ["shield", "conflict", "--conflicts", "--tolerance", "0.01"],
    "an optimiser under a tolerance": ["shield", "conflict", "--tolerance", "0.01", "--synthesis", "milp"],
    "a budget that mixes": ["shield", "conflict", "--randomized", "--budget"],
    "the paper's method": ["learn", "conflict", "--method", "paper", "--randomized"],
    "an option of learn": ["sweep", "conflict", "--solve", "--max-episodes", "5000"],
    "giving up": ["solve", *problem(FAULTS / "lamp.prism", "Pmax=? [ F on ]"), "--memoryless"],
}


def without(arguments, flag):
    if flag not in arguments:
        return arguments
    at = arguments.index(flag)
    has_value = at + 1 < len(arguments) and not arguments[at + 1].startswith("--")
    return arguments[:at] + arguments[at + 1 + has_value :]


def advised(arguments, text):
    """Each command line that a message proposes."""
    flags = re.findall(FLAG, text)
    if dropped := re.search(rf"(?:leave out|Without) ({FLAG})", text):
        return [without(arguments, dropped[1])]
    if "leave one out" in text:
        return [without(arguments, flag) for flag in flags]
    if re.search("leave (it|the option) out", text):
        return [without(arguments, flags[0])]
    remedy = re.split(r"[;.] ", text, maxsplit=1)[1]
    pairs = re.findall(rf"({FLAG})(?: (\d[\d.e-]*\d|\d))?", remedy)
    return [
        [*without(arguments, flag), flag, *filter(None, [value or VALUES.get(flag)])] for flag, value in pairs
    ]


@pytest.mark.parametrize("name", CASES)
def test_the_advised_options_work(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ended = cli(*CASES[name])
    assert ended.code != 0
    (text,) = [
        line
        for line in (ended.out + ended.err).splitlines()
        if re.search(FLAG, line) and "notice" not in line
    ]
    attempts = advised(CASES[name], text)
    assert attempts
    assert [(attempt, cli(*attempt).code) for attempt in attempts] == [(attempt, 0) for attempt in attempts]


def test_a_budget_is_not_advised_an_option_that_it_refuses():
    ended = cli("shield", *MIXED, "--budget")
    assert ended.code == 1 and "loosen or drop one" in ended.out and not re.search(FLAG, ended.out)


def test_a_format_that_cannot_hold_the_model_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr("prism_safe.api.shielding.shield", None)
    arguments = "shield", *problem(FAULTS / "undecided.prism", "P<=0.9 [ F s=2 ]"), "--export-shield"
    ended = cli(*arguments, tmp_path / "shield.drn")
    assert ended.code == 2 and not ended.out
    monkeypatch.undo()
    assert cli(*arguments, tmp_path / ("shield" + re.search(r"use (\.\w+)", ended.err)[1])).code == 0
