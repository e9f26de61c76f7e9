import os
import signal
import threading

import pytest

import prism_safe
from prism_safe.support.limits import NEVER, Deadline, grace, interruptible, orderly_interrupts
from prism_safe.synthesis.optimisers import milp
from prism_safe.synthesis.z3_search import smt
from prism_safe.synthesis.z3_search.search import ShieldSearch
from tests.surface import JANITOR, ROOT


@pytest.fixture(autouse=True)
def usual_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_brings_the_deadlines_forward_and_is_raised_afterwards():
    seen = []
    with pytest.raises(KeyboardInterrupt), orderly_interrupts(NEVER):
        signal.raise_signal(signal.SIGINT)
        seen += [Deadline().remaining, NEVER.remaining]
    assert seen == [0, float("inf")]
    assert Deadline(100).remaining > 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_is_raised_at_once():
    seen = []
    with pytest.raises(KeyboardInterrupt), orderly_interrupts(NEVER):
        for number in (1, 2):
            signal.raise_signal(signal.SIGINT)
            seen.append(number)
    assert seen == [1]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_request_to_end_acts_as_ctrl_c_also_if_it_comes_twice(number):
    seen = []
    with pytest.raises(KeyboardInterrupt), orderly_interrupts(NEVER):
        for _ in range(2):
            signal.raise_signal(number)
            seen.append(Deadline().remaining)
    assert seen == [0, 0]
    assert signal.getsignal(number) == signal.SIG_DFL


def test_a_signal_that_the_program_ignores_stays_ignored():
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with orderly_interrupts(NEVER):
            signal.raise_signal(signal.SIGHUP)
            assert Deadline(100).remaining > 0
    finally:
        signal.signal(signal.SIGHUP, previous)


def test_grace_puts_off_a_deadline_that_has_come():
    deadline = Deadline(0)
    with grace(100):
        assert 0 < deadline.remaining <= 100
    assert deadline.remaining == 0


@pytest.mark.parametrize("ending", [prism_safe.LimitReached, KeyboardInterrupt])
def test_native_work_that_does_not_end_is_abandoned(ending):
    released = threading.Event()
    with (
        pytest.raises(ending),
        orderly_interrupts(Deadline(0 if ending is prism_safe.LimitReached else None)),
    ):
        if ending is KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)
        interruptible(lambda: released.wait(600))
    released.set()


def test_screening_in_slices_gives_the_shield_of_one_piece(monkeypatch):
    problem, shields = prism_safe.load(ROOT / "models" / "follow_line.prism"), []
    for size in (1, 1e18):
        monkeypatch.setattr("prism_safe.synthesis.completion.minimax._SLICE", size)
        shields.append(repr(prism_safe.shield(problem, synthesis="numeric")))
    assert shields[0] == shields[1]


def test_no_time_at_all_is_a_stop_and_no_error():
    problem = prism_safe.load(JANITOR)
    assert {run(problem, timeout=0).status for run in (prism_safe.learn, prism_safe.solve)} == {"stopped"}
    assert not prism_safe.conflict_sets(problem, timeout=0).complete


@pytest.fixture
def ctrl_c_in_the_solver(monkeypatch):
    watched = smt.watched

    def interrupted(solve, cancel, deadline):
        threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
        return watched(solve, cancel, deadline)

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


def test_ctrl_c_inside_z3s_search_ends_the_paper_method(monkeypatch):
    monkeypatch.setattr(ShieldSearch, "verdict", lambda _: os.kill(os.getpid(), signal.SIGINT))
    monkeypatch.setattr(ShieldSearch, "advice", lambda _: None)
    with pytest.raises(prism_safe.Interrupted) as caught:
        prism_safe.learn(prism_safe.load(JANITOR), method="paper")
    assert 0 < caught.value.result.lower < 76.6
