"""From a checked program to its state space.

Storm finds the states. Its probabilities are doubles, so the transitions between those states are computed
exactly from the program, which also proves that Storm found the right ones. Where it did not, because a
rounded probability or guard misled it, the states are searched for again without it.
"""

from __future__ import annotations

import logging
from contextlib import suppress

from prism_safe.building.prism.assembly import BLOCK, Assembler, WrongStates, search
from prism_safe.building.prism.expansion import Expander
from prism_safe.building.prism.initial import initial_states
from prism_safe.building.prism.owners import owners_of
from prism_safe.building.prism.space import ProgramSpace
from prism_safe.building.space import DEFAULT_MAX_STATES, StateSpace, state_limit, too_many_states
from prism_safe.language.for_storm.normalised import Unwieldy, normalise, storm_name
from prism_safe.language.memory import uncollected
from prism_safe.language.semantics.program import Program
from prism_safe.storm import worker
from prism_safe.support.arrays import Ints
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.support.wording import notice

_LOG = logging.getLogger("prism_safe")


@uncollected()
def build(program: Program, max_states: int = DEFAULT_MAX_STATES, deadline: Deadline = NEVER) -> StateSpace:
    """Return the reachable states with their exact transitions. Raise an `Error` for a fault in any of them."""
    max_states = state_limit(max_states)
    expander, initial = Expander(program, deadline), initial_states(program)
    starts = expander.packing.pack(initial.table, len(initial))
    if len(initial) == 1 and program.variables:
        with suppress(WrongStates, Unwieldy):
            start = [int(column[0]) for column in initial.table.values()]
            keys = _explore(expander, start, max_states, deadline)
            if (keys[:, :1] == starts).all():
                return _assemble(expander, keys, 1, deadline)
        _LOG.debug("Storm's states are not those of the exact model; searching again")
        expander = Expander(program, deadline)
    return _assemble(expander, search(expander, starts, max_states, deadline), len(initial), deadline)


def _explore(expander: Expander, start: list[int], max_states: int, deadline: Deadline) -> Ints:
    """Return the keys of the states that Storm reaches from the values `start`, in Storm's order."""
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
    """Return the state space on these keys, of which the first `initials` are initial, and give its notices."""
    assembler = Assembler(expander, keys, initials)
    mdp, actions, deadlocks = assembler.assemble(deadline)
    program = expander.program
    space = ProgramSpace(
        signature=program,
        variables=assembler.table,
        labels={"deadlock": deadlocks},
        mdp=mdp,
        action_names=program.actions,
        actions=actions,
        initials=initials,
        players=program.players,
        owners=owners_of(program, mdp, actions, assembler.table, deadline) if program.players else None,
    )
    if at := program.observables_at:
        notice(f"{at}: observables are ignored, since this is no POMDP; schedulers see the whole state")
    if normalised := expander.distributions.notice():
        notice(normalised)
    space.notice_deadlocks()
    return space
