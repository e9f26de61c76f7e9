"""The README and the tutorial do what they say."""

import re
import shlex

import pytest

from tests.surface import ROOT, cli
from tests.test_reference_docs import blocks


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for extension in ("prism", "props"):
        (tmp_path / f"courier.{extension}").write_text(blocks("tutorial", extension)[0])
    outputs = [cli(*shlex.split(line)[1:]) for line in "".join(blocks("tutorial", "sh")).splitlines()]
    assert [ended.code for ended in outputs] == [0, 0, 0, 0]
    assert outputs[0].out.endswith(f"=  {1 - 0.92**3:.8g}\n")
    exec("".join(blocks("tutorial", "python")), {})  # it asserts its own results


def test_the_examples_of_problems_run(monkeypatch):
    monkeypatch.chdir(ROOT / "tests" / "data" / "objectives")
    outputs = [cli(*shlex.split(line)[1:]) for line in "".join(blocks("problems", "sh")).splitlines()]
    assert [ended.out.count("Optimal: ") for ended in outputs] == [1, 1, 1]


def test_the_examples_of_shields_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    lines = "".join(blocks("shields", "sh")).replace("janitor", "ladder").splitlines()
    assert [cli(*shlex.split(line)[1:]).code for line in lines] == [0, 0, 0, 0]
    exec("".join(blocks("shields", "python")), {})  # it asserts its own results


def test_the_example_of_unknown_probabilities_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("rivers.prism", "rivers.props", "log.csv"):
        (tmp_path / name).write_text(blocks("uncertainty", name.split(".")[1])[0])
    lines = "".join(blocks("uncertainty", "sh")).splitlines()
    alone, logged, *others = (cli(*shlex.split(line)[1:], "--json") for line in lines)
    # Once she is wet she wades on, so her way takes longest if falls are as rare as they can be.
    once, twice = 1 + 0.99 * 16 + 0.01 * 2, 1 + 0.99 * (1 + 0.99 * 8 + 0.01) + 0.01 * 2
    assert [ended.json["upper"] for ended in (alone, logged)] == pytest.approx([once, twice])
    assert [ended.code for ended in others] == [0, 0]


def test_the_examples_of_games_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = "".join(blocks("games", "sh")).replace(
        "janitor_game.prism", "janitor_game.prism --const N=3,PACE=0.01"
    )
    assert [cli(*shlex.split(line)[1:]).code for line in lines.splitlines()] == [0, 0, 0]
    exec("".join(blocks("games", "python")), {})  # it asserts its own result


def test_the_readme_makes_a_shielded_environment():
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names := {})
    assert names["env"].reset(seed=0)[1]["budget"] == 0.1


def test_the_readme_shows_the_real_verdict():
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1].splitlines()
    printed = cli("janitor.prism").out.splitlines()
    assert shown[:5] == printed[:5]
    # The numbers depend on the last bits of the platform's arithmetic, but the words and the optimum do not.
    verdicts = [re.sub(r"\d[\d.,]*", "N", "\n".join(lines[-3:])) for lines in (shown, printed)]
    assert verdicts[0] == verdicts[1]
    assert "costs 76.6" in shown[-3] and "costs 76.6" in printed[-3]


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\(([\w/.]*)#?([\w-]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            text = linked.read_text() if anchor else ""
            headings = [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-")
                for h in re.findall(r"^#+ (.*)", text, re.M)
            ]
            assert not anchor or anchor in headings, (page.name, target, anchor)
