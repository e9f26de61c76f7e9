"""Which reader takes a model file: one for its extension, or else the one for the PRISM language."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import PurePath

from prism_safe.building.drn import DrnExplorer
from prism_safe.building.explored import explore, signature_of
from prism_safe.building.explorer import Explorer, Request
from prism_safe.building.jani.explorer import JaniExplorer
from prism_safe.building.prism.build import build
from prism_safe.building.space import DEFAULT_MAX_STATES, StateSpace, state_limit
from prism_safe.language.checked_input import CheckedInput, read_input
from prism_safe.language.files import Input, Properties, property_sources, read_sources
from prism_safe.language.semantics.constants import Constants, split_constants
from prism_safe.language.semantics.program import Program
from prism_safe.language.syntax.source import Source
from prism_safe.storm import worker
from prism_safe.support.limits import NEVER, Deadline

# By the extension of a file, in lower case: what makes an explorer of the file's text.
READERS: dict[str, Callable[[Source, Request], Explorer]] = {".drn": DrnExplorer, ".jani": JaniExplorer}


def read(
    model: Input,
    props: Input | None,
    properties: Properties,
    constants: Constants,
    max_states: int,
    deadline: Deadline,
) -> tuple[CheckedInput, Callable[[], StateSpace]]:
    """Read a model and its properties. Also return a function that gives the state space.

    The model is built only by that function, so that a fault in a property shows before the wait.
    """
    worker.start()
    given = property_sources(properties)
    source, props_source = read_sources(model, props, properties)
    return read_texts(source, props_source, given, constants, max_states, deadline)


def read_texts(
    model: Source,
    props: Source | None,
    properties: Sequence[Source],
    constants: Constants,
    max_states: int = DEFAULT_MAX_STATES,
    deadline: Deadline = NEVER,
) -> tuple[CheckedInput, Callable[[], StateSpace]]:
    """Do what `read` does with texts that are at hand, and start no process."""
    if reader := READERS.get(PurePath(model.name).suffix.lower()):
        explorer = reader(model, Request(split_constants(constants), state_limit(max_states), deadline))
        checked = read_input(signature_of(explorer), props, properties, constants, deadline)
        return checked, lambda: explore(explorer, max_states, deadline)
    checked = read_input(model, props, properties, constants, deadline)
    program = checked.signature
    assert isinstance(program, Program)
    return checked, lambda: build(program, max_states, deadline)
