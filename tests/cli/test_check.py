import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from prism_safe.cli.main import main
from prism_safe.storm import worker

FAULTS = Path(__file__).parents[1] / "data" / "faults"
COURIER = FAULTS / "courier.prism"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main(["check", *map(str, arguments)])
        return (end.value.code, *capsys.readouterr())

    return run


def test_answers_go_to_stdout_and_notices_to_stderr(run):
    code, out, err = run("conflict.prism")
    assert code == 0
    assert out.splitlines()[1:] == [
        '"safety": P<=0.3 [ F "bad" ]  =  false',
        '"performance": R{"cost"}min=? [ F "goal" ]  =  1.6',
    ]
    assert "using the bundled conflict.prism" in err


def test_json(run):
    properties = ["-pf", 'Pmin=? [ F "bad" ]', "--prop", 'Rmin=? [ F "bad" ]']
    code, out, _ = run("ladder", "-const", "N=1", *properties, "--json")
    result = json.loads(out)
    assert (code, result["format"], result["model"]) == (0, 1, {"states": 3, "choices": 4, "transitions": 5})
    assert [(item["property"], item["value"]) for item in result["results"]] == [
        (properties[1], 0.5),
        (properties[3], 1),
    ]
    assert json.loads(run("conflict", *properties, "--json")[1])["results"][1]["value"] == "inf"


def test_without_properties_the_model_is_described(run, tmp_path):
    path = tmp_path / "a b.nm"
    path.write_text('dtmc const N; const bool b; module m x : [0..N]; [] b -> true; endmodule label "l" = b;')
    assert run(path, "--const", "N=2", "--constants", "b=true")[1].splitlines() == [
        f"{path}: DTMC with 1 state, 1 choice, 1 transition",
        "constants: N=2, b=true",
        "variables: x",
        'labels:    "l"',
        "rewards:   none",
    ]


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["missing.prism"], 2, "missing.prism: no such file"),
        (["conflict", "--prop", "Pmax=? [ F"], 2, "--prop:1:11: unexpected end"),
        (["conflict", "--timeout", "nan"], 2, "positive number of seconds"),
        (["conflict", "--max-states", "4"], 3, "more than 4 states"),
    ],
)
def test_failures_have_their_exit_code(run, arguments, code, message):
    found, out, err = run(*arguments)
    assert (found, out) == (code, "")
    assert message in err


def test_a_timeout_keeps_the_answers_so_far(run):
    slow = "Rmax=? [ C<=1000000000000 ]"
    code, out, _ = run("conflict", "--prop", "1+1", "--prop", slow, "--json", "--timeout", "3")
    assert (code, [item["value"] for item in json.loads(out)["results"]]) == (3, [2])


def test_ctrl_c_during_a_check_gives_no_number():
    command = [
        sys.executable,
        "-m",
        "prism_safe",
        "check",
        "conflict",
        "--prop",
        "Rmax=? [ C<=1000000000000 ]",
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as process:
        assert "5 states" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert (process.returncode, out) == (130, "")
    assert "Traceback" not in err


def test_check_imports_no_heavy_library():
    script = """
import sys
from prism_safe.cli.main import main
try:
    main(["check", "conflict"])
finally:
    print(sorted({"numba", "scipy", "z3", "stormpy", "lark"} & set(sys.modules)))"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "['lark']"


def test_a_limit_in_the_build_still_gives_json(run):
    code, out, _ = run("conflict", "--max-states", "4", "--json")
    assert (code, json.loads(out)["model"], json.loads(out)["results"]) == (3, None, [])


def values(out):
    return [item["value"] for item in json.loads(out)["results"]]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([COURIER, FAULTS / "mixed_bound.props"], [0.3, 0.7]),
        ([COURIER, FAULTS / "mixed_ltl.props"], [0.3, 0]),
        ([COURIER, FAULTS / "mixed_print.props"], [0.3, False]),
        ([COURIER, FAULTS / "mixed_ltl.props", "--prop", "1"], [0.3]),
        ([COURIER, FAULTS / "mixed_ltl.props", "--prop", "2,1", "--prop", "risk"], [0, 0.3, 0.3]),
        (
            [COURIER, "--prop", FAULTS / "mixed_bound.props", "--prop", FAULTS / "mixed_ltl.props"],
            [0.3, 0.7, 0.3, 0],
        ),
        ([FAULTS / "two_costs.prism"], [1, [[2, 5], [9, 1]], 2]),
        ([FAULTS / "two_costs.prism", "--prop", "3"], [2]),
        ([FAULTS / "endless.prism", "--prop", 'multi(R{"wear"}min=? [ C ])'], ["inf"]),
    ],
)
def test_files_with_many_kinds_of_property(run, arguments, expected):
    code, out, _ = run(*arguments, "--json")
    assert (code, values(out)) == (0, expected)


def test_print_lists_states_and_leaves_out_zeros(run):
    properties = ["--prop", 'filter(print, Pmax=? [ F "flood" ])', "--prop", "filter(printall, at=3, at>1)"]
    lines = run(COURIER, *properties)[1].splitlines()
    assert [line for line in lines if line.startswith(" ")] == [
        "  (at=0): 0.3",
        "  (at=1): 1",
        "  (at=2): false",
        "  (at=3): true",
    ]
    states = json.loads(run(COURIER, *properties, "--json")[1])["results"][0]["states"]
    assert states == [{"state": {"at": 0}, "value": 0.3}, {"state": {"at": 1}, "value": 1}]


def test_a_refused_property_has_an_error_and_the_others_their_values(run):
    properties = [
        "--prop",
        "Pmax=? [ F flod ]",
        "--prop",
        "filter(state, at)",
        "--prop",
        "7",
        "--prop",
        "1+1",
    ]
    code, out, err = run(COURIER, *properties, "--json")
    errors = [item.get("error") for item in json.loads(out)["results"]]
    assert (code, values(out), errors[3]) == (2, [None, None, None, 2], None)
    for error, cause in zip(
        errors, ["unknown name", "4 states satisfy", "no property number 7"], strict=False
    ):
        assert cause in error
        assert error in err
    assert run(COURIER, *properties)[1].splitlines()[-2:] == ["7  =  no answer", "1+1  =  2"]


@pytest.mark.parametrize(
    ("failure", "code"),
    [(("os:abort",), 2), (("builtins:int", "raw words"), 2), (("builtins:bytearray", 2**60), 3)],
)
def test_a_failure_of_storm_ends_one_property(run, monkeypatch, failure, code):
    def call(function, *arguments, **options):
        if "LRA" in getattr(arguments[0], "formula", ""):
            return real(*failure)
        return real(function, *arguments, **options)

    real = worker.call
    monkeypatch.setattr(worker, "call", call)
    found, out, err = run(COURIER, "--prop", "Rmax=? [ LRA ]", "--prop", 'Pmax=? [ F "flood" ]', "--json")
    assert (found, values(out)) == (code, [None, 0.3])
    assert err.startswith("--prop 1:1:1: Storm ")
    assert "raw words" not in out + err


def test_too_many_counted_states_end_one_property(run):
    properties = ["--prop", 'Pmax=? [ F{"wear"}>99 true ]', "--prop", "1+1"]
    code, out, _ = run(FAULTS / "endless.prism", *properties, "--max-states", "50", "--json")
    assert (code, values(out)) == (3, [None, 2])
