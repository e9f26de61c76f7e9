"""One run of a command: its problem, its clock, and how it ended."""

from __future__ import annotations

import importlib
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from prism_safe.cli.inputs import Inputs
from prism_safe.cli.main import BAD_INPUT, INTERRUPTED, STOPPED
from prism_safe.cli.outputs import Outputs
from prism_safe.errors import LimitReached
from prism_safe.limits import Deadline
from prism_safe.storm import worker

if TYPE_CHECKING:
    from prism_safe.mdp.problem import Problem

_CODES = {"infeasible": 1, "refuted": 1, "stopped": STOPPED}


class Job:
    def __init__(self, inputs: Inputs, outputs: Outputs) -> None:
        worker.start()
        self.inputs, self.outputs = inputs, outputs
        self.deadline = Deadline(inputs.timeout)
        self.problem: Problem | None = None
        self.ending: str | None = None  # the limit or the interrupt that came first
        self.interrupted = False

    @property
    def timeout(self) -> float | None:
        """What is left of the one time limit."""
        return None if math.isinf(self.deadline.remaining) else self.deadline.remaining

    def load(self, randomized: bool) -> Problem:
        """Check the outputs and build the model. The numerical libraries are imported while Storm works."""
        from prism_safe.language.files import property_files, read_sources
        from prism_safe.loading import load

        model, props = read_sources(self.inputs.model, self.inputs.props, self.inputs.properties)
        read = [source.name for source in (model, props) if source]
        self.outputs.check(read + property_files(self.inputs.properties), randomized)
        importing = threading.Thread(target=_import_quietly)
        importing.start()
        try:
            self.problem = load(model, props, **replace(self.inputs, timeout=self.timeout).options)
        finally:
            importing.join()
        self.outputs.check_plot(self.problem)
        return self.problem

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """A limit or Ctrl-C ends the block, so that what is known by then can still be reported."""
        try:
            yield
        except LimitReached as limit:
            self.ending = self.ending or str(limit)
        except MemoryError:
            self.ending = (
                self.ending or "out of memory; use smaller constants, or give the process more memory"
            )
        except KeyboardInterrupt:
            self.ending, self.interrupted = self.ending or "interrupted", True

    def exit_code(self, status: str) -> int:
        return (
            INTERRUPTED if self.interrupted else BAD_INPUT if self.outputs.failed else _CODES.get(status, 0)
        )


def _import_quietly() -> None:
    with suppress(Exception):  # the command imports it again, and then meets the same failure
        importlib.import_module("prism_safe.api")
        importlib.import_module("prism_safe.mdp.kernel").warm_up()
