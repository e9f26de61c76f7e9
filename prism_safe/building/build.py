"""From a checked program to its state space.

Storm finds the states. Its probabilities are doubles, so the transitions between those states are computed
exactly from the program, which also proves that Storm found the right ones. Where it did not, because a
rounded probability or guard misled it, the states are searched for again without it.
"""

from __future__ import annotations

import logging
from contextlib import suppress

import numpy as np

from prism_safe.building.assembly import BLOCK, Assembler, WrongStates, search, too_many_states
from prism_safe.building.expansion import Expander
from prism_safe.building.initial import initial_states
from prism_safe.building.space import StateSpace
from prism_safe.language.for_storm.normalised import Unwieldy, normalise, storm_name
from prism_safe.language.memory import uncollected
from prism_safe.language.semantics.program import Program
from prism_safe.storm import worker
from prism_safe.support.arrays import Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.support.wording import notice

DEFAULT_MAX_STATES = 5_000_000
_MOST_STATES = 2**31 - 2  # targets are 32-bit integers
_LOG = logging.getLogger("prism_safe")


@uncollected()
def build(program: Program, max_states: int = DEFAULT_MAX_STATES, deadline: Deadline = NEVER) -> StateSpace:
    """The reachable states with their exact transitions. Raises an `Error` for a fault in any of them."""
    if isinstance(max_states, bool) or not isinstance(max_states, int | np.integer) or max_states < 1:
        raise Error(f"the limit on states must be a positive integer, not {max_states!r}")
    max_states = min(int(max_states), _MOST_STATES)
    expander, initial = Expander(program, deadline), initial_states(program)
    starts = expander.packing.pack(initial.table, len(initial))
    if len(initial) == 1 and program.variables:
        with suppress(WrongStates, Unwieldy):
            keys = _explore(
                expander, [int(column[0]) for column in initial.table.values()], max_states, deadline
            )
            if (keys[:, :1] == starts).all():
                return _assemble(expander, keys, 1, deadline)
        _LOG.debug("Storm's states are not those of the exact model; searching again")
        expander = Expander(program, deadline)
    return _assemble(expander, search(expander, starts, max_states, deadline), len(initial), deadline)


def _explore(expander: Expander, start: list[int], max_states: int, deadline: Deadline) -> Ints:
    program = expander.program
    booleans = {storm_name(index): item.type == "bool" for index, item in enumerate(program.variables)}
    columns, complete = worker.call(
        "prism_safe.storm.explorer:explore",
        normalise(program, start, deadline),
        booleans,
        max_states,
        deadline=deadline,
    )
    keys = expander.packing.pack(dict(zip(expander.packing.variables, columns, strict=True)), len(columns[0]))
    if complete and keys.shape[1] <= max_states:
        return keys
    # A fault near the start, or a misreading there, says more than the limit that it led to.
    prefix = keys[:, : 64 * BLOCK]
    for _ in Assembler(expander, prefix, 1).blocks(min(BLOCK, prefix.shape[1] // 1000), deadline):
        pass
    raise too_many_states(program.name, max_states)


def _assemble(expander: Expander, keys: Ints, initials: int, deadline: Deadline) -> StateSpace:
    assembler = Assembler(expander, keys, initials)
    built = assembler.assemble(deadline)
    space = StateSpace(expander.program, assembler.table, initials, built.mdp, built.actions, built.deadlocks)
    _notify(space, expander.distributions.notice())
    return space


def _notify(space: StateSpace, normalised: str | None) -> None:
    name = space.program.name
    if at := space.program.observables_at:
        notice(f"{at}: observables are ignored, since this is no POMDP; schedulers see the whole state")
    if normalised:
        notice(normalised)
    if count := int(space.deadlocks.sum()):
        example = space.states().describe(int(np.argmax(space.deadlocks)))
        states = (
            f"1 deadlock state, {example}" if count == 1 else f"{count:,} deadlock states, such as {example}"
        )
        notice(f"{name}: added a self-loop to {states}")
