"""A total without an end, `R [ C ]`, as a total up to a goal.

The total is finite only if a run sooner or later earns nothing any more. Mostly it has then reached states from which
nothing can be earned, and those are the goal. But it may also stay for good in a free cycle that it could leave. To
*settle* there is a decision that a scheduler has to remember. So those cycles get a copy, which belongs to the goal
and which no run leaves, and each of their choices gets a twin that leads into the copy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Model
from prism_safe.model.names import UNNAMED, unused
from prism_safe.model.outcomes import Outcomes
from prism_safe.model.problem import Constraint, CostConstraint, Problem, Safety, Specification
from prism_safe.support.arrays import Bools, Ints, offsets_of, spans
from prism_safe.support.errors import Error


def spent_states(mdp: Mdp, earning: Bools) -> Bools:
    """Return the states from which no run can take any of the `earning` choices."""
    return ~mdp.ancestors(np.logical_or.reduceat(earning, mdp.choice_offsets[:-1]))


def with_settling(problem: Problem, earning: Bools) -> Problem:
    """Return the problem in which an episode also ends when a run settles, if there is a cycle in which it could."""
    from prism_safe.numerics.graph import having, make_graph  # these need numba, which `check` does without
    from prism_safe.numerics.reachability import end_component_choices

    mdp, objective = problem.model.mdp, problem.objective
    assert objective is not None and objective.goal is not None
    g = make_graph(mdp, before_goal=~objective.goal)
    staying = end_component_choices(g, ~earning & g.before_goal[g.sources])
    if not staying.any():
        return problem
    if problem.model.opposed is not None:
        state = problem.model.describe(mdp.sources[np.argmax(staying)])
        raise Error(
            f"{objective.text}: in a game, a total without an end is not supported if a run can stay for free where "
            f"more could be earned, as in state {state}; count it up to a goal, or for some steps with C<=k"
        )
    copied = np.flatnonzero(having(g, staying))
    model, states, choices = _with_copies(problem.model, copied, np.flatnonzero(staying))
    settled = np.arange(len(states)) >= mdp.states

    def lifted(constraint: Constraint) -> Any:
        if isinstance(constraint, CostConstraint):
            return replace(constraint, amount_ids=constraint.amount_ids[choices])
        return replace(constraint, monitor=constraint.monitor.at(states))

    event: Safety | None = objective.event and lifted(objective.event)
    objective = replace(objective, goal=objective.goal[states] | settled, event=event, settled=settled)
    return Problem(model, Specification(objective, tuple(map(lifted, problem.constraints))))


def _with_copies(model: Model, copied: Ints, staying: Ints) -> tuple[Model, Ints, Ints]:
    """Return the model with copies of the states `copied` and twins of the choices `staying`.

    Also return the original of each of its states, and of each of its choices.
    """
    mdp, copy_of = model.mdp, np.full(model.mdp.states, -1, np.int32)
    copy_of[copied] = mdp.states + np.arange(len(copied))
    # The model's own choices, then the twins, and then the choices of the copies.
    sources = np.concatenate([mdp.sources, mdp.sources[staying], copy_of[mdp.sources[staying]]])
    order = np.argsort(sources, kind="stable")
    states = np.append(np.arange(mdp.states), copied)
    choices = np.concatenate([np.arange(mdp.choices), staying, staying])[order]
    entries, rows = spans(mdp.entry_offsets, choices)
    leads_to_copy = np.repeat(order >= mdp.choices, np.diff(rows))
    targets = np.where(leads_to_copy, copy_of[mdp.targets[entries]], mdp.targets[entries])
    larger = replace(
        mdp,
        choice_offsets=offsets_of(np.bincount(sources)),
        entry_offsets=rows,
        targets=targets,
        probability_ids=mdp.probability_ids[entries],
    )

    names, actions, twins = list(model.action_names), model.actions[choices], {}
    is_twin = (order >= mdp.choices) & (order < mdp.choices + len(staying))
    for number in np.unique(actions[is_twin]).tolist():
        actions[is_twin & (actions == number)] = len(names)
        names.append(unused(f"{names[number]}_for_good".removeprefix("_"), names))
        twins[names[-1]] = names[number] or UNNAMED
    flag = unused("_settled", model.variables)
    variables = {name: values[states] for name, values in model.variables.items()}
    model = replace(
        model,
        mdp=larger,
        variables={**variables, flag: np.arange(len(states)) >= mdp.states},
        defaults={**model.defaults, flag: False},
        action_names=tuple(names),
        actions=actions,
        twins=twins,
        owners=None if model.owners is None else model.owners[states],
        costs=partial(_at, model.costs, choices),
        where=partial(_at, model.where, states),
        outcomes=partial(_outcomes_at, model.outcomes, choices, rows[:-1] - mdp.entry_offsets[choices]),
    )
    return model, states, choices


def _outcomes_at(outcomes_of: Callable[[], Outcomes], originals: Ints, shifts: Ints) -> Outcomes:
    """Return the outcomes of choices that are copies of `originals`, and whose transitions have moved by `shifts`."""
    offsets, positions, transitions = outcomes_of()
    picks, packed = spans(offsets, originals)
    return Outcomes(packed, positions[picks], transitions[picks] + np.repeat(shifts, np.diff(packed)))


def _at(values_of: Callable[[str], Any], originals: Ints, text: str) -> Any:
    return values_of(text)[originals]
