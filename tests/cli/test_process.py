"""The program as a process: in a hostile environment it still ends with a message and a truthful exit code."""

import os
import pty
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.surface import CONFLICT, COST, JANITOR, ROOT, at_most, cli, finish, python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full, or a limit on addresses")


def capped(kilobytes):
    return lambda: resource.setrlimit(resource.RLIMIT_AS, (kilobytes * 1024,) * 2)


@linux_only
@pytest.mark.parametrize("kilobytes", [100_000, 250_000, 400_000])
def test_too_little_memory_is_a_stop_with_a_message(kilobytes):
    ended = finish(python("-m", "prism_safe", JANITOR, preexec_fn=capped(kilobytes)))
    assert ended.code == 3 and "memory" in ended.out + ended.err and "Traceback" not in ended.err


@linux_only
@pytest.mark.parametrize(("bound", "code"), [(0.3, 0), (0.1, 1)])
def test_a_cap_that_leaves_enough_memory_changes_no_verdict(bound, code):
    arguments = "solve", CONFLICT, "--prop", at_most(bound), "--prop", COST, "--json"
    ended = finish(python("-m", "prism_safe", *arguments, preexec_fn=capped(20_000_000)))
    assert (ended.code, ended.json["status"]) == (code, ("optimal", "infeasible")[code])


@linux_only
@pytest.mark.parametrize(("model", "code"), [("conflict.prism", 0), ("missing.prism", 2)])
def test_notices_that_cannot_be_shown_do_not_matter(model, code):
    with Path("/dev/full").open("w") as full:
        ended = finish(python("-m", "prism_safe", model, stderr=full))
    assert (ended.code, "Optimal" in ended.out) == (code, code == 0)


def test_closed_streams_do_not_matter():
    assert (
        finish(python("-m", "prism_safe", "conflict.prism", preexec_fn=lambda: os.closerange(0, 3))).code == 0
    )


def test_a_fault_of_the_program_is_no_verdict(monkeypatch):
    monkeypatch.setattr("prism_safe.building.loading.load", lambda *_, **__: {}["key"])
    ended = cli("solve", CONFLICT)
    assert ended.code == 2 and "internal error: KeyError" in ended.err


@pytest.mark.parametrize("limit", [None, capped(20_000_000)])
def test_sigterm_ends_a_command_as_ctrl_c_does(limit, tmp_path):
    arguments = "follow_line", "--method", "paper", "--checkpoint", tmp_path / "run", "--json"
    process = python("-m", "prism_safe", *arguments, preexec_fn=limit)
    while process.poll() is None and not (tmp_path / "run").exists():
        time.sleep(0.05)
    process.terminate()
    ended = finish(process)
    assert (ended.code, ended.json["reason"]) == (130, "interrupted")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_workers_of_a_sweep_end_with_it(number):
    # The first run is over at once, and the second would take ten minutes.
    arguments = "sweep", JANITOR, "--method", "paper", "--const", "L=0:0.1:0.1", "--jobs", 1
    properties = 'const double L; P<L [ F "crash" ]', 'R{"fuel"}min=? [ F "goal" ]'
    process = python("-m", "prism_safe", *arguments, "--prop", properties[0], "--prop", properties[1])
    assert "status" in process.stdout.readline()
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    process.communicate(timeout=120)  # the workers hold its pipes
    assert children and all(
        child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, 2)[1]
    )


def test_a_verdict_is_broken_between_words_on_a_terminal(monkeypatch):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "COLUMNS": "40", "PYTHONPATH": str(ROOT)}
    subprocess.run(
        [sys.executable, "-m", "prism_safe", "solve", CONFLICT], stdout=theirs, env=environment, check=True
    )
    shown = os.read(ours, 10_000).decode().split("\r\n\r\n")[1]
    assert shown.splitlines()[1:3] == ["none costs less.", "Its risk is 0.24, within the bound of"]
