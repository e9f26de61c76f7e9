"""Small problems with answers that can be worked out by hand, and ways to run the command line."""

import functools
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import prism_safe
from prism_safe.cli.main import main
from prism_safe.language.syntax.source import Source

ROOT = Path(__file__).resolve().parents[1]
TRAPS = ROOT / "tests" / "data" / "traps"
FAULTS = ROOT / "tests" / "data" / "faults"
CONFLICT, LADDER, JANITOR = (ROOT / "models" / f"{name}.prism" for name in ("conflict", "ladder", "janitor"))
COST = 'R{"cost"}min=? [ F "goal" ]'
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "TERM": "xterm"}


def at_most(bound):
    return f'P<={bound} [ F "bad" ]'


def model_path(name):
    return {"conflict": CONFLICT, "ladder": LADDER}.get(name, TRAPS / f"{name}.prism")


@functools.cache
def trap(name, safety, objective=COST):
    """`safety` is a property, or a bound on the probability of "bad"."""
    safety = safety if isinstance(safety, str) else at_most(safety)
    return prism_safe.load(model_path(name), properties=[safety, objective] if objective else [safety])


def trap_arguments(name, bound):
    return model_path(name), "--prop", at_most(bound), "--prop", COST


def from_text(text, *properties):
    return prism_safe.load(Source("test.prism", text), properties=properties)


def entries_of(holder, folder):
    """The entries of a scheduler's or a shield's .json file, and that file."""
    holder.save(path := folder / "exported.json")
    return json.loads(path.read_text()), path


@dataclass(frozen=True)
class Ended:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def cli(*arguments):
    """Run the command line in this process."""
    out, err = StringIO(), StringIO()
    try:
        with redirect_stdout(out), redirect_stderr(err):
            main(list(map(str, arguments)))
    except SystemExit as end:
        return Ended(end.code, out.getvalue(), err.getvalue())


def python(*arguments, **options):
    """Start Python in a new process that can import the package."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=ENVIRONMENT, **options)


def finish(process):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    return Ended(process.returncode, out, err)
