"""Finds and reads the texts that a user names."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import Error
from prism_safe.support.resources import bundled_models
from prism_safe.support.wording import listing, notice, option, suggestion

Input = str | os.PathLike[str] | Source
Properties = Sequence[Input] | str | None
_PROPERTY_FILE = re.compile(r"[^\[\"\n]*\.(props?|pctl|prctl|csl|txt)|[\w./~-]*/[\w.-]*\.[A-Za-z]+")
_POSITIONS = re.compile(r"\s*[0-9]{1,9}(\s*,\s*[0-9]{1,9})*\s*")
_TITLE = re.compile(r'\s*"[^"]*"\s*')
_NO_MODELS = {".props": "properties", ".pctl": "properties", ".json": "JSON"}
_EXPLICIT_SUFFIXES = (".tra", ".sta", ".lab", ".srew", ".trew", ".rew")
# The formats that a reader takes, by their extension. Such a file is no property file.
_READ_FORMATS = {".drn": "DRN", ".jani": "JANI"}
_OTHER_FORMATS = {
    **{suffix: f"PRISM's explicit format ({suffix})" for suffix in _EXPLICIT_SUFFIXES},
    ".umb": "the Unified Markov Binary format (UMB)",
    ".modest": "the Modest language",
}
_END_OF_MODULE = re.compile(r"^[ \t]*endmodule\b", re.MULTILINE)


def read_sources(
    model: Input, props: Input | None = None, properties: Properties = None
) -> tuple[Source, Source | None]:
    """Return the texts of the model and of the property file, which can be pickled and loaded elsewhere.

    Without `props`, the property file is the `.props` file beside the model, if there is one and
    `properties` is empty or picks from it.
    """
    if not isinstance(model, Source):
        path = _find(model, bundled_models())
        texts = [item.text if isinstance(item, Source) else str(item) for item in _listed(properties)]
        needed = not texts or any(_POSITIONS.fullmatch(text) or _TITLE.fullmatch(text) for text in texts)
        if props is None and needed and os.path.isfile(beside := path.with_suffix(".props")):  # noqa: PTH113
            props = beside
        model = _read(path)
        if path.suffix in _NO_MODELS and "endmodule" not in model.text:
            order = "verify FILE.json MODEL [PROPS]" if path.suffix == ".json" else "MODEL [PROPS]"
            raise Error(f"{path}: this file has {_NO_MODELS[path.suffix]}, not a model; the order is {order}")
    if props is not None and not isinstance(props, Source):
        if isinstance(props, Mapping | list | tuple):
            keyword = "constants" if isinstance(props, Mapping) else "properties"
            raise Error(f"the second argument is the path of a property file; write {keyword}={props!r}")
        props = _read_properties(props)
    return model, props


def property_sources(properties: Properties) -> list[Source]:
    """Return the texts of `--prop`, named for messages. A path among them stands for the text of its file."""
    items = _listed(properties)
    sources = []
    for number, item in enumerate(items, 1):
        if isinstance(item, Source):
            sources.append(item)
        elif property_files([item]):
            sources.append(_read_properties(item))
        else:
            name = option("properties") + f" {number}" * (len(items) > 1)
            sources.append(Source(name, str(item)))
    return sources


def property_files(properties: Properties) -> list[str]:
    """Return the values of `--prop` that are paths."""
    return [
        os.fspath(item)
        for item in _listed(properties)
        if isinstance(item, os.PathLike) or (isinstance(item, str) and _is_path(item))
    ]


def positions(source: Source) -> list[int]:
    """Return the positions that a text such as `--prop 2,3` picks from the property file; none for other texts."""
    picks = source.name.partition(" ")[0] == option("properties") and _POSITIONS.fullmatch(source.text)
    return [int(word) for word in source.text.split(",")] if picks else []


def _listed(properties: Properties) -> Sequence[Input]:
    items = [properties] if isinstance(properties, str) else properties or []
    if not isinstance(items, Sequence) or not all(isinstance(i, str | os.PathLike | Source) for i in items):
        raise Error(f"properties must be a list of texts such as 'P<=0.1 [ F \"bad\" ]', not {properties!r}")
    return items


def _is_path(text: str) -> bool:
    is_file = os.path.exists(text) and not os.path.isdir(text)  # noqa: PTH110, PTH112
    return bool(_PROPERTY_FILE.fullmatch(text)) or (is_file and not _POSITIONS.fullmatch(text))


def _read_properties(path: str | os.PathLike[str]) -> Source:
    bundled = {f"{model.stem}.props": model.with_suffix(".props") for model in bundled_models().values()}
    source = _read(_find(path, bundled))
    if (known := _READ_FORMATS.get(Path(source.name).suffix.lower())) or _END_OF_MODULE.search(source.text):
        model = f"a {known} model" if known else "a model"
        raise Error(f"{source.name}: this file has {model}, not properties; the order is MODEL [PROPS]")
    return source


def _read(path: Path) -> Source:
    """Read a file, unless its name says that it has another format and its text does not show otherwise."""
    if (other := _OTHER_FORMATS.get(path.suffix.lower())) is None:
        return Source.read(path)
    with suppress(Error):
        if "endmodule" in (source := Source.read(path)).text:
            return source
    raise Error(f"{path}: {other} is not read; give the model in the PRISM language, JANI or DRN")


def _find(given: object, bundled: dict[str, Path]) -> Path:
    """Return the path of the file or bundled model that the user means, or raise an error that guesses the mistake."""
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
            notice(f"there is no file {name} here; using the bundled {file_name}")
            return bundled_path
    if folder:
        raise Error(f"{name}: this is a folder; name a file in it")
    if "endmodule" in name:
        raise Error("this is the text of a model; save it in a file, and give that file's path")
    if re.fullmatch(r"\w+=[^/\[]*|[\d.]+", name):
        example = option("constants", "N=4,p=0.1")
        raise Error(f"{name}: no such file; constants are given as {example}, without spaces")
    if "[" in name or "\n" in name:
        remedy = f"give a path here, and a property's text with {option('properties')}"
        raise Error(f"{name[:80]!r}: no such file; {remedy}")
    neighbours = []
    with suppress(OSError, ValueError):
        neighbours = [file for file in path.parent.iterdir() if file.suffix in (path.suffix, ".prism", ".nm")]
    for other in neighbours:
        if other.stem == path.name:
            raise Error(f"{name}: no such file; did you mean '{other.name}'?")
    known = [other.name for other in neighbours] + list(bundled)
    remedy = suggestion(path.name, known, f"check the path, or use a bundled one: {listing(bundled)}")
    raise Error(f"{name}: no such file; {remedy}")
