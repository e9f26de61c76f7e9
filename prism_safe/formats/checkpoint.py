"""The checkpoint: a line that identifies the problem, and then a line for each deployment."""

from __future__ import annotations

import base64
import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from prism_safe.errors import Error
from prism_safe.formats.files import File, as_path, cannot_write, check_outputs, write_atomically
from prism_safe.formats.fingerprint import fingerprint
from prism_safe.formats.records import Records, decode, encode
from prism_safe.formats.results import iteration_object
from prism_safe.learning.journal import Entry, Iteration, Journal
from prism_safe.learning.knowledge import Knowledge
from prism_safe.mdp.rules import Rules
from prism_safe.synthesis.shield import ShieldFacts

_KIND, _VERSION = "prism_safe checkpoint", 1
_UNTOUCHED = "it is left as it is, so give a new file name"
_LOG = logging.getLogger("prism_safe")


def open_journal(path: File, rules: Rules, knowledge: Knowledge) -> Journal:
    """The journal in a checkpoint, which is created if need be. One of another problem is an `Error`."""
    path, problem = as_path(path), fingerprint(rules, knowledge)
    check_outputs([path])
    try:
        if not path.exists() or not path.stat().st_size:
            write_atomically(
                path, [json.dumps({"kind": _KIND, "format": _VERSION, "problem": problem}) + "\n"]
            )
        records = Records(path)
        lines = records.read()
    except OSError as error:
        raise cannot_write(path, error) from None
    _check_header(path, lines[0] if lines else b"", problem)
    entries = _entries(path, lines[1:], knowledge.model.mdp.choices)
    if entries:
        _LOG.warning(
            "resuming from %s, which holds %d deployment%s", path, len(entries), "s" * (len(entries) > 1)
        )
    return Journal(entries, _Saver(path, records, list(entries)), f"the checkpoint {path}")


@dataclass
class _Saver:
    """Appends the entries that are new. A failure does not end the run, whose result may be worth more."""

    path: Path
    records: Records
    saved: list[Entry]

    def __call__(self, entries: Sequence[Entry]) -> None:
        try:
            self._save(entries)
        except KeyboardInterrupt:
            self._save(entries)
            raise

    def _save(self, entries: Sequence[Entry]) -> None:
        news = [
            (n, entry)
            for n, entry in enumerate(entries)
            if n >= len(self.saved) or entry is not self.saved[n]
        ]
        try:
            self.records.append("".join(encode(_record(number, entry)) for number, entry in news))
        except OSError as error:
            _LOG.warning(
                "%s: cannot save the checkpoint (%s); it keeps its %d deployments, and the run goes on",
                self.path,
                error.strerror or error,
                len(self.saved),
            )
        else:
            self.saved = list(entries)


def _check_header(path: Path, line: bytes, problem: dict[str, str]) -> None:
    try:
        header = json.loads(line)
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise Error(f"{path}: this file is no checkpoint; {_UNTOUCHED}")
    if header.get("format") != _VERSION or not isinstance(header.get("problem"), dict):
        raise Error(
            f"{path}: this checkpoint has format {header.get('format')}, not {_VERSION}; {_UNTOUCHED}"
        )
    if other := next((part for part in problem if header["problem"].get(part) != problem[part]), None):
        raise Error(
            f"{path}: this checkpoint is of another problem, which differs in its {other}; {_UNTOUCHED}"
        )


def _record(number: int, entry: Entry) -> dict[str, Any]:
    return {
        "number": number,
        "iteration": iteration_object(entry.iteration) | {"shield": asdict(entry.iteration.shield)},
        "steps": int(entry.steps),
        "finished": bool(entry.finished),
        "choices": base64.b64encode(np.array(entry.choices, "<i4").tobytes()).decode(),
        "costs": base64.b64encode(np.array(entry.costs, "<f8").tobytes()).decode(),
    }


def _entries(path: Path, lines: Sequence[bytes], choices: int) -> list[Entry]:
    entries: list[Entry] = []
    for row, line in enumerate(lines, start=2):
        try:
            record = decode(line)
            if (number := record["number"]) not in range(len(entries) + 1):
                raise ValueError("a deployment is missing")
            entries[number : number + 1] = [
                _entry(record, choices)
            ]  # one that was run again replaces the old one
        except (ValueError, LookupError, TypeError) as error:
            remedy = "delete this line and all after it to resume from the earlier ones"
            raise Error(f"{path}:{row}: the checkpoint is damaged ({error}); {remedy}") from None
    return entries


def _entry(record: dict[str, Any], limit: int) -> Entry:
    choices = np.frombuffer(base64.b64decode(record["choices"]), "<i4")
    costs = np.frombuffer(base64.b64decode(record["costs"]), "<f8")
    if len(choices) != len(costs) or not ((choices >= 0) & (choices < limit)).all():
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
    return Entry(iteration, int(record["steps"]), choices.tolist(), costs.tolist(), bool(record["finished"]))
