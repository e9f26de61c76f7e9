import re

from tests.surface import cli


def test_the_version_is_known_without_an_installation():
    assert re.fullmatch(r"prism-safe \d+\.\d+\.\d+\n", cli("--version").out)


def test_a_mistyped_command_is_not_taken_for_a_model():
    ended = cli("slove", "conflict.prism")
    assert ended.code == 2 and "did you mean 'solve'" in ended.err
