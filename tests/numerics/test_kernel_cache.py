"""Kernels run whatever is wrong with their cache."""

import logging
import os

import pytest

import prism_safe
from prism_safe.learning.precompilation import signatures
from prism_safe.numerics import kernel_cache
from prism_safe.numerics.kernel import kernel
from prism_safe.support.wording import Waiting
from tests.surface import JANITOR


def twice(number):
    return 2 * number


def compilations():
    """Call the kernel as a new process would."""
    compiled = kernel(twice)
    assert compiled(21) == 42
    return len(compiled.stats.cache_misses)


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    """The places for the cache, in their order. A file in the place of one makes it unwritable, for root too."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(kernel_cache, "_IN_PACKAGE", tmp_path / "package")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    kernel_cache._say_once.cache_clear()
    return [tmp_path / "package", tmp_path / "home", tmp_path / f"prism_safe-{os.getuid()}"]


@pytest.mark.parametrize("unwritable", [0, 1, 2])
def test_the_first_writable_folder_takes_it(folders, unwritable):
    for folder in folders[:unwritable]:
        folder.touch()
    assert [compilations(), compilations()] == [1, 0]
    assert list(folders[unwritable].rglob("*twice*"))


def test_a_temporary_folder_that_others_can_write_is_not_used(folders, caplog):
    folders[0].touch(), folders[1].touch(), folders[2].mkdir(), folders[2].chmod(0o777)
    with caplog.at_level(logging.WARNING):
        assert [compilations(), compilations()] == [1, 1]
    assert caplog.text.count("set NUMBA_CACHE_DIR") == 1 and not list(folders[2].iterdir())


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-99], lambda data: data[:999] + b"?" + data[1000:]]
)
def test_a_damaged_file_is_replaced(folders, damage):
    compilations()
    (path,) = folders[0].rglob("*twice*")
    path.write_bytes(damage(path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_a_full_disk_leaves_no_file_behind(tmp_path, monkeypatch):
    def full(path, _data):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    assert compilations() == 1 and not list(tmp_path.rglob("*twice*"))


def test_a_change_to_any_kernel_source_renews_the_cache(folders, tmp_path, monkeypatch):
    (other := tmp_path / "other.py").write_text("LIMIT = 1")
    monkeypatch.setattr(kernel_cache, "kernel_sources", lambda: [other])
    monkeypatch.setattr(kernel_cache, "_version", kernel_cache._version.__wrapped__)
    assert [compilations(), compilations()] == [1, 0]
    other.write_text("LIMIT = 2")
    assert compilations() == 1 and len(list(folders[0].iterdir())) == 1


def test_what_is_compiled_ahead_is_what_learning_calls():
    prism_safe.learn(prism_safe.load(JANITOR), max_iterations=1)
    assert [kernel.__name__ for kernel, types in signatures() if types not in kernel.signatures] == []


def test_a_progress_bar_learns_what_is_being_compiled(monkeypatch):
    reasons = []
    monkeypatch.setattr(kernel_cache._KernelCache, "save", lambda *_: reasons.append(Waiting.reason))
    compilations()
    assert "compiling" in reasons[0] and "twice" in reasons[0] and Waiting.reason is None


@pytest.mark.parametrize(
    "private",
    [
        "numba.core.caching.NullCache",
        "numba.core.compiler.CompileResult._rebuild",
        "numba.core.compiler.CompileResult._reduce",
    ],
)
def test_kernels_run_if_numbas_private_names_are_gone(private, monkeypatch, caplog):
    if not private.endswith("_reduce"):
        compilations()
    monkeypatch.delattr(private)
    assert compilations() == 1 and "this version of numba" in caplog.text
