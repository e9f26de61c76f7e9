import json
import signal
import subprocess
import sys

import pytest

from prism_safe.cli.main import main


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
