"""The pages on the commands, the API and the formats: their examples run, and they leave no name out."""

import inspect
import re
import shlex

import click
import pytest

import prism_safe
import prism_safe.gym
from prism_safe.cli.main import program
from tests.surface import ROOT, cli


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def blocks(name, language):
    found = re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)
    assert found
    return found


def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("commands", "sh")).splitlines():
        ended = cli(*shlex.split(line)[1:])
        assert ended.code == 0, (line, ended.err)
    assert len((tmp_path / "table.csv").read_text().splitlines()) == 1 + 3 * 2


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("api", "python")), {})  # they assert their own results
    assert (tmp_path / "shield.json").exists()


def test_the_formats_examples_are_from_real_files():
    samples = [path.read_text() for path in (ROOT / "tests" / "data" / "formats").iterdir()]
    for block in blocks("formats", "json") + blocks("formats", "text"):
        assert any(block.strip() in sample for sample in samples), block


@pytest.mark.parametrize("command", program.list_commands(None))
def test_every_option_is_described(command):
    options = [
        option for option in program.get_command(None, command).params if isinstance(option, click.Option)
    ]
    assert [name for option in options for name in option.opts if f"`{name}" not in page("commands")] == []


def test_every_public_name_is_described():
    names = {*prism_safe.__all__, *prism_safe.gym.__all__}
    for name in prism_safe.__all__:
        if inspect.isfunction(member := getattr(prism_safe, name)):
            names |= set(inspect.signature(member).parameters)
    for kind in (prism_safe.Shield, prism_safe.Scheduler, prism_safe.Result):
        names |= {name for name in (*vars(kind), *inspect.get_annotations(kind)) if not name.startswith("_")}
    assert names - set(re.findall(r"\w+", page("api"))) == set()
