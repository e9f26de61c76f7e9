"""From the arguments of a sweep to its runs."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prism_safe.building.readers import read_texts
from prism_safe.formats.rows import Row
from prism_safe.language.files import property_files, property_sources, read_sources
from prism_safe.language.objectives import objectives
from prism_safe.support.errors import Error
from prism_safe.sweep.cluster import on_cluster
from prism_safe.sweep.processes import in_processes
from prism_safe.sweep.ranges import combinations, seed_list
from prism_safe.sweep.run import Run

# The options that do not go with --solve.
_FOR_LEARN = (
    "confidence",
    "noise",
    "learn_probabilities",
    "seeds",
    "cost_lower",
    "cost_upper",
    "cost_depends_on",
    "max_episodes",
    "method",
    "synthesis",
)


@dataclass(frozen=True)
class Sweep:
    """The runs of a sweep, which have not started yet."""

    runs: list[Run]
    files: list[str]  # the input files, which the output must not overwrite

    def rows(self, jobs: int | None, address: str | None) -> Generator[Row, None, None]:
        """Return a generator of each run's row, in the order in which they end. Closing it ends those under way."""
        if address is not None and jobs is not None:
            raise Error("--jobs is for local processes, and a cluster has its own workers; leave one out")
        if address is not None and "data" in self.runs[0].options:
            raise Error("--data names a file on this machine, which a cluster cannot read; leave out --dask")
        return in_processes(self.runs, jobs) if address is None else on_cluster(self.runs, address)


def plan(
    model: str,
    props: str | None,
    loading: dict[str, Any],
    seeds: str | None,
    solve: bool,
    options: dict[str, Any],
) -> Sweep:
    """Check the arguments, and return a sweep with a run for each combination of constants and each seed.

    `loading` has the arguments of `load`, with ranges as constants. `options` has those of `learn` or `solve`.
    """
    given = options if seeds is None else {**options, "seeds": seeds}
    if solve and (name := next((name for name in _FOR_LEARN if name in given), None)):
        raise Error(f"--{name.replace('_', '-')} is an option of learn; leave it out, or leave out --solve")
    numbers = [None] if solve else seed_list("0" if seeds is None else seeds)
    loading = dict(loading)
    settings = combinations(loading.pop("constants"), len(numbers))
    sources = read_sources(model, props, loading["properties"])
    files = [source.name for source in sources if source] + property_files(loading["properties"])
    if (log := options.get("data")) is not None:
        if not Path(log).is_file():
            raise Error(f"--data {log}: there is no such file; each run reads it anew, so a pipe will not do")
        files.append(log)
    loading["properties"] = property_sources(loading["properties"])  # a run may be on another machine
    runs = [Run(*sources, constants, seed, loading, options) for constants in settings for seed in numbers]
    # A fault that is the same at both ends of the ranges, such as a syntax error, is no matter of one run.
    if (fault := _fault(runs[0])) and fault == _fault(runs[len(runs) // 2]) == _fault(runs[-1]):
        raise Error(fault)
    return Sweep(runs, files)


def _fault(run: Run) -> str | None:
    """Return the error in a run's model or properties that shows without building the model, if there is one."""
    try:
        objectives(read_texts(run.model, run.props, run.loading["properties"], run.constants)[0])
    except Error as error:
        return str(error)
    return None
