"""Checks the front end against a corpus of PRISM files with known results.

Usage: python scripts/conformance.py CORPUS [--max-states N] [--time-games]

CORPUS holds dialect/, prism-tests/cases.json and intervals.json, benchmarks/models.csv, formats/cases.json
and problems.json. If it has games/cases.json, that is checked too.
Models with more than --max-states states are parsed but not built. The exit code is 1 if anything is wrong.
--time-games only times the command on each game, as a multiple of the same command without a property, which
starts the program and builds the model.
"""

from __future__ import annotations

import argparse
import csv
import json
import logging
import math
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from prism_safe.building.loading import load
from prism_safe.checking.check import Answer, check
from prism_safe.language.checked_input import declared_names
from prism_safe.language.parsing.parser import parse_model
from prism_safe.language.parsing.property_parser import parse_properties
from prism_safe.language.syntax.properties import Unreadable
from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import Error

# A case has a name, and a function that says what is wrong with it, if anything.
Cases = Iterator[tuple[str, Callable[[], str | None]]]


def dialect(corpus: Path, _: int) -> Cases:
    for path in sorted((corpus / "dialect").glob("*.prism")):
        yield path.name, partial(_expectations, path)


def regression_suite(corpus: Path, _: int) -> Cases:
    return _listed(corpus, "cases.json", 1e-6)


def interval_models(corpus: Path, _: int) -> Cases:
    # Some values have six digits, of which PRISM's value iteration gets five right.
    return _listed(corpus, "intervals.json", 1e-5)


def _listed(corpus: Path, name: str, precision: float) -> Cases:
    for case in json.loads((corpus / "prism-tests" / name).read_text()):
        model = corpus / "prism-tests" / case["model"]
        yield (
            f"{case['model']}: {case['properties']!r}",
            partial(_value, model, case["properties"], case["constants"], case["expected"], precision),
        )


def benchmark_files(corpus: Path, _: int) -> Cases:
    for path in sorted((corpus / "benchmarks").glob("*/*")):
        yield path.name, partial(_parses, path)


def benchmark_sizes(corpus: Path, max_states: int) -> Cases:
    with (corpus / "benchmarks" / "models.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if int(row["states"]) <= max_states]
    for row in rows:
        model = next((corpus / "benchmarks").glob(f"*/{row['model_file']}"))
        yield (
            f"{model.name} {row['model_consts']}",
            partial(_size, model, row["model_consts"], int(row["states"])),
        )


def benchmark_properties(corpus: Path, max_states: int) -> Cases:
    """Each property file on the smallest listed instance of its model."""
    with (corpus / "benchmarks" / "models.csv").open() as table:
        rows = sorted(csv.DictReader(table), key=lambda row: int(row["states"]))
    for path in sorted((corpus / "benchmarks").glob("*/*")):
        row = next((row for row in rows if (path.parent / row["model_file"]).exists()), None)
        if path.suffix in (".pctl", ".prctl", ".props") and row and int(row["states"]) <= max_states:
            model = path.parent / row["model_file"]
            yield f"{path.parent.name}/{path.name}", partial(_runs_whole, model, path, row["model_consts"])


def other_formats(corpus: Path, max_states: int) -> Cases:
    """Each case has a property, or the name of a JANI file's own property and the same as a formula."""
    for case in json.loads((corpus / "formats" / "cases.json").read_text()):
        model, constants = corpus / "formats" / case["model"], case["constants"]
        if case["states"] > max_states:
            continue
        for text in [f'"{case["property"]}"', case["formula"]] if "formula" in case else [case["property"]]:
            yield f"{model.name}: {text}", partial(_value, model, text, constants, case["expected"])
        yield f"{model.name} {constants}", partial(_size, model, constants, case["states"])


def games(corpus: Path, max_states: int) -> Cases:
    for model, case in _game_cases(corpus, max_states):
        yield f"{model.name} {case['constants']}: {case['property']}", partial(_game, model, case)


def _game_cases(corpus: Path, max_states: int) -> list[tuple[Path, dict]]:
    cases = json.loads((corpus / "games" / "cases.json").read_text())
    return [(corpus / "games" / case["model"], case) for case in cases if case["states"] <= max_states]


def _game(model: Path, case: dict) -> str | None:
    text, constants = case["property"], case["constants"]
    complaint = _value(model, text, constants, case["expected"])
    if not complaint and (where := case.get("holds_exactly_where")):
        return _value(model, f"filter(forall, ({text}) <=> ({where}))", constants, True)
    return complaint


def time_games(corpus: Path, max_states: int) -> None:
    """Print the wall and CPU time of each game's case, as multiples of the time without a property."""
    baseline, ratios = cache(_seconds), []
    for model, case in _game_cases(corpus, max_states):
        command = str(model), *(("--const", case["constants"]) if case["constants"] else ())
        base, own = baseline(*command), _seconds(*command, "--prop", case["property"])
        ratios.append((wall := own[0] / base[0], cpu := own[1] / base[1]))
        title = f"{model.name} {case['constants']}: {case['property']}"
        print(f"{own[0]:5.2f} s, {wall:4.1f} times, CPU {cpu:4.1f} times  {title}", flush=True)
    for title, column in zip(("wall", "CPU"), zip(*ratios, strict=True), strict=True):
        print(f"{title}: median {statistics.median(column):.1f} times, worst {max(column):.1f} times")


def _seconds(*arguments: str) -> tuple[float, float]:
    """Return the wall time and the CPU time of `check` with some arguments."""
    environment = os.environ | {"PYTHONPATH": sys.path[0]}
    start, before = time.perf_counter(), os.times()
    command = [sys.executable, "-m", "prism_safe", "check", *arguments]
    subprocess.run(command, env=environment, capture_output=True, check=True)
    after = os.times()
    used = after.children_user + after.children_system - before.children_user - before.children_system
    return time.perf_counter() - start, used


def problems(corpus: Path, max_states: int) -> Cases:
    for problem in json.loads((corpus / "problems.json").read_text()):
        if problem["states"] <= max_states:
            yield problem["name"], partial(_loads, corpus, problem)


def _expectations(path: Path) -> str | None:
    expectations = re.findall(r"// EXPECT: (.*)", path.read_text())
    if not expectations:
        return "it has no EXPECT line"
    if line := re.fullmatch(r"error at line (\d+)", expectations[0]):
        return _refusal(path, line[1])
    parts = (expectation.rpartition(" = ") for expectation in expectations)
    return next(filter(None, (_value(path, text, "", value) for text, _, value in parts)), None)


def _refusal(path: Path, line: str) -> str | None:
    # A reward is looked at only when a property uses it.
    question = "Rmax=? [ C<=1 ]" if "endrewards" in path.read_text() else "true"
    try:
        _answer(path, question, "")
    except Error as error:
        return (
            None
            if str(error).startswith(f"{path}:{line}:")
            else f"refused elsewhere than line {line}: {error}"
        )
    return "it was accepted"


def _answer(model: Path, text: str, constants: str) -> Answer:
    (answer,) = check(model, properties=[text], constants=constants)[1]
    if answer.error:
        raise answer.error
    return answer


def _value(
    model: Path, text: str, constants: str, expected: bool | float | str, precision: float = 1e-6
) -> str | None:
    answer = _answer(model, text, constants)
    if isinstance(expected, bool):
        right = answer.value is expected
    else:
        right = isinstance(answer.value, float) and math.isclose(
            answer.value, float(expected), rel_tol=precision
        )
    return None if right else f"{answer.value} instead of {expected}"


def _parses(path: Path) -> str | None:
    models = [other for other in sorted(path.parent.iterdir()) if other.suffix in (".nm", ".pm", ".prism")]
    if path in models:
        parse_model(Source.read(path))
        return None
    file = parse_properties(Source.read(path), declared_names(parse_model(Source.read(models[0]))))
    values = (getattr(item, "value", None) for item in file.items)
    return next((value.message for value in values if isinstance(value, Unreadable)), None)


def _runs_whole(model: Path, props: Path, constants: str) -> str | None:
    return next((str(item.error) for item in check(model, props, constants=constants)[1] if item.error), None)


def _size(model: Path, constants: str, expected: int) -> str | None:
    summary, _ = check(Source.read(model), constants=constants)
    states = summary and summary.states
    return None if states == expected else f"{states} states instead of {expected}"


def _loads(corpus: Path, problem: dict) -> str | None:
    properties = [problem["safety"], problem["performance"]]
    states = load(
        corpus / problem["model"], properties=properties, constants=problem["constants"]
    ).model.mdp.states
    return None if states == problem["states"] else f"{states} states instead of {problem['states']}"


def _passes(title: str, cases: Cases) -> bool:
    right = total = 0
    for name, case in cases:
        try:
            complaint = case()
        except Error as error:
            complaint = str(error)
        total, right = total + 1, right + (complaint is None)
        if complaint:
            print(f"  WRONG {name}: {complaint}")
    print(f"{title}: {right} of {total} right", flush=True)
    return 0 < right == total


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--max-states", type=int, default=2_000_000)
    parser.add_argument("--time-games", action="store_true")
    arguments = parser.parse_args()
    if not (arguments.corpus / "problems.json").is_file():
        parser.error(f"{arguments.corpus} is not the corpus: it has no problems.json")
    has_games = (arguments.corpus / "games" / "cases.json").is_file()
    if arguments.time_games:
        if not has_games:
            parser.error(f"{arguments.corpus} has no games/cases.json")
        time_games(arguments.corpus, arguments.max_states)
        return 0
    logging.getLogger("prism_safe").setLevel(logging.ERROR)
    groups = (
        dialect,
        regression_suite,
        interval_models,
        benchmark_files,
        benchmark_sizes,
        benchmark_properties,
        other_formats,
        problems,
        *([games] if has_games else []),
    )
    verdicts = [
        _passes(g.__name__.replace("_", " "), g(arguments.corpus, arguments.max_states)) for g in groups
    ]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
