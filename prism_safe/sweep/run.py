"""One run of a sweep. It carries the texts of its files, so it can be sent to any machine."""

from __future__ import annotations

import json
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import prism_safe
from prism_safe.formats.results import learn_fields, solve_fields
from prism_safe.formats.rows import Row
from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import OUT_OF_MEMORY, Error, LimitReached
from prism_safe.support.wording import for_shell

_FIELDS = ("status", "lower", "upper", "risk", "true_cost", "episodes", "violations", "deployments", "states")
_ALONE = threading.Lock()  # z3 cannot serve two threads of one process


@dataclass(frozen=True)
class Run:
    """One call of `learn` or `solve`, with one value for each constant."""

    model: Source
    props: Source | None
    constants: dict[str, str]
    seed: int | None  # None for `solve`
    loading: dict[str, Any]  # further arguments of `load`
    options: dict[str, Any]  # further arguments of `learn` or `solve`

    def row(self, **fields: Any) -> Row:
        """Return the run's row of the table. Fields that are not given are None, and unknown ones are dropped."""
        constants = {name: _plain(text) for name, text in self.constants.items()}
        is_random = not self.options.keys().isdisjoint({"confidence", "noise"})
        is_narrowed = not self.options.keys().isdisjoint({"data", "learn_probabilities"})
        names = (
            *_FIELDS,
            "seconds",
            "reason",
            *["estimate"] * is_random,
            *["safety_confidence"] * is_narrowed,
        )
        return {"constants": constants, "seed": self.seed} | {name: fields.get(name) for name in names}

    def failed(self, reason: str) -> Row:
        return self.row(status="failed", reason=reason)


@contextmanager
def muted(logger: str) -> Iterator[None]:
    """Disable the named logger during the block."""
    log = logging.getLogger(logger)
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled


def perform(run: Run) -> Row:
    """Perform a run and return its row. A limit or an error is reported in the row, not raised."""
    with _ALONE, for_shell(), muted("prism_safe"):  # each run would give the same notices
        fields: dict[str, Any] = {}
        start = time.monotonic()
        try:
            problem = prism_safe.load(run.model, run.props, constants=run.constants, **run.loading)
            fields["states"] = problem.model.mdp.states
            fields |= _result(run, problem, time.monotonic() - start)
        except LimitReached as limit:
            fields |= {"status": "stopped", "reason": str(limit)}
        except MemoryError:
            fields |= {"status": "stopped", "reason": OUT_OF_MEMORY}
        except Exception as error:
            return run.failed(str(error) if isinstance(error, Error) else repr(error))
        return run.row(seconds=round(time.monotonic() - start, 3), **fields)


def _result(run: Run, problem: prism_safe.Problem, spent: float) -> dict[str, Any]:
    """Learn or solve, and return the result's fields. `spent` is the seconds that loading took of the time limit."""
    timeout = run.loading.get("timeout") and max(run.loading["timeout"] - spent, 0)
    if run.seed is None:
        return solve_fields(prism_safe.solve(problem, timeout=timeout, **run.options))
    result = prism_safe.learn(problem, seed=run.seed, timeout=timeout, **run.options)
    return learn_fields(result) | {"deployments": len(result.iterations)}


def _plain(text: str) -> object:
    """Return a constant's text as a number or a truth value if it is one, and else unchanged."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    return value if isinstance(value, int | float) and abs(value) < 1e308 else text
