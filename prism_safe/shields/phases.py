"""What a run remembers, worked out from the properties alone.

The product has the same rules. They are stated again on purpose: `verify` is to share no code with it.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from prism_safe.model.problem import Problem
from prism_safe.support.arrays import Bools, Ints

START = 0
VIOLATED = 1  # only cost is left to decide
ARRIVED = 2  # only risk is left to decide
RELEASED = 3  # the safety property can no longer be violated; only cost is left
OVER = 4  # nothing is left to decide, so no table has an entry for it

_MOST_STEPS = 2**31 - 1


def _following(phase: int, hazard: bool, released: bool, goal: bool) -> int:
    if phase == START and not goal:
        return VIOLATED if hazard else RELEASED if released else START
    if phase in (START, ARRIVED):
        return OVER if hazard or released else ARRIVED
    return OVER if goal else phase


_FOLLOWING = np.reshape(
    list(itertools.starmap(_following, itertools.product(range(5), *[(False, True)] * 3))), (5, 8)
)


def at_risk(phase: Any) -> Any:
    """Whether the safety property is still open."""
    return (phase == START) | (phase == ARRIVED)


def before_goal(problem: Problem, phase: Any) -> Any:
    """Whether the goal is still to be reached."""
    return (phase != ARRIVED) & (phase != OVER) & (problem.objective is not None)


def last_step(problem: Problem) -> int:
    """Where the step count stops. Without a step bound it stays 0."""
    return min(max(problem.safety.steps or 0, 0), _MOST_STEPS)


def step_name(problem: Problem) -> str | None:
    """The name of the step count beside the variables; None without a step bound."""
    return None if problem.safety.steps is None else unused("_steps", problem.model.variables)


def unused(name: str, taken: Any) -> str:
    """The name, with as many underscores before it as set it apart from the user's names."""
    return unused(f"_{name}", taken) if name in taken else name


def enter(problem: Problem, phase: Any, step: Any, state: Any) -> tuple[Any, Any, Any]:
    """The phase and the step count on entering a state, and whether that violates the safety property.

    It takes numbers or arrays. A run enters the initial state from `START` and step -1.
    """
    safety, step = problem.safety, np.minimum(step + 1, last_step(problem))
    hazard, released = safety.hazard[state], safety.released[state]
    if safety.steps is not None:
        hazard, released = hazard & (safety.steps >= 0), released | (step >= safety.steps)
    if problem.objective is None:
        following = np.where(hazard | released, OVER, phase)
    else:
        following = _FOLLOWING[phase, 4 * hazard + 2 * released + problem.objective.goal[state]]
    return following, step, hazard & at_risk(phase)


def harmless(problem: Problem) -> Bools:
    """The states from which no choices at all lead to a violation."""
    mdp, safety = problem.model.mdp, problem.safety
    sources = np.repeat(mdp.sources, np.diff(mdp.entry_offsets))
    counts = ~safety.released[sources]
    return ~spread(safety.hazard, mdp.targets[counts], sources[counts])


def spread(seeds: Bools, tails: Ints, heads: Ints) -> Bools:
    """The seeds, and all that they reach along the edges from `tails[i]` to `heads[i]`."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    root, firsts = len(seeds), np.flatnonzero(seeds)
    edges = np.append(tails, np.full(len(firsts), root)), np.append(heads, firsts)
    graph = csr_array((np.ones(len(edges[0])), edges), shape=(root + 1, root + 1))
    found = np.zeros(root + 1, np.bool_)
    found[breadth_first_order(graph, root, return_predecessors=False)] = True
    return found[:root]
