"""Shows that reading a model takes time in proportion to its size.

Usage: python scripts/parsing_speed.py MODEL [--const N=5]

The model is parsed, checked and normalised as it is, and again with each command written ten times.
"""

from __future__ import annotations

import argparse
import re
import sys
import timeit
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from prism_safe.errors import Error
from prism_safe.language.normalised import normalise
from prism_safe.language.source import Source
from prism_safe.language.specification import read_specification

_COMMAND = re.compile(r"\[\s*\w*\s*\][^;]*->[^;]*;")


def seconds(text: str, constants: str) -> float:
    """The least of three runs, with the garbage collector on as it is in real use."""

    def read() -> None:
        program = read_specification(Source("model", text), None, [], constants).program
        normalise(program, [variable.initial for variable in program.variables])

    return min(timeit.repeat(read, setup="gc.enable()", repeat=3, number=1))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model", type=Path)
    parser.add_argument("--const", default="")
    arguments = parser.parse_args()
    try:
        small = re.sub(r"//.*", "", Source.read(arguments.model).text)
        large = _COMMAND.sub(lambda command: "\n".join([command[0]] * 10), small)
        short, long = seconds(small, arguments.const), seconds(large, arguments.const)
    except Error as error:
        parser.error(str(error))
    print(f"{len(small):>10,} characters {short:7.2f} s")
    print(f"{len(large):>10,} characters {long:7.2f} s")
    print(f"{len(large) / len(small):.1f} times the size takes {long / short:.1f} times as long")


if __name__ == "__main__":
    main()
