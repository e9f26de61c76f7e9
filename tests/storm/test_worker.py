import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from prism_safe.storm import worker
from prism_safe.support.errors import Error, LimitReached, StormFailure
from prism_safe.support.limits import Deadline
from tests.language.texts import refusal


def is_running(pid):
    try:
        if sys.platform == "linux":  # where an orphan that nobody waits for stays as a zombie
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        os.kill(pid, 0)
    except (FileNotFoundError, ProcessLookupError):
        return False
    return True


def test_one_child_serves_all_calls():
    pids = {worker.call("os:getpid") for _ in range(100)}
    assert len(pids) == 1
    assert os.getpid() not in pids


def test_large_arrays_come_back_writable():
    result = worker.call("numpy:negative", np.arange(2_000_000))
    result[0] = 1
    assert result.sum() == 1 - 1_999_999 * 1_000_000


def test_storms_words_are_only_in_the_debug_log(capfd, caplog):
    caplog.set_level("DEBUG", "prism_safe")
    worker.call("os:write", 1, b"noise")
    message = refusal(worker.call, "prism_safe.storm.explorer:parse_program", "nonsense")
    assert message == "Storm failed on this input; simplify it"
    assert "WrongFormatException" in caplog.text
    assert capfd.readouterr() == ("", "")


def test_errors_pass_and_memory_errors_become_limits():
    with pytest.raises(Error, match=r"^x: no such file"):
        worker.call("prism_safe.language.files:read_sources", "x")
    with pytest.raises(LimitReached, match="out of memory"):
        worker.call("builtins:bytearray", 2**60)


def test_a_crash_is_an_error_and_the_next_call_works():
    with pytest.raises(StormFailure, match="ended abruptly"):
        worker.call("signal:raise_signal", signal.SIGTERM)
    with pytest.raises(
        LimitReached, match="out of memory"
    ):  # as the kernel ends a process that takes too much
        worker.call("signal:raise_signal", signal.SIGKILL)
    assert worker.call("operator:add", 1, 2) == 3


def test_a_deadline_kills_the_child():
    pid = worker.call("os:getpid")
    with pytest.raises(LimitReached):
        worker.call("time:sleep", 600, deadline=Deadline(0.1))
    assert not is_running(pid)


def test_ctrl_c_kills_the_child_and_is_raised_again():
    pid = worker.call("os:getpid")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            worker.call("time:sleep", 600)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not is_running(pid)


def test_threads_get_their_own_answers():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda n: worker.call("operator:neg", n), range(200))) == [
            -n for n in range(200)
        ]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_daemon_has_a_child_of_its_own():
    ours = worker.call("os:getpid")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(worker.call, ("os:getpid",)) != ours
    assert worker.call("os:getpid") == ours


def test_a_busy_child_dies_with_its_killed_parent(tmp_path):
    started = tmp_path / "started"
    # On Linux the child must go even from code that never releases the interpreter's lock.
    busy = "sum(range(10**12))" if sys.platform == "linux" else "__import__('time').sleep(600)"
    task = f"open({str(started)!r}, 'w').close(); {busy}"
    script = f"""
from prism_safe.storm.worker import call
print(call("os:getpid"), flush=True)
call("builtins:exec", {task!r}, {{}})"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        pid = int(parent.stdout.readline())
        while not started.exists() and parent.poll() is None:
            time.sleep(0.01)
        assert is_running(pid)
        parent.kill()
    patience = Deadline(30)
    while is_running(pid) and patience.remaining:
        time.sleep(0.01)
    assert not is_running(pid)
