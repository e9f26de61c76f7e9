"""The progress bar, on terminals only."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from prism_safe.numerics.tolerances import DEFAULT_GAP, LEAST_GAP
from prism_safe.support.wording import Waiting

if TYPE_CHECKING:
    from rich.progress import Progress

    from prism_safe.learning.checkpoints.journal import Iteration


class Bar:
    """A progress bar with a line of text. Without a terminal it shows nothing."""

    def __init__(self, progress: Progress | None, gap: float) -> None:
        self._progress = progress
        self._gap = max(gap, LEAST_GAP)
        self._deployments = 0

    def say(self, text: str, share: float | None = None) -> None:
        """Show a text, with the bar filled to `share`, or pulsing if that is None."""
        if self._progress is not None:
            task = self._progress.task_ids[0]
            self._progress.update(task, description=text, total=share and 1, completed=share)

    def deployed(self, row: Iteration) -> None:
        """Show the bounds after a deployment. The bar fills as the gap closes, on a logarithmic scale."""
        self._deployments += 1
        size = max(abs(row.lower), abs(row.upper))
        gap = 1 if math.isinf(size) else min(1, max((row.upper - row.lower) / (size or 1), self._gap))
        share = math.log(gap) / math.log(self._gap) if self._gap < 1 else 1
        self.say(f"deployment {self._deployments}: {row.lower:.6g} to {row.upper:.6g}", max(share, 0.01))


@contextmanager
def progress_bar(text: str, gap: float | None = None) -> Iterator[Bar]:
    """Show a bar on stderr during the block, at first with `text`. It is full when the bounds are within `gap`."""
    gap = DEFAULT_GAP if gap is None else gap
    if not sys.stderr.isatty():
        yield Bar(None, gap)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, ProgressColumn, Task, TimeElapsedColumn
    from rich.text import Text

    class Activity(ProgressColumn):
        def render(self, task: Task) -> Text:
            return Text(Waiting.reason or task.description, no_wrap=True)

    columns = BarColumn(24), TimeElapsedColumn(), Activity()
    terminal = sys.stderr
    notices = [h for h in logging.getLogger("prism_safe").handlers if isinstance(h, logging.StreamHandler)]
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        progress.add_task(text, total=None)
        for handler in notices:  # rich has put a stream there that prints above the bar
            handler.setStream(sys.stderr)
        try:
            yield Bar(progress, gap)
        finally:
            for handler in notices:
                handler.setStream(terminal)
