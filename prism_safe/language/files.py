"""Finds and reads the texts that a user names."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from prism_safe.errors import Error
from prism_safe.language.source import Source, listing, suggestion
from prism_safe.resources import bundled_models

Input = str | os.PathLike[str] | Source


def read_sources(
    model: Input, props: Input | None = None, properties: Sequence[str] | str | None = None
) -> tuple[Source, Source | None]:
    """The model's text and the property file's, which can be pickled and loaded elsewhere.

    Without `props` and `properties`, the property file is the `.props` file beside the model, if any.
    """
    if not isinstance(model, Source):
        path = _find(model, bundled_models())
        if props is None and not properties and os.path.isfile(beside := path.with_suffix(".props")):  # noqa: PTH113
            props = beside
        model = Source.read(path)
    if props is not None and not isinstance(props, Source):
        bundled = {f"{path.stem}.props": path.with_suffix(".props") for path in bundled_models().values()}
        props = Source.read(_find(props, bundled))
    return model, props


def property_sources(properties: Sequence[str] | str | None) -> list[Source]:
    """The texts of `--prop`, named for messages."""
    texts = [properties] if isinstance(properties, str) else properties or []
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise Error(f"properties must be a list of texts such as 'P<=0.1 [ F \"bad\" ]', not {properties!r}")
    names = ["--prop"] if len(texts) == 1 else [f"--prop {number + 1}" for number in range(len(texts))]
    return [Source(name, text) for name, text in zip(names, texts, strict=True)]


def _find(given: object, bundled: dict[str, Path]) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise Error(f"expected the path of a file, not {given!r}")
    name = os.fspath(given)
    path = Path(name)
    # These functions of os.path never raise, not even for a name that is too long.
    exists, folder = os.path.exists(name), os.path.isdir(name)  # noqa: PTH110, PTH112
    if exists and not folder:
        return path
    for file_name, bundled_path in bundled.items():
        if name in (file_name, bundled_path.stem):
            logging.getLogger("prism_safe").warning(
                f"there is no file {name} here; using the bundled {file_name}"
            )
            return bundled_path
    if folder:
        raise Error(f"{name}: this is a folder; name a file in it")
    if "[" in name or "\n" in name:
        raise Error(f"{name[:80]!r}: no such file; give a path here, and the text of a property with --prop")
    try:
        neighbours = [
            str(other) for other in path.parent.iterdir() if other.suffix in (path.suffix, ".prism", ".nm")
        ]
    except (OSError, ValueError):
        neighbours = []
    close = suggestion(path.name, [Path(other).name for other in neighbours] + list(bundled), "")
    raise Error(
        f"{name}: no such file; {close or f'check the path, or use a bundled one: {listing(bundled)}'}"
    )
