"""The files that a command was asked to write."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from prism_safe.support.errors import OUT_OF_MEMORY, Error
from prism_safe.support.files import File, check_outputs
from prism_safe.support.wording import notice

if TYPE_CHECKING:
    from prism_safe.api.results import Result
    from prism_safe.api.schedulers import Scheduler, Shield
    from prism_safe.model.problem import Problem


@dataclass
class Outputs:
    """The paths to which a command writes. `failed` says that one of the files could not be written."""

    schedulers: Sequence[str] = ()
    shields: Sequence[str] = ()
    report: str | None = None
    plot: str | None = None
    checkpoint: str | None = None
    counts: str | None = None  # the file of --export-data
    log: str | None = None  # the file of --data, which no output may overwrite
    failed: bool = False

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> Outputs:
        """Return the outputs that the options name, and remove those options.

        The checkpoint and the counts stay among them, since `learn` writes those itself.
        """
        exports = options.pop("export_scheduler", ()), options.pop("export_shield", ())
        checkpoint, counts, log = map(options.get, ("checkpoint", "export_data", "data"))
        return cls(*exports, options.pop("report"), options.pop("plot"), checkpoint, counts, log)

    def check(self, inputs: Sequence[str], **kind: bool) -> None:
        """Refuse outputs that cannot be written or would overwrite one of the `inputs`. `kind` goes to `files_of`."""
        from prism_safe.formats.exports import files_of

        if self.report is not None and not self.report.lower().endswith((".html", ".htm")):
            raise Error(f"--report {self.report}: the report is a web page; give a name that ends in .html")
        if self.plot is not None and self.report is None:
            raise Error("--plot chooses the map in the report; add --report FILE.html")
        files: list[File] = [path for path in (self.report, self.checkpoint, self.counts) if path is not None]
        for paths, is_shield in (self.schedulers, False), (self.shields, True):
            files += [file for path in paths for file in files_of(path, is_shield=is_shield, **kind)]
        check_outputs(files, inputs if self.log is None else [*inputs, self.log])

    def check_problem(self, problem: Problem) -> None:
        """Refuse the outputs that do not suit the model, before any work is spent on it."""
        from prism_safe.formats.exports import check_model

        for path in (*self.schedulers, *self.shields):
            check_model(path, problem.model)
        if self.plot is not None:
            from prism_safe.report.grid import chosen_axes

            chosen_axes(problem, self.plot)

    def write(self, found: Result | Shield | None) -> None:
        """Write the exports and the report. A failure is shown, and costs neither the other files nor the result."""
        from prism_safe.api.results import Result

        scheduler, shield = (found.scheduler, found.shield) if isinstance(found, Result) else (None, found)
        self._export(self.schedulers, scheduler, "scheduler")
        self._export(self.shields, shield, "shield")
        if self.report is not None and found:
            with self._attempt(self.report):
                found.report(self.report, self.plot)
        elif self.report is not None:
            notice("there is nothing to report, so %s is not written", self.report)

    def _export(self, paths: Sequence[str], found: Scheduler | Shield | None, kind: str) -> None:
        for path in paths:
            if found is None:
                notice("there is no %s, so %s is not written", kind, path)
                continue
            with self._attempt(path):
                found.save(path)

    @contextmanager
    def _attempt(self, path: str) -> Iterator[None]:
        try:
            yield
        except (Error, MemoryError) as error:
            self.failed = True
            message = str(error) if isinstance(error, Error) else f"{path} is not written: {OUT_OF_MEMORY}"
            click.echo(message, err=True)
