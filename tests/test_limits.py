import os
import signal
import threading

import pytest

import prism_safe
from prism_safe.limits import NEVER, Deadline, orderly_interrupts
from prism_safe.synthesis import milp, smt, watch
from tests.surface import JANITOR, ROOT


@pytest.fixture(autouse=True)
def usual_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_brings_the_deadlines_forward_and_is_raised_afterwards():
    seen = []
    with pytest.raises(KeyboardInterrupt), orderly_interrupts():
        signal.raise_signal(signal.SIGINT)
        seen += [Deadline().remaining, NEVER.remaining]
    assert seen == [0, float("inf")]
    assert Deadline(100).remaining > 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_is_raised_at_once():
    seen = []
    with pytest.raises(KeyboardInterrupt), orderly_interrupts():
        for number in (1, 2):
            signal.raise_signal(signal.SIGINT)
            seen.append(number)
    assert seen == [1]


@pytest.fixture
def ctrl_c_in_the_solver(monkeypatch):
    def interrupted(solve, cancel, deadline):
        threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
        return watch.watched(solve, cancel, deadline)

    monkeypatch.setattr(smt, "watched", interrupted)
    monkeypatch.setattr(milp, "watched", interrupted)


@pytest.mark.usefixtures("ctrl_c_in_the_solver")
@pytest.mark.parametrize("engine", ["maxsmt", "milp"])
def test_ctrl_c_in_a_solver_keeps_the_shield_so_far(engine, capfd):
    with pytest.raises(prism_safe.Interrupted) as caught:
        prism_safe.shield(
            prism_safe.load(ROOT / "models" / "follow_line.prism"), synthesis=engine, timeout=3000
        )
    assert caught.value.result.risk <= 0.01
    assert capfd.readouterr().out == ""


@pytest.mark.usefixtures("ctrl_c_in_the_solver")
def test_ctrl_c_ends_the_paper_method():
    with pytest.raises(prism_safe.Interrupted) as caught:
        prism_safe.learn(prism_safe.load(JANITOR), method="paper")
    assert 0 < caught.value.result.lower < 76.6
