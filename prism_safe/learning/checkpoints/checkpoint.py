"""The checkpoint: a line that identifies the problem, and then a line for each deployment."""

from __future__ import annotations

import base64
import itertools
import json
import re
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from prism_safe.certificates.permissive import ShieldFacts
from prism_safe.evidence.batch import Batch
from prism_safe.formats.results import iteration_object
from prism_safe.learning.checkpoints.fingerprint import fingerprint
from prism_safe.learning.checkpoints.journal import Entry, Iteration, Journal, Observed
from prism_safe.learning.checkpoints.records import Records, decode, encode
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.model.mdp import Mdp
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path, cannot_write, check_outputs
from prism_safe.support.wording import notice, option

_KIND, _VERSION = "prism_safe checkpoint", 2
# The header of format 1. That format lacks only `source` and `kept`, so its records are read as they are.
_FORMAT_1 = re.compile(rb'"format":\s*1')
_UNTOUCHED = "it is left as it is, so give a new file name"
# The lists of `Observed`, each with the type in which a record packs it. Only random costs have the last two.
_LISTS = {"choices": "<i4", "costs": "<f8", "counts": "<i8", "squares": "<f8"}
_STEPS = {
    "transitions": "<i8",
    "taken": "<i8",
}  # the lists of an entry's steps, if the probabilities are learned


class Checkpoint(Journal):
    """A journal that is also kept in a file, which is created if need be. Another problem's file is an `Error`."""

    def __init__(
        self, path: File, task: SynthesisTask, estimate: CostEstimate, *, counts_steps: bool = False
    ) -> None:
        self._path, problem = (
            as_path(path),
            fingerprint(task, estimate, counts_steps),
        )
        check_outputs([path])
        try:
            with ExitStack() as on_failure:
                self._records = on_failure.enter_context(closing(Records(self._path)))
                if self._records.is_empty:
                    identity = {"kind": _KIND, "format": _VERSION, "problem": problem}
                    self._records.append(json.dumps(identity) + "\n")
                header, *lines = self._records.read() or [b""]
                _check_header(self._path, header, problem)
                self._saved = _entries(self._path, lines, estimate.model.mdp)
                on_failure.pop_all()
        except OSError as error:
            raise cannot_write(path, error) from None
        super().__init__(list(self._saved), f"the checkpoint {path}")
        self._old_format, self._failing = _FORMAT_1.search(header), False
        if count := len(self.entries):
            notice("resuming from %s, which holds %d deployment%s", path, count, "s" * (count > 1))

    def write(self, number: int, entry: Entry) -> None:
        super().write(number, entry)
        try:
            self._save()
        except KeyboardInterrupt:
            self._save()
            raise

    def close(self) -> None:
        self._records.close()

    def _save(self) -> None:
        """Append what is new. A failure does not end the run, whose result may be worth more."""
        pairs = enumerate(itertools.zip_longest(self.entries, self._saved))
        text = "".join(encode(_record(n, entry, saved)) for n, (entry, saved) in pairs if entry is not saved)
        try:
            if self._old_format:
                self._records.overwrite(self._old_format.end() - 1, b"%d" % _VERSION)
            self._records.append(text)
        except OSError as error:
            if not self._failing:
                notice(
                    "%s: cannot save the checkpoint (%s); it keeps its %d deployments, and the run goes on",
                    self._path,
                    error.strerror or error,
                    len(self._saved),
                )
            self._failing = True
        else:
            self._saved, self._old_format, self._failing = list(self.entries), None, False


def _check_header(path: Path, line: bytes, problem: dict[str, str]) -> None:
    """Raise an `Error` unless a file's first line is that of a checkpoint with the fingerprint `problem`."""
    try:
        header = json.loads(line)
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise Error(f"{path}: this file is no checkpoint; {_UNTOUCHED}")
    if header.get("format") not in (1, _VERSION) or not isinstance(header.get("problem"), dict):
        raise Error(
            f"{path}: this checkpoint has format {header.get('format')}, not 1 or {_VERSION}; {_UNTOUCHED}"
        )
    stored = header["problem"]
    if other := next((part for part in problem | stored if stored.get(part) != problem.get(part)), None):
        other = re.sub(r"--([a-z-]+)", lambda flag: option(flag[1].replace("-", "_")), other)
        raise Error(
            f"{path}: this checkpoint is of another problem, which differs in its {other}; {_UNTOUCHED}"
        )


def _record(number: int, entry: Entry, saved: Entry | None) -> dict[str, Any]:
    """Return the record that saves an entry, of which `saved` is the version on file.

    A deployment is saved again and again as it goes on, each time without the `kept` costs that are on file.
    """
    new, old = entry.observed, saved.observed if saved else Observed()
    kept = len(old.choices) if old.choices == new.choices[: len(old.choices)] and not new.counts else 0
    record = {
        "number": number,
        "source": entry.source,
        "kept": kept,
        "iteration": iteration_object(entry.iteration) | {"shield": asdict(entry.iteration.shield)},
        "steps": int(entry.steps),
        "finished": bool(entry.finished),
        "choices": _packed(new.choices[kept:], "choices"),
        "costs": _packed(new.costs[kept:], "costs"),
    }
    if new.by_outcome:
        record["by_outcome"] = True
    if new.counts:
        record |= {"counts": _packed(new.counts, "counts"), "squares": _packed(new.squares, "squares")}
    if entry.taken:
        record |= {
            name: _packed(numbers.tolist(), name) for name, numbers in zip(_STEPS, entry.taken, strict=True)
        }
    return record


def _packed(numbers: Sequence[float], name: str) -> str:
    return base64.b64encode(np.array(numbers, (_LISTS | _STEPS)[name]).tobytes()).decode()


def _entries(path: Path, lines: Sequence[bytes], mdp: Mdp) -> list[Entry]:
    """Return the entries that a checkpoint's lines hold. A later record of a deployment replaces or extends it."""
    entries: list[Entry] = []
    for row, line in enumerate(lines, start=2):
        try:
            record = decode(line)
            if (number := record["number"]) not in range(len(entries) + 1):
                raise ValueError("a deployment is missing")
            entry = _entry(record, mdp)
            if kept := record.get("kept", 0):
                earlier = entries[number].observed
                if kept != len(earlier.choices):
                    raise ValueError("a part of a deployment is missing")
                earlier.choices.extend(entry.observed.choices)
                earlier.costs.extend(entry.observed.costs)
                entry = replace(entry, observed=earlier)
            entries[number : number + 1] = [entry]
        except (ValueError, LookupError, TypeError) as error:
            remedy = "delete this line and all after it to resume from the earlier ones"
            raise Error(f"{path}:{row}: the checkpoint is damaged ({error}); {remedy}") from None
    return entries


def _entry(record: dict[str, Any], mdp: Mdp) -> Entry:
    """Return the entry of one record, or raise `ValueError`, `LookupError` or `TypeError` if that is malformed."""
    names = list(_LISTS) if "counts" in record else ["choices", "costs"]
    lists = {name: np.frombuffer(base64.b64decode(record[name]), _LISTS[name]).tolist() for name in names}
    observed = Observed(**lists, by_outcome=bool(record.get("by_outcome")))
    items = range(mdp.transitions if observed.by_outcome else mdp.choices)
    if len(set(map(len, lists.values()))) > 1 or not all(item in items for item in observed.choices):
        raise ValueError("its choices are not the model's")
    row = record["iteration"]
    iteration = Iteration(
        float(row["lower"]),
        float(row["upper"]),
        int(row["episodes"]),
        int(row["violations"]),
        float(row["seconds"]),
        ShieldFacts(**row["shield"]),
    )
    entry = Entry(iteration, int(record["steps"]), observed, bool(record["finished"]), record.get("source"))
    return replace(entry, taken=_steps(record, mdp)) if "taken" in record else entry


def _steps(record: dict[str, Any], mdp: Mdp) -> Batch:
    """Return the steps of a record by transition, or raise `ValueError` if they are not the model's."""
    transitions, counts = (
        np.frombuffer(base64.b64decode(record[name]), kind) for name, kind in _STEPS.items()
    )
    if (
        len(transitions) != len(counts)
        or ((transitions < 0) | (transitions >= mdp.transitions) | (counts < 0)).any()
    ):
        raise ValueError("its steps are not the model's")
    return Batch(transitions, counts)
