"""One run of a command: its problem, its clock, and how it ended."""

from __future__ import annotations

import importlib
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from prism_safe.cli.inputs import Inputs
from prism_safe.cli.main import report_failure
from prism_safe.cli.outputs import Outputs
from prism_safe.cli.process import BAD_INPUT, INTERRUPTED, REFUTED, STOPPED
from prism_safe.storm import worker
from prism_safe.support.errors import OUT_OF_MEMORY, LimitReached
from prism_safe.support.limits import Deadline

if TYPE_CHECKING:
    from prism_safe.model.problem import Problem

Found = TypeVar("Found")

_CODES = {"infeasible": REFUTED, "refuted": REFUTED, "stopped": STOPPED}


class Job:
    """One run of a command, with the one deadline that all its stages share. Making it starts Storm's process."""

    def __init__(self, inputs: Inputs, outputs: Outputs) -> None:
        worker.start()
        self.inputs, self.outputs = inputs, outputs
        self.deadline = Deadline(inputs.timeout)
        self.problem: Problem | None = None
        self.ending: str | None = None  # the limit or the interrupt that came first
        self.interrupted = False
        self.failure = 0  # the exit code of an error that came after something was found

    @property
    def timeout(self) -> float | None:
        """The seconds that are left of the time limit, or None if there is none."""
        return None if math.isinf(self.deadline.remaining) else self.deadline.remaining

    def load(self, randomized: bool, *, budget: bool = False) -> Problem:
        """Check the outputs, and build and return the problem. Numerical libraries are imported while Storm works."""
        from prism_safe.building.loading import load
        from prism_safe.language.files import property_files, read_sources

        model, props = read_sources(self.inputs.model, self.inputs.props, self.inputs.properties)
        read = [source.name for source in (model, props) if source] + property_files(self.inputs.properties)
        self.outputs.check(read, randomized=randomized, budget=budget)
        importing = threading.Thread(target=_import_quietly)
        importing.start()
        try:
            self.problem = load(model, props, **replace(self.inputs, timeout=self.timeout).options)
        finally:
            importing.join()
        self.outputs.check_problem(self.problem)
        return self.problem

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Let a limit or Ctrl-C end only the block, so that what is known by then can still be reported."""
        try:
            yield
        except LimitReached as limit:
            self.ending = self.ending or str(limit)
        except MemoryError:
            self.ending = self.ending or OUT_OF_MEMORY
        except KeyboardInterrupt:
            self.ending, self.interrupted = self.ending or "interrupted", True

    def found(self, search: Callable[[], Found]) -> Found:
        """Return what a call of `learn`, `solve` or `shield` found, even if Ctrl-C or an error then ended it."""
        try:
            return search()
        except (Exception, KeyboardInterrupt) as error:
            if (result := getattr(error, "result", None)) is None:
                raise
            self.interrupted = isinstance(error, KeyboardInterrupt)
            self.failure = 0 if self.interrupted else report_failure(error)
            self.ending = "interrupted" if self.interrupted else "an error ended the search"
            return result

    def exit_code(self, status: str) -> int:
        """Return the exit code for a status. An interrupt goes before an error, and an error before the status."""
        failure = self.failure or BAD_INPUT * self.outputs.failed
        return INTERRUPTED if self.interrupted else failure or _CODES.get(status, 0)


def refuse_with_nature(problem: Problem, chosen: dict[str, Any], flag: str) -> None:
    """Raise an `Error` that names an option if the model, with the `chosen` tolerance, is more than one MDP."""
    from prism_safe.api.forms import refuse_nature

    refuse_nature(problem.with_tolerance(chosen.get("tolerance")), flag, "leave it out")


def _import_quietly() -> None:
    with suppress(Exception):  # the command imports it again, and then meets the same failure
        importlib.import_module("prism_safe.api.learning")
        importlib.import_module("prism_safe.numerics.kernel").warm_up()
