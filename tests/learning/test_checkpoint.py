import os
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import prism_safe
from prism_safe import Error
from prism_safe.learning.episodes.simulator import Simulator
from tests.surface import CONFLICT, COST, JANITOR, at_most, finish, from_text, python, trap

OPTIONS = {"synthesis": "numeric", "gap": 0.001}
KILLED = f"""
import os, signal, sys, prism_safe
rows = []
def progress(row):
    rows.append(row)
    if len(rows) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
prism_safe.learn(prism_safe.load(sys.argv[1]), checkpoint=sys.argv[2], progress=progress, **{OPTIONS})
"""


@pytest.fixture(scope="module")
def janitor():
    return prism_safe.load(JANITOR)


@pytest.fixture(scope="module")
def uninterrupted(janitor):
    result = prism_safe.learn(janitor, **OPTIONS)
    assert len(result.iterations) > 2
    return result


@pytest.fixture
def episodes(monkeypatch):
    """The sizes of the batches of episodes that are really run."""
    batches, run = [], Simulator.run

    def counting(self, q, product, count, *rest):
        batches.append(count)
        run(self, q, product, count, *rest)

    monkeypatch.setattr(Simulator, "run", counting)
    return batches


def outcome(result):
    return result.status, result.lower, result.upper, [replace(row, seconds=0) for row in result.iterations]


def test_a_killed_run_resumes_to_the_same_result_and_repeats_nothing(
    tmp_path, janitor, uninterrupted, episodes
):
    assert finish(python("-c", KILLED, JANITOR, path := tmp_path / "run")).code == -signal.SIGKILL
    assert outcome(prism_safe.learn(janitor, checkpoint=path, **OPTIONS)) == outcome(uninterrupted)
    assert sum(episodes) == sum(row.episodes for row in uninterrupted.iterations[2:])


def test_a_deployment_that_a_limit_cut_short_is_run_again(tmp_path, janitor, uninterrupted, episodes):
    assert (
        prism_safe.learn(janitor, checkpoint=(path := tmp_path / "run"), max_episodes=3, **OPTIONS).episodes
        == 3
    )
    assert outcome(prism_safe.learn(janitor, checkpoint=path, **OPTIONS)) == outcome(uninterrupted)
    episodes.clear()
    assert outcome(prism_safe.learn(janitor, checkpoint=path, **OPTIONS)) == outcome(uninterrupted)
    assert not episodes


def test_a_line_that_a_crash_cut_short_is_dropped(tmp_path, episodes):
    first = prism_safe.learn(trap("conflict", 0.3), checkpoint=(path := tmp_path / "run"))
    path.write_bytes(path.read_bytes()[:-40])
    episodes.clear()
    assert outcome(prism_safe.learn(trap("conflict", 0.3), checkpoint=path)) == outcome(first)
    assert sum(episodes) == first.iterations[-1].episodes
    assert len(path.read_text().splitlines()) == 1 + len(first.iterations)


def test_a_failing_write_loses_neither_the_file_nor_the_result(
    tmp_path, janitor, uninterrupted, monkeypatch, caplog
):
    def half_then_full(descriptor, data, offset, write=os.pwrite):
        write(descriptor, data[: len(data) // 2], offset)
        raise OSError(28, "No space left on device")

    prism_safe.learn(janitor, checkpoint=(path := tmp_path / "run"), max_iterations=1, **OPTIONS)
    before = path.read_bytes()
    monkeypatch.setattr(os, "pwrite", half_then_full)
    assert outcome(prism_safe.learn(janitor, checkpoint=path, **OPTIONS)) == outcome(uninterrupted)
    assert path.read_bytes() == before and "No space left" in caplog.text


def test_ctrl_c_during_a_save_still_saves(tmp_path, monkeypatch):
    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    prism_safe.learn(trap("conflict", 0.3), checkpoint=tmp_path / "run", max_iterations=0)
    monkeypatch.setattr(os, "pwrite", interrupted)
    with pytest.raises(prism_safe.Interrupted):
        prism_safe.learn(trap("conflict", 0.3), checkpoint=(path := tmp_path / "run"))
    assert len(path.read_text().splitlines()) == 2


@pytest.mark.parametrize(
    ("edit", "bound", "options", "part"),
    [
        (("0.6:(s'=2) + 0.4", "0.7:(s'=2) + 0.3"), 0.3, {}, "model or constants"),
        (("", ""), 0.35, {}, "safety property"),
        (('"goal" = s>=2', '"goal" = s>=1'), 0.3, {}, "performance property"),
        (("", ""), 0.3, {"randomized": True}, "its randomized or"),
        (("", ""), 0.3, {"forbid": "b"}, "or forbid"),
        (("", ""), 0.3, {"cost_upper": 9}, "cost bounds"),
        (("[a] true : 1", "[a] true : 2"), 0.3, {}, "other costs"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_untouched(tmp_path, edit, bound, options, part):
    prism_safe.learn(trap("conflict", 0.3), checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    other = from_text(CONFLICT.read_text().replace(*edit), at_most(bound), COST)
    with pytest.raises(Error, match=part):
        prism_safe.learn(other, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_the_files_name_and_spelling_do_not_matter(tmp_path, episodes):
    prism_safe.learn(trap("conflict", 0.3), checkpoint=(path := tmp_path / "run"))
    episodes.clear()
    same = from_text(CONFLICT.read_text().replace("0.6", "3/5"), "P<=3/10 [F s=2]", COST)
    assert prism_safe.learn(same, checkpoint=path).status == "optimal" and not episodes


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: b"my notes", "no checkpoint"),
        (lambda data: b"\x80\x04\xff\n", "no checkpoint"),
        (lambda data: data.replace(b'"format": 2', b'"format": 3'), "has format 3"),
        (lambda data: data.replace(b'"episodes": ', b'"episodes": 1'), "run:2: the checkpoint is damaged"),
    ],
)
def test_any_other_file_is_refused_and_untouched(tmp_path, edit, message):
    prism_safe.learn(trap("conflict", 0.3), checkpoint=(path := tmp_path / "run"))
    path.write_bytes(before := edit(path.read_bytes()))
    with pytest.raises(Error, match=message):
        prism_safe.learn(trap("conflict", 0.3), checkpoint=path)
    assert path.read_bytes() == before


def test_two_runs_cannot_share_a_checkpoint(tmp_path):
    others = []

    def meanwhile(_row):
        others.append(finish(python("-m", "prism_safe", CONFLICT, "--checkpoint", tmp_path / "run")))

    prism_safe.learn(trap("conflict", 0.3), checkpoint=tmp_path / "run", max_iterations=1, progress=meanwhile)
    assert others[0].code == 2 and "another run is using" in others[0].err


def test_two_threads_cannot_share_a_checkpoint(tmp_path):
    others = []

    def meanwhile(_row):
        with ThreadPoolExecutor() as pool:
            others.append(pool.submit(prism_safe.learn, trap("conflict", 0.3), checkpoint=tmp_path / "run"))

    first = prism_safe.learn(trap("conflict", 0.3), checkpoint=tmp_path / "run", progress=meanwhile)
    assert all("another run is using" in str(other.exception()) for other in others) and others
    assert outcome(prism_safe.learn(trap("conflict", 0.3), checkpoint=tmp_path / "run")) == outcome(first)
