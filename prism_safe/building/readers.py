"""Which reader takes a model file: one for its extension, or else the one for the PRISM language."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import PurePath

from prism_safe.building.explored import explore
from prism_safe.building.explorer import Explorer
from prism_safe.building.prism.build import build
from prism_safe.building.space import StateSpace
from prism_safe.language.checked_input import CheckedInput, read_input
from prism_safe.language.files import Input, Properties, property_sources, read_sources
from prism_safe.language.semantics.constants import Constants
from prism_safe.language.semantics.program import Program
from prism_safe.language.syntax.source import Source
from prism_safe.storm import worker
from prism_safe.support.limits import Deadline

# By the extension of a file, in lower case: what makes an explorer of the file's text.
READERS: dict[str, Callable[[Source], Explorer]] = {}


def read(
    model: Input,
    props: Input | None,
    properties: Properties,
    constants: Constants,
    max_states: int,
    deadline: Deadline,
) -> tuple[CheckedInput, Callable[[], StateSpace]]:
    """Read a model and its properties. Also return a function that gives the state space.

    A PRISM model is built only by that function, so that a fault in a property shows before the wait.
    """
    worker.start()
    given = property_sources(properties)
    source, props_source = read_sources(model, props, properties)
    if reader := READERS.get(PurePath(source.name).suffix.lower()):
        space = explore(reader(source), max_states, deadline)
        return read_input(space.signature, props_source, given, constants, deadline), lambda: space
    checked = read_input(source, props_source, given, constants, deadline)
    program = checked.signature
    assert isinstance(program, Program)
    return checked, lambda: build(program, max_states, deadline)
