import csv
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from prism_safe.sweep.plan import plan
from prism_safe.sweep.processes import in_processes
from tests.surface import CONFLICT, COST, ENVIRONMENT, LADDER, cli, finish, python

# The least costs of conflict.prism, by hand: b and d, a and d, a and c.
OPTIMA = {0.2: 5.2, 0.3: 2.8, 0.4: 1.6}


class Fatal:
    """Kills the process that receives it, as a lack of memory would."""

    def __reduce__(self):
        return signal.raise_signal, (signal.SIGKILL,)


@pytest.fixture
def files(tmp_path):
    """A model that is faulty for p above 1, and a property file in which the bound is a constant."""
    text = CONFLICT.read_text().replace("0.6:(s'=1) + 0.4", "p:(s'=1) + (1-p)")
    (model := tmp_path / "m.prism").write_text(f"{text}\nconst double p = 0.6;")
    model.with_suffix(".props").write_text(f'const double L; P<=L [ F "bad" ]; {COST}')
    return model


def test_a_sweep_over_the_safety_bound_and_seeds(files):
    ended = cli("sweep", files, "--const", "L=0.1:0.1:0.4", "--seeds", "0:1", "--jobs", 2)
    rows = {(float(row["L"]), int(row["seed"])): row for row in csv.DictReader(ended.out.splitlines())}
    assert ended.code == 0 and len(rows) == 8 and rows[0.1, 1]["status"] == "infeasible"
    for bound, cost in OPTIMA.items():
        assert float(rows[bound, 0]["upper"]) == pytest.approx(cost) and int(rows[bound, 1]["episodes"]) > 0


def test_one_failed_run_is_one_failed_row(files, tmp_path):
    output = tmp_path / "table.json"
    ended = cli("sweep", files, "--solve", "--const", "L=0.3,p=1.6:-1:0.6", "-j", 1, "-o", output, "--json")
    failed, solved = ended.json["runs"]
    assert (failed["status"], failed["constants"]) == (
        "failed",
        {"L": 0.3, "p": 1.6},
    ) and "m.prism:5:" in failed["reason"]
    assert solved["upper"] == pytest.approx(2.8) and ended.code == 0 and "1 of 2 runs failed" in ended.err
    assert json.loads(output.read_text()) == ended.json


def test_a_killed_process_fails_only_its_own_run():
    (run,) = plan(str(CONFLICT), None, {"constants": "", "properties": ()}, None, True, {}).runs
    killed, solved = in_processes([replace(run, options={"gap": Fatal()}), run], jobs=1)
    assert "signal 9" in killed["reason"] and solved["status"] == "optimal"


def test_rows_come_as_runs_end_and_ctrl_c_keeps_them():
    process = python(
        "-m", "prism_safe", "sweep", LADDER, "--seeds", "0:9999", "-j", 1, start_new_session=True
    )
    heading, first = process.stdout.readline(), process.stdout.readline()
    os.killpg(process.pid, signal.SIGINT)
    ended = finish(process)
    assert heading.startswith("seed,status,") and first.startswith("0,optimal,")
    assert ended.code == 130 and "Traceback" not in ended.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--const", "M=1:3"), "no constant 'M'"),
        (("--solve", "--seeds", "1:3"), "--seeds is an option of learn"),
        (("-o", "missing/table.csv"), "cannot write"),
        (("-o", "table.xls"), "use .csv or .json"),
        (("--dask", "tcp://127.0.0.1:1", "--jobs", 2), "leave one out"),
    ],
)
def test_what_would_fail_every_run_is_reported_first(options, message):
    ended = cli("sweep", LADDER, *options)
    assert (ended.code, ended.out) == (2, "") and message in ended.err


def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    ended = cli("sweep", LADDER, "--dask", "tcp://127.0.0.1:1")
    assert ended.code == 2 and "-m pip install" in ended.err and "[dask]" in ended.err


def test_a_clusters_workers_need_no_shared_disk(files, monkeypatch):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        monkeypatch.chdir(files.parent)  # the worker stays where it is, and cannot find the file by its name
        ended = cli(
            "sweep", files.name, "--const", "L=0.2:0.1:0.4", "--dask", cluster.scheduler_address, "--json"
        )
    assert {row["constants"]["L"]: row["upper"] for row in ended.json["runs"]} == pytest.approx(OPTIMA)


def test_ctrl_c_ends_the_runs_on_a_cluster():
    from distributed import LocalCluster

    def wait_until(condition):
        end = time.monotonic() + 90  # far less than the runs would take
        while not condition():
            assert time.monotonic() < end
            time.sleep(0.05)

    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        cluster.get_client() as client,
    ):

        def running():
            return sum(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())

        endless = "janitor", "--method", "paper", "--seeds", "0:5", "--dask", cluster.scheduler_address
        sweep = subprocess.Popen(
            [sys.executable, "-m", "prism_safe", "sweep", *endless],
            env=ENVIRONMENT,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        wait_until(lambda: running() == 2)
        sweep.send_signal(signal.SIGINT)
        assert sweep.wait() == 130
        wait_until(lambda: not running())
