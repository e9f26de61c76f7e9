"""The pages on the commands, the API and the formats: their examples run, and their tables match the code."""

import inspect
import re
import shlex
import typing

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


def section(name, heading):
    """The text under a heading, up to the next one."""
    return re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#+ |\Z)", page(name), re.DOTALL | re.MULTILINE)[1]


def table(name, heading, first_column):
    """The rows of a section's table, as lists of cells. Each has to say something in its last one."""
    lines = re.search(rf"^\| {first_column} \|.*\n.*\n((?:\|.*\n)+)", section(name, heading), re.MULTILINE)[1]
    rows = [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines.splitlines()]
    assert all(row[-1] for row in rows)
    return rows


def quoted(text):
    """The name with which each piece of code in a text begins."""
    return [name for code in re.findall(r"`(.*?)`", text) for name in re.findall(r"^[\w.-]+", code)]


def heads(rows):
    return [name for row in rows for name in quoted(row[0])]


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


def test_the_function_on_the_page_about_environments_runs():
    exec(blocks("environments", "python")[0], {})


def test_the_formats_examples_are_from_real_files():
    samples = [path.read_text() for path in (ROOT / "tests" / "data" / "formats").iterdir()]
    for block in blocks("formats", "json") + blocks("formats", "text"):
        assert any(block.strip() in sample for sample in samples), block


def options_of(command):
    """The spellings of each option that --help shows."""
    parameters = program.get_command(None, command).params
    return [
        set(option.opts) for option in parameters if isinstance(option, click.Option) and not option.hidden
    ]


def option_rows(command):
    """The rows that the page gives for a command."""
    rows = table("commands", "Options of every command", "Option")
    for row in table("commands", "learn and solve", "Option"):
        # A sweep takes the options of learn that write no file. It has its own seeds, and no comparison.
        swept = not re.search(r" F\b|--plot|--seed|--compare-storm", row[0])
        if command in ("learn", *quoted(row[1])) or (command == "sweep" and swept):
            rows.append(row)
    return rows + (table("commands", command, "Option") if command in ("shield", "sweep") else [])


def test_each_command_heads_a_row():
    listed = [re.match(r"`\[?(\w+)", row[0])[1] for row in table("commands", "Commands", "Command")]
    assert listed == program.list_commands(None)


@pytest.mark.parametrize("command", program.list_commands(None))
def test_the_tables_give_a_command_exactly_its_options(command):
    described = []
    for row in option_rows(command):
        aliases = quoted("".join(re.findall(r"[Aa]lso ((?:`-[\w-]+`(?:, )?)+)", row[-1])))
        names = quoted(row[0])
        long, short = ([name for name in names if name.startswith("--") == kind] for kind in (True, False))
        described += [{name, *short, *aliases} for name in long]
    assert sorted(map(sorted, described)) == sorted(map(sorted, options_of(command)))


def test_the_docs_name_no_option_that_does_not_exist():
    known = {
        name for command in program.list_commands(None) for names in options_of(command) for name in names
    }
    known |= {"--help", "--version", "--nthreads", "--prefer-binary"}  # the last two are Dask's and pip's
    for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        assert set(re.findall(r"(?<![\w-])--[a-z][\w-]*", path.read_text())) <= known, path.name


def members(kind):
    return {name for name in (*vars(kind), *inspect.get_annotations(kind)) if not name.startswith("_")}


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def arguments(call):
    """The names in `f(a, b=None)`."""
    return re.findall(r"[(,] ?(\w+)", call)


def test_each_public_name_has_its_place():
    functions, exceptions = (table("api", "Functions", column) for column in ("Function", "Exception"))
    classes = {name for row in functions for name in re.findall(r"^`(\w+)`$", row[1])}
    classes |= {
        name.split(".")[0] for name in heads(table("api", "Shield and Scheduler", "Member")) if "." in name
    }
    assert sorted([*heads(functions), *heads(exceptions), *classes]) == sorted(prism_safe.__all__)
    adapters = dict(re.findall(r"^### (\w+)(\(.*\))$", page("api"), re.MULTILINE))
    assert {name: arguments(call) for name, call in adapters.items()} == {
        name: parameters(getattr(prism_safe.gym, name)) for name in prism_safe.gym.__all__
    }


def test_the_row_of_a_function_has_exactly_its_arguments():
    keywords = {}
    for call, _, cell in table("api", "Functions", "Function"):
        name = quoted(call)[0]
        # Remarks in brackets name no arguments, and "Those of `solve`" stands for that row's.
        named = quoted(re.sub(r"\(.*?\)", "", cell))
        keywords[name] = [keyword for word in named for keyword in keywords.get(word, [word])]
        assert sorted(arguments(call) + keywords[name]) == sorted(parameters(getattr(prism_safe, name)))


def test_each_field_of_a_result_heads_a_row():
    assert sorted(heads(table("api", "Result", "Field"))) == sorted(members(prism_safe.Result))


@pytest.mark.parametrize("kind", [prism_safe.Shield, prism_safe.Scheduler])
def test_each_method_heads_a_row_with_its_arguments(kind):
    calls = [
        row[0].replace(f"`{kind.__name__}.", "`") for row in table("api", "Shield and Scheduler", "Member")
    ]
    described = {quoted(call)[0]: arguments(call) for call in calls if "." not in quoted(call)[0]}
    methods = members(kind) - set(inspect.get_annotations(kind))
    assert described == {name: parameters(getattr(kind, name)) for name in methods}


def test_the_fields_of_a_shield_are_listed():
    listed = re.search(
        r"A shield has the fields of .*?\): (.*?)\.", section("api", "Shield and Scheduler"), re.DOTALL
    )
    assert sorted(quoted(listed[1])) == sorted(typing.get_type_hints(prism_safe.Shield))
