"""The progress bar, on terminals only."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from prism_safe.support.wording import Waiting

if TYPE_CHECKING:
    from rich.progress import Progress


class Bar:
    """A progress bar with a line of text. Without a terminal it shows nothing."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self.text: Callable[[], str] | None = None

    def say(self, text: str, share: float | None = None) -> None:
        """Show a text, with the bar filled to `share`, or pulsing if that is None."""
        if self._progress is not None:
            task = self._progress.task_ids[0]
            self._progress.update(task, description=text, total=share and 1, completed=share)

    def follow(self, text: Callable[[], str]) -> None:
        """Show what a function returns whenever the bar is drawn."""
        self.text = text


@contextmanager
def progress_bar(text: str) -> Iterator[Bar]:
    """Show a bar on stderr during the block, at first with `text`."""
    if not sys.stderr.isatty():
        yield Bar(None)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, ProgressColumn, Task, TimeElapsedColumn
    from rich.text import Text

    class Activity(ProgressColumn):
        def render(self, task: Task) -> Text:
            return Text(Waiting.reason or (bar.text() if bar.text else task.description), no_wrap=True)

    columns = BarColumn(24), TimeElapsedColumn(), Activity()
    terminal = sys.stderr
    notices = [h for h in logging.getLogger("prism_safe").handlers if isinstance(h, logging.StreamHandler)]
    progress = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar = Bar(progress)
    with progress:
        progress.add_task(text, total=None)
        for handler in notices:  # rich has put a stream there that prints above the bar
            handler.setStream(sys.stderr)
        try:
            yield bar
        finally:
            for handler in notices:
                handler.setStream(terminal)
